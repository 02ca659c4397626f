"""Which problems splines take, and the accuracy that they aim at."""

from dataclasses import dataclass

import torch

from drpinn_fast.methods.interface import Choices, GoalSettings, unusable
from drpinn_fast.methods.marching import check_marching
from drpinn_fast.models.ansatz import can_lift, has_heat_series
from drpinn_fast.models.splines import Splines
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.sets.interface import offers_choice

_GOALS = {1: 3e-5, 2: 1e-4, 3: 2.5e-4}  # by the number of dimensions


@dataclass(frozen=True, kw_only=True)
class SplineSettings(GoalSettings):
    network: Splines


def settings_for(problem: Problem, chosen: Choices) -> SplineSettings | None:
    is_asked, dtype = isinstance(chosen.get("network"), Splines), chosen["dtype"]
    if not (isinstance(problem, SpatialProblem) and problem.space_dim in _GOALS):
        if is_asked:
            raise ValueError("Splines need a parabolic inclusion in at most three dimensions")
        return None
    usual = SOAP if chosen.get("windows") else None  # the class of a PDE's default asks for nothing
    names = unusable(chosen, "network", "dtype", "goal", windows=True, optimizer=usual)
    if is_asked and names:
        raise ValueError(f"Splines choose their own {' and '.join(names)}; use a dr.MLP for that")
    if not is_asked and (names or "network" in chosen or chosen.get("goal") == 0):
        return None
    if not (is_asked or chosen.get("windows")) and _suits_heat_lift(problem, dtype):
        return None
    check_marching(chosen)
    goal = max(_GOALS[problem.space_dim], 1e3 * torch.finfo(dtype).eps)
    return SplineSettings.of(
        problem, chosen, network=Splines(), steps=20_000, goal=goal, tolerance=2e-2
    )


def _suits_heat_lift(problem: SpatialProblem, dtype: torch.dtype) -> bool:
    """Among many solutions only the residual tells a good one, and the heat lift's is the least."""
    has_many = offers_choice(problem.specimen_set(dtype))
    return has_many and has_heat_series(problem) and can_lift(problem, dtype)
