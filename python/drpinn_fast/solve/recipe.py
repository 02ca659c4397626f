"""How a problem is trained."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.methods.interface import Choices, Settings
from drpinn_fast.methods.network.samplers import Draw
from drpinn_fast.models.ansatz import Ansatz
from drpinn_fast.models.networks import MLP
from drpinn_fast.models.splines import Splines
from drpinn_fast.problems.calling import positive_number, whole_number
from drpinn_fast.residuals.measures import Residual


@dataclass(frozen=True)
class Recipe:
    """How to train. Each field left at None is chosen for the problem, as the page “Solving” lists.

    Args:
        network: a `dr.MLP`, `dr.Splines`, any module (it is copied), or a function from the numbers
            of inputs and outputs to a module. Default: chosen for the problem.
        ansatz: how the network meets the side conditions, such as `dr.InitialValue()`. Default:
            chosen for the problem.
        residual: `dr.DistanceResidual()` or `dr.GraphResidual()`. Default: chosen for the problem.
        sampler: what chooses each step's points, such as `dr.Stratified(256)`. Default: chosen for
            the problem.
        optimizer: a class, or a function from parameters to an optimizer. Naming the default's
            class gives the default's settings.
        dtype: of the training, and of the tensors that the problem's functions are given. Default:
            torch.float64.
        steps: the most that are taken. Default: chosen for the problem.
        schedule: a function from (step, steps) to a factor of the learning rate. Default: chosen
            for the problem.
        finish: how many of the last steps are L-BFGS. Default: 0.
        patience: the steps without progress before a restart; 0 never restarts. Default: chosen for
            the problem.
        windows: whether to march through time, with a network for each window. Default: chosen for
            the problem.
        rescale: whether to bring inputs, outputs and residuals to order one. Default: True.
        goal: stop once the relative residual is under this everywhere; 0 takes every step. With
            `Splines`, the relative error that each window aims at. Default: chosen for the problem.
        tolerance: the largest relative residual of a converged solution. Default: chosen for the
            problem.
        error_limit: the largest `report.error` of one: 1e-3 for an ODE, and 1e-2 for a PDE.
            Default: chosen for the problem.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Recipe(network=dr.MLP(32, 2), error_limit=1e-5).steps is None
        True
    """

    network: MLP | Splines | nn.Module | Callable[[int, int], nn.Module] | None = None
    ansatz: Ansatz | None = None
    residual: Residual | None = None
    sampler: Callable[[Draw], Tensor] | None = None
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    dtype: torch.dtype = torch.float64
    steps: int | None = None
    schedule: Callable[[int, int], float] | None = None
    finish: int = 0
    patience: int | None = None
    windows: bool | None = None
    rescale: bool = True
    goal: float | None = None
    tolerance: float | None = None
    error_limit: float | None = None

    def __post_init__(self) -> None:
        expected: dict[str, tuple[Any, str]] = {
            "network": (
                MLP | Splines | Callable,
                "a dr.MLP, dr.Splines, a module, or a function of (inputs, outputs)",
            ),
            "ansatz": (Ansatz, "an ansatz such as dr.InitialValue()"),
            "residual": (Residual, "dr.DistanceResidual() or dr.GraphResidual()"),
            "sampler": (Callable, "a sampler such as dr.Uniform(512) or dr.Points(points)"),
            "optimizer": (
                Callable,
                "a class such as torch.optim.Adam, or a function of parameters",
            ),
            "schedule": (Callable, "a function of (step, steps)"),
        }
        for name, (kind, wording) in expected.items():
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be {wording}, got {value!r}")
        if self.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {self.dtype!r}")
        for name in ("steps", "finish", "patience"):
            whole_number(getattr(self, name) or 0, name, 0)
        for name in ("tolerance", "error_limit"):
            if getattr(self, name) is not None:
                positive_number(getattr(self, name), name)
        if self.goal is not None and not self.goal >= 0:
            raise ValueError(f"goal must be non-negative, got {self.goal}")


def fields_of(source: Recipe | Settings) -> dict[str, Any]:
    """The fields of a recipe, or those of a method's settings that a recipe has too."""
    return {f.name: getattr(source, f.name) for f in fields(Recipe) if hasattr(source, f.name)}


def choices_of(recipe: Recipe) -> Choices:
    return {name: value for name, value in fields_of(recipe).items() if value is not None}
