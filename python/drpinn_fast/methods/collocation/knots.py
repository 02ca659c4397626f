"""Mesh refinement for a path: where its pieces end at first, and into how many each goes next."""

import math

import torch
from torch import Tensor

from drpinn_fast.methods.collocation.fit import PathFit
from drpinn_fast.numerics.step_control import StepController, split
from drpinn_fast.problems import DifferentialInclusion

FINER = 4  # pieces for each of the last path's
_FIRST_PIECES, _MOST_FIRST = 24, 2000
_MOST_SMOOTH, MOST_ROUGH = 2000, 40_000  # the second is for switches and for data
_MOST_ENTRIES = 1e7  # pieces times the square of a piece's weights
_PLAIN_PIECES = 400  # away from switches
# A switch is spread over at least this share of the horizon, and over as many pieces as are
# affordable. Those reach this many γ beyond it, since it moves when γ falls.
_LEAST_SPREAD, _ACROSS, _MARGIN = 1e-4, (16, 4, 1), 3
_OF_TOLERANCE = 0.2  # since the residual is looked at in only a few places of a piece
_CONTROLLER = StepController(order=3, least=1 / FINER, safety=1.0)


def first_knots(problem: DifferentialInclusion, restarts: int) -> Tensor:
    count, stops = _FIRST_PIECES * (1 + restarts), [0, *problem.breaks, problem.horizon]
    # Measured inputs are likely to have kinks at the times of dense observations.
    if seen := problem.observations:
        count, times = FINER * _FIRST_PIECES, seen.t.unique()
        stride = FINER ** max(2, math.ceil(math.log(len(times) / _MOST_FIRST, FINER)))
        inner = times[::stride].tolist() * (len(times) > stride * count)
        stops += [time for time in inner if 1e-6 < time / problem.horizon < 1 - 1e-6]
    shares = torch.tensor(stops, dtype=torch.float64).unique() / problem.horizon
    return split(shares, (shares.diff() * count).ceil().long())


def most_pieces(fit: PathFit) -> float:
    is_rough = fit.scales.switches or fit.problem.observations
    return min(MOST_ROUGH if is_rough else _MOST_SMOOTH, _MOST_ENTRIES / fit.path.stride**2)


def counts_for_residual(fit: PathFit, tolerance: float) -> Tensor:
    """Splits pieces until the residual between the stages, which goes as h³, is small."""
    counts = _CONTROLLER.pieces(fit.defects() / (_OF_TOLERANCE * tolerance))
    return counts + (counts == 3)  # halves and quarters keep the knots on the observations' times


def counts_for_switches(fit: PathFit) -> tuple[Tensor, float]:
    """Gives counts and the next γ, or else the same. A switch over more pieces ripples less."""
    knots, last = fit.path.knots, fit.scales.gamma
    most, seen = most_pieces(fit), fit.problem.observations
    gamma = max(last / FINER, _LEAST_SPREAD)
    wanted = min(most / 1.5, max(_PLAIN_PIECES, len(seen.t) if seen else 0))
    plain = torch.where(knots.diff() * wanted > 2, FINER, 1)
    turning = torch.cat([knots[:-1][fit.turning()], knots.new_tensor([math.inf])])
    following = turning[torch.searchsorted(turning, knots[:-1] - _MARGIN * last)]
    is_near = following <= knots[1:] + _MARGIN * last
    for across in _ACROSS if 1.5 * gamma <= last else ():
        halvings = ((knots.diff() * across / gamma).log2() - 0.3).ceil().clamp(min=0)
        counts = (2 ** halvings.long() * is_near).clamp(min=plain)
        if counts.sum() <= most:
            return counts, gamma
    return plain, last
