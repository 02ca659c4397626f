"""The best choices that we know for each kind of problem.

A checkpoint names the edition of these that it was begun with, and goes on with that one.
"""

import functools
import math
from dataclasses import fields, replace

import torch
from torch import Tensor

from drpinn_fast.checks.report import Criteria
from drpinn_fast.methods.network.samplers import Stratified
from drpinn_fast.models.ansatz import (
    Endpoints,
    HeatLift,
    InitialValue,
    RoughStart,
    has_heat_series,
    why_not_exact,
)
from drpinn_fast.models.networks import MLP
from drpinn_fast.models.splines import Splines
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.optimizers.schedules import LinearDecay
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import Problem
from drpinn_fast.problems.domains import MOST_GRIDDED
from drpinn_fast.problems.smoothness import find_kink
from drpinn_fast.residuals.measures import DistanceResidual, GraphResidual
from drpinn_fast.sets.interface import offers_choice, switches
from drpinn_fast.solve.recipe import Recipe

EDITION = 2
_SPLINE_GOALS = {1: 3e-5, 2: 1e-4, 3: 2.5e-4}  # by the number of dimensions
_MOST_CHOOSING_STEPS = 5000
_FEW_CHANNELS = 8  # dimensions in which kinks get a larger network, since a pass is still cheap
_WHOLE_SPAN = ("ansatz", "residual", "sampler", "optimizer", "schedule", "finish", "patience")


def completed(recipe: Recipe, problem: Problem, edition: int = EDITION) -> Recipe:
    """`recipe` with every choice made."""
    is_ordinary, given_recipe = problem.region is None, recipe
    usual = LevenbergMarquardt if is_ordinary else SOAP
    if recipe.optimizer is usual and edition > 1:
        recipe = replace(
            recipe,
            optimizer=None,
            windows=recipe.windows if is_ordinary else recipe.windows or False,
        )
    takes_residuals = specimen(recipe.optimizer or usual).takes_residuals
    if is_ordinary:
        defaults = _ordinary(recipe, problem, edition, takes_residuals=takes_residuals)
    else:
        defaults = _parabolic(recipe, problem, edition, takes_residuals=takes_residuals)
    if may_choose(given_recipe, problem, edition):
        tolerance = 1e-2 if problem.observations else 1e-4  # measured forces are rough
        defaults = replace(defaults, steps=_MOST_CHOOSING_STEPS, windows=False, tolerance=tolerance)
    admissible = problem.specimen_set(recipe.dtype)
    is_exact = switches(admissible, in_every_coordinate=edition == 1)
    defaults = replace(
        defaults,
        residual=(GraphResidual if is_exact else DistanceResidual)(margin=1e-2 * is_ordinary),
        schedule=LinearDecay() if recipe.optimizer in (None, SOAP) else None,
        error_limit=problem.error_limit,
    )
    given = {f.name: getattr(recipe, f.name) for f in fields(recipe)}
    result = replace(
        defaults, **{name: value for name, value in given.items() if value is not None}
    )
    if isinstance(result.network, Splines):
        _check_splines(recipe, problem)
    elif result.windows and not (is_ordinary and isinstance(result.ansatz, InitialValue)):
        raise ValueError(
            "windows need an ordinary inclusion and the InitialValue ansatz, or dr.Splines"
        )
    if result.windows and (result.finish or not result.goal):
        raise ValueError("windows need a positive goal, and take no L-BFGS finish")
    return result


def may_choose(recipe: Recipe, problem: Problem, edition: int) -> bool:
    """Whether an ordinary inclusion is, or may come to be, solved by a search over paths."""
    if problem.region is not None or not (problem.is_optimization or problem.target is not None):
        return False
    names = [name for name in ("network", *_WHOLE_SPAN, "windows") if getattr(recipe, name)]
    names += ["rescale"] * (not recipe.rescale) + ["dtype"] * (recipe.dtype is not torch.float64)
    names += ["goal"] * (recipe.goal is not None)
    if problem.is_optimization and names:
        raise ValueError(
            f"a problem that chooses or fits takes no {' or '.join(names)} in its recipe; steps, "
            "tolerance and error_limit apply"
        )
    return edition > 1 and not names


def criteria_of(recipe: Recipe) -> Criteria:
    assert recipe.residual and recipe.tolerance and recipe.error_limit
    return Criteria(recipe.residual, recipe.residual.name, recipe.tolerance, recipe.error_limit)


