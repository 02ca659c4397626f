"""One way to step with any optimizer. Each asks the objective for what it needs."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from drpinn_fast.optimizers.levenberg import LevenbergMarquardt


class Objective(Protocol):
    """A sum of squared residuals."""

    def value_and_gradient(self) -> float:
        """The sum. Its gradient is left in the parameters' `grad`."""

    def residuals(self) -> Tensor:
        """As one vector, which is NaN if they cannot be had and gradients are off."""

    def linearizer(self) -> Callable[[], tuple[Tensor, Tensor]] | None:
        """What gives the residuals and their Jacobian faster than autograd, if anything does."""


class Stepper:
    takes_residuals = False

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer = optimizer
        self._rates = [group.get("lr") for group in optimizer.param_groups]

    def step(self, objective: Objective, rate_factor: float) -> float:
        """Returns the objective before the step."""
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
        self.optimizer.load_state_dict(state)


class _LeastSquaresStepper(Stepper):
    takes_residuals = True
    optimizer: LevenbergMarquardt

    def step(self, objective: Objective, rate_factor: float) -> float:
        return self.optimizer.step(objective.residuals, objective.linearizer())


def stepper_for(optimizer: torch.optim.Optimizer) -> Stepper:
    is_least_squares = isinstance(optimizer, LevenbergMarquardt)
    return _LeastSquaresStepper(optimizer) if is_least_squares else Stepper(optimizer)


def specimen(build: Callable[..., torch.optim.Optimizer]) -> Stepper:
    """What `build` makes of a single weight, since its name says nothing of that."""
    return stepper_for(build([nn.Parameter(torch.zeros(1, 1))]))
