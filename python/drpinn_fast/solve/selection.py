"""Picks the strategy for a problem and a recipe."""

from collections.abc import Callable
from typing import cast

import torch

from drpinn_fast.methods.attempts import Attempts
from drpinn_fast.methods.collocation.search import DirectCollocation
from drpinn_fast.methods.interface import Handover, Strategy
from drpinn_fast.methods.network.whole_span import WholeSpan
from drpinn_fast.problems import DifferentialInclusion, Problem
from drpinn_fast.problems.scales import Scales
from drpinn_fast.solve.calibration import Calibration
from drpinn_fast.solve.defaults import may_choose
from drpinn_fast.solve.recipe import Recipe

_STEPS_FOR_ONE_NETWORK = 120  # to reach a target; it is far quicker than a search, where it works


def scales_of(problem: Problem, recipe: Recipe) -> Scales:
    ansatz = recipe.ansatz
    assert ansatz is not None
    return problem.scales(recipe.dtype, lambda s, p: ansatz.unaided(problem, s, recipe.rescale, p))


def strategy_for(
    problem: Problem,
    given: Recipe,
    recipe: Recipe,
    scales: Scales,
    edition: int,
    fresh: Callable[[], torch.Generator],
) -> Strategy:
    """`given` is the user's recipe, and `recipe` has every choice made."""

    def plain(problem: Problem, recipe: Recipe, scales: Scales | None = None) -> Strategy:
        scales = scales or scales_of(problem, recipe)
        if recipe.windows:
            return Attempts(problem, recipe, scales, fresh(), may_tighten=given.goal is None)
        return WholeSpan(problem, recipe, scales, fresh())

    if not may_choose(given, problem, edition):
        return (
            Calibration(problem, recipe, plain)
            if problem.is_optimization
            else plain(problem, recipe, scales)
        )
    ordinary = cast(DifferentialInclusion, problem)
    if problem.is_optimization:
        return DirectCollocation(ordinary, recipe, fresh())
    first = plain(problem, recipe, scales)
    return Handover(
        first, _STEPS_FOR_ONE_NETWORK, lambda dice: DirectCollocation(ordinary, recipe, dice)
    )
