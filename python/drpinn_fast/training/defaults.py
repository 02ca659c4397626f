"""The best choices that we know for each kind of problem.

A checkpoint names the edition of these that it was begun with, and goes on with that one.
"""

import functools
import math
from dataclasses import fields, replace

import torch

from drpinn_fast.checks.report import Criteria
from drpinn_fast.models.ansatz import Endpoints, HeatLift, InitialValue
from drpinn_fast.models.networks import MLP
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.optimizers.schedules import LinearDecay
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import Problem
from drpinn_fast.sets.interface import offers_choice, switches
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import DistanceResidual, GraphResidual
from drpinn_fast.training.samplers import Stratified

EDITION = 2


def completed(recipe: Recipe, problem: Problem, edition: int = EDITION) -> Recipe:
    """`recipe` with every choice made."""
    is_ordinary = problem.region is None
    usual = LevenbergMarquardt if is_ordinary else SOAP
    if recipe.optimizer is usual and edition > 1:
        recipe = replace(recipe, optimizer=None)
    takes_residuals = specimen(recipe.optimizer or usual).takes_residuals
    if is_ordinary:
        defaults = _ordinary(recipe, problem, edition, takes_residuals=takes_residuals)
    else:
        defaults = _parabolic(takes_residuals=takes_residuals)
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
    if result.windows and not (is_ordinary and isinstance(result.ansatz, InitialValue)):
        raise ValueError("windows need an ordinary inclusion and the InitialValue ansatz")
    if result.windows and (result.finish or not result.goal):
        raise ValueError("windows need a positive goal, and take no L-BFGS finish")
    return result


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


def _parabolic(*, takes_residuals: bool) -> Recipe:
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
