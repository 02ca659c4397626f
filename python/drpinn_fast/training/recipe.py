"""How a problem is trained, and the best choices that we know for each kind of problem."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.models.ansatz import Ansatz, Endpoints, HeatLift, InitialValue
from drpinn_fast.models.networks import MLP
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.optimizers.schedules import LinearDecay
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import positive_number, whole_number
from drpinn_fast.training.residuals import DistanceResidual, GraphResidual, Residual
from drpinn_fast.training.samplers import Draw, Stratified


@dataclass(frozen=True)
class Recipe:
    """Each field left at None is chosen for the problem; docs/solving.md lists the choices."""

    # An MLP, any module (it is copied), or a function from (inputs, outputs) to a module.
    network: MLP | nn.Module | Callable[[int, int], nn.Module] | None = None
    ansatz: Ansatz | None = None
    residual: Residual | None = None
    sampler: Callable[[Draw], Tensor] | None = None
    # An optimizer's class, or any function from parameters to an optimizer.
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    dtype: torch.dtype = torch.float64
    steps: int | None = None
    schedule: Callable[[int, int], float] | None = None  # (step, steps) to a factor of the rate
    finish: int = 0  # L-BFGS steps, as the last of `steps`
    patience: int | None = None  # restart after this many steps without progress; 0 never does
    windows: bool | None = None  # march through time, a network for each window
    rescale: bool = True  # bring inputs, outputs and residuals to order one
    goal: float | None = None  # stop once the relative residual is under this everywhere
    tolerance: float | None = None  # of the relative checks behind `report.converged`

    def __post_init__(self) -> None:
        expected: dict[str, tuple[Any, str]] = {
            "network": (MLP | Callable, "a dr.MLP, a module, or a function of (inputs, outputs)"),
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
        if self.tolerance is not None:
            positive_number(self.tolerance, "tolerance")
        if self.goal is not None and not self.goal >= 0:
            raise ValueError(f"goal must be non-negative, got {self.goal}")


def completed(recipe: Recipe, problem: Problem, *, switches: bool) -> Recipe:
    """`recipe` with every choice made."""
    is_ordinary = problem.region is None
    optimizer = recipe.optimizer or (LevenbergMarquardt if is_ordinary else SOAP)
    takes_residuals = specimen(optimizer).takes_residuals
    if is_ordinary:
        defaults = _ordinary(recipe, problem, takes_residuals)
    else:
        defaults = _parabolic(takes_residuals)
    defaults = replace(
        defaults,
        residual=(GraphResidual if switches else DistanceResidual)(margin=1e-2 * is_ordinary),
        schedule=LinearDecay() if recipe.optimizer is None or optimizer is SOAP else None,
    )
    given = {f.name: getattr(recipe, f.name) for f in fields(recipe)}
    result = replace(
        defaults, **{name: value for name, value in given.items() if value is not None}
    )
    if result.windows and not (is_ordinary and isinstance(result.ansatz, InitialValue)):
        raise ValueError("windows need an ordinary inclusion and the InitialValue ansatz")
    if result.windows and (result.finish or not result.goal):
        raise ValueError("windows need a positive goal, and take no L-BFGS finish")
    return result


def _ordinary(recipe: Recipe, problem: Problem, takes_residuals: bool) -> Recipe:
    ansatz = recipe.ansatz or (InitialValue() if problem.target is None else Endpoints())
    follows_span = recipe.sampler is None or hasattr(recipe.sampler, "count")
    marches = takes_residuals and follows_span and isinstance(ansatz, InitialValue)
    marches = marches and recipe.rescale and not recipe.finish and recipe.goal != 0
    exact = recipe.dtype is torch.float64
    return Recipe(
        network=MLP(40, 1) if marches else MLP(max(16, 2 * problem.dim), 2),
        optimizer=functools.partial(LevenbergMarquardt, caution=1e6 if marches else 1.0),
        ansatz=ansatz,
        sampler=Stratified(96 if marches else 256),
        steps=20_000 if marches else 500 if takes_residuals else 5000,
        patience=30 if takes_residuals else 0,
        windows=marches,
        goal=(1e-5 if marches else 1e-9) if exact else 3e-4,
        tolerance=1e-4 if exact and takes_residuals else 2e-3,
    )


def _parabolic(takes_residuals: bool) -> Recipe:
    return Recipe(
        network=MLP(20, 3) if takes_residuals else MLP(48, 3, mixed_precision=True),
        optimizer=functools.partial(SOAP, lr=6e-3),
        ansatz=HeatLift(),
        sampler=Stratified(1024),
        steps=300 if takes_residuals else 2000,
        patience=0,
        windows=False,
        goal=1e-6,
        tolerance=2e-2,
    )