def _ordinary(recipe: Recipe, problem: Problem, edition: int, *, takes_residuals: bool) -> Recipe:
    ansatz = recipe.ansatz or (InitialValue() if problem.target is None else Endpoints())
    follows_span = recipe.sampler is None or hasattr(recipe.sampler, "count")
    marches = takes_residuals and follows_span and isinstance(ansatz, InitialValue)
    marches = marches and recipe.rescale and not recipe.finish and recipe.goal != 0
    if edition > 1 and recipe.windows is not None:
        marches = recipe.windows
    optimizer = functools.partial(LevenbergMarquardt, caution=1e6 if marches else 1.0)
    if marches and recipe.network is None and edition > 1:
        # Our own hidden layer is good as it is, and leaving it makes the steps nearly linear.
        # Only points outside the set steer a step, so where it has room the first are cautious.
        damping = 1e-8 if offers_choice(problem.specimen_set(recipe.dtype)) else 1e-11
        optimizer = functools.partial(LevenbergMarquardt, damping=damping, caution=math.inf)
    exact = recipe.dtype is torch.float64
    return Recipe(
        network=MLP(40, 1) if marches else MLP(max(16, 2 * problem.dim), 2),
        optimizer=optimizer,
        ansatz=ansatz,
        sampler=Stratified(96 if marches else 256),
        steps=20_000 if marches else 500 if takes_residuals else 5000,
        patience=30 if takes_residuals else 0,
        windows=marches,
        goal=(1e-5 if marches else 1e-9) if exact else 3e-4,
        tolerance=1e-4 if exact and takes_residuals else 2e-3,
    )


def _not_for_splines(recipe: Recipe) -> list[str]:
    """The settings that only a network on the whole horizon can use."""
    names = [name for name in _WHOLE_SPAN if getattr(recipe, name)]
    return names + ["windows"] * (recipe.windows is False) + ["rescale"] * (not recipe.rescale)


def _check_splines(recipe: Recipe, problem: Problem) -> None:
    if not 1 <= problem.inputs - 1 <= MOST_GRIDDED:
        raise ValueError("Splines need a parabolic inclusion in at most three dimensions")
    if names := _not_for_splines(recipe):
        raise ValueError(f"Splines choose their own {' and '.join(names)}; use a dr.MLP for that")


def _parabolic(recipe: Recipe, problem: Problem, edition: int, *, takes_residuals: bool) -> Recipe:
    dim = problem.inputs - 1
    is_free = recipe.network is None and recipe.goal != 0 and not _not_for_splines(recipe)
    if is_free and not recipe.windows and offers_choice(problem.specimen_set(recipe.dtype)):
        # Among many solutions only the residual tells a good one, and the heat lift's is the least.
        is_free = not (has_heat_series(problem) and _can_lift(problem, recipe.dtype))
    if isinstance(recipe.network, Splines) or (is_free and dim <= MOST_GRIDDED and edition > 1):
        goal = max(_SPLINE_GOALS.get(dim, 0), 1e3 * torch.finfo(recipe.dtype).eps)
        return Recipe(
            Splines(), RoughStart(), steps=20_000, windows=True, goal=goal, tolerance=2e-2
        )
    ansatz = recipe.ansatz or (
        HeatLift() if edition == 1 or _can_lift(problem, recipe.dtype) else RoughStart()
    )
    is_rough = isinstance(ansatz, RoughStart)
    sizes = (64, 4) if is_rough and dim <= _FEW_CHANNELS else (48, 3)
    return Recipe(
        network=MLP(20, 3) if takes_residuals else MLP(sizes[0], sizes[1], mixed_precision=True),
        optimizer=functools.partial(SOAP, lr=6e-3),
        ansatz=ansatz,
        sampler=Stratified(1024 if dim <= MOST_GRIDDED else 512),
        steps=300 if takes_residuals else 4000 if is_rough else 2000,
        patience=0,
        windows=False,
        goal=1e-6,
        tolerance=5e-2 if is_rough else 2e-2,
    )


def _can_lift(problem: Problem, dtype: torch.dtype) -> bool:
    def data(points: Tensor) -> Tensor:
        values = problem.boundary_values(points[:, :1], points[:, 1:])
        if has_heat_series(problem):
            return values
        return values + problem.initial_values(points[:, 1:])

    return not why_not_exact(problem) and find_kink(data, problem, dtype) is None
