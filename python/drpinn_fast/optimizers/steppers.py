"""A stepper gives all optimizers one way to step. Each asks the objective for what it needs."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from drpinn_fast.optimizers.levenberg import LevenbergMarquardt, Linearize


class Objective(Protocol):
    """A sum of squared residuals."""

    def value_and_gradient(self) -> float:
        """Returns the sum, and leaves its gradient in the parameters' `grad`."""

    def residuals(self) -> Tensor:
        """Returns them as one vector, which is NaN if they fail and gradients are off."""

    def linearizer(self, *, outputs_only: bool) -> Linearize | None:
        """Returns what gives the residuals and their Jacobian faster than autograd, or None."""


class Stepper:
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer, groups = optimizer, optimizer.param_groups
        self._rates = [group.get("lr") for group in groups]
        self.takes_residuals = isinstance(optimizer, LevenbergMarquardt)
        self.outputs_only = self.takes_residuals and groups[0]["caution"] == math.inf

    def step(self, objective: Objective, rate_factor: float) -> float:
        """Returns the objective before the step."""
        if isinstance(self.optimizer, LevenbergMarquardt):
            linearize = objective.linearizer(outputs_only=self.outputs_only)
            return self.optimizer.step(objective.residuals, linearize)
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            if rate is not None:
                group["lr"] = rate * rate_factor
        values = []

        def closure() -> Any:
            values.append(objective.value_and_gradient())
            return values[-1]

        self.optimizer.step(closure)
        return values[0]

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # Torch casts every tensor to its parameter's dtype, such as NAdam's float32 product. That
        # is undone here, so its warning does not apply.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Optimizer.load_state_dict currently casts")
            self.optimizer.load_state_dict(state)
        parameters = [p for group in self.optimizer.param_groups for p in group["params"]]
        for index, saved in state["state"].items():
            tensors = {k: v.clone() for k, v in saved.items() if isinstance(v, Tensor)}
            self.optimizer.state[parameters[index]].update(tensors)


def specimen(build: Callable[..., torch.optim.Optimizer]) -> Stepper:
    """Builds the optimizer on a single weight, since its name says nothing of its kind."""
    return Stepper(build([nn.Parameter(torch.zeros(1, 1))]))
