"""The residual and the side conditions, measured densely and off the collocation points.

On a line of times the norm is max |r|, since one bad time spoils all that follow. In space it is
the root mean square, since a smooth network misses a jump in a thin layer. Neither is an error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.trial import Evaluation, Measure, Trial
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.reference.ode.trajectories import scanned_times

_TIMES, _TIMES_PER_WINDOW, _POINTS = 5000, 200, 65_536
_MOST_ENTRIES = 2**20  # of all the points
_ONSET = 1e-2  # of the horizon
_AT_REST = 1e-2  # a state at rest has no speed, and takes this share of the one it was trained with


class Residuals(NamedTuple):
    distances: Tensor  # at each uniform point
    relative: float  # against the rates
    where: str
    size: float  # of the state


class MaximumNorm:
    bounds_gap = True  # the report's `gap` is a distance at one time

    def residuals(self, pieces: Pieces, measure: Measure) -> Residuals:
        times = _times(pieces)
        state, rate, residual = found = pieces.evaluate(measure, times)
        speed = _speed(pieces, rate)
        error, row = _relative(pieces, measure, times, found, speed).max(0)
        size = max(_size(state), _AT_REST * speed.max().item() * pieces.trials[0].scales.time)
        where = f" at t = {times[row].item():.4g}"
        return Residuals(residual[:_TIMES].norm(dim=-1).double(), error.item(), where, size)

    def of(self, values: Tensor) -> float:
        return values.abs().max().item()


class MeanSquareNorm:
    bounds_gap = False

    def residuals(self, pieces: Pieces, measure: Measure) -> Residuals:
        problem, scales = pieces.problem, pieces.trials[0].scales
        count = min(_POINTS, _MOST_ENTRIES // problem.inputs)
        points = problem.spread_points(count).to(pieces.dtype)
        state, rate, residual = pieces.evaluate(measure, points)
        scale = max(self.of(rate) + self.of(state) / scales.time, _AT_REST * scales.speed[0])
        # Rough data make the terms of the equation unbounded at first.
        onset = (points[:, :1] / (_ONSET * problem.horizon)).clamp(max=1)
        relative = self.of(onset * residual) / scale
        return Residuals(residual.norm(dim=-1).double(), relative, "", _size(state))

    def of(self, values: Tensor) -> float:
        return values.double().square().mean().sqrt().item()


def norm_for(problem: Problem) -> MaximumNorm | MeanSquareNorm:
    return MeanSquareNorm() if isinstance(problem, SpatialProblem) else MaximumNorm()


def unfitted_times(pieces: Pieces, measure: Measure, tolerance: float) -> Tensor:
    """Where an ODE's relative residual passes `tolerance`, of all the times that checks look at."""
    checked, scanned = _times(pieces), scanned_times(pieces.problem.horizon)[:, None]
    speed, flagged = _speed(pieces, pieces.state_and_rate(checked)[1]), []
    for times in (checked, *scanned.to(checked).split(4096)):
        found = pieces.evaluate(measure, times)
        is_over = _relative(pieces, measure, times, found, speed) > tolerance
        flagged.append(times[is_over & ~torch.cat([is_over.new_zeros(1), is_over[:-1]]), 0])
    return torch.cat(flagged).double()


def _times(pieces: Pieces) -> Tensor:
    """Returns uniform times, and then the same number in each window, however short it is."""
    uniform = pieces.problem.spread_points(_TIMES)
    ends = uniform.new_tensor([0, *pieces.joins, pieces.problem.horizon] if pieces.joins else [0])
    shares = (torch.arange(_TIMES_PER_WINDOW) + 0.5) / _TIMES_PER_WINDOW
    extra = (ends[:-1, None] + ends.diff()[:, None] * shares).view(-1, 1)
    return torch.cat([uniform, extra]).to(pieces.dtype)


def _size(state: Tensor) -> float:
    return max(state.abs().max().item(), torch.finfo(state.dtype).tiny)


def _speed(pieces: Pieces, rate: Tensor) -> Tensor:
    return rate.abs().amax(0).maximum(_AT_REST * rate.new_tensor(pieces.trials[-1].scales.speed))


def _relative(
    pieces: Pieces, measure: Measure, times: Tensor, found: Evaluation, speed: Tensor
) -> Tensor:
    def in_window(trial: Trial, rows: Tensor) -> Tensor:
        t, state, rate, residual = rows.split([1, *[len(speed)] * 3], 1)
        scales = speed.maximum(trial.speed) if trial.scales.stiff else speed
        return trial.weighing(measure, t, state, rate, scales, trial.scales.length)(residual)

    weighed = pieces.by_window(torch.cat([times, *found], 1), in_window)
    return weighed.norm(dim=-1).nan_to_num(math.inf)


@torch.no_grad()
def condition_misses(pieces: Pieces) -> list[Tensor]:
    """Says by how much the state misses each side condition, at some of its points."""
    generator = torch.Generator().manual_seed(0)
    samples = [c.sample(2048, generator, pieces.dtype) for c in pieces.problem.conditions]
    return [pieces(points) - wanted for points, wanted in samples if len(points)]
