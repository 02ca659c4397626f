"""The residual and the side conditions, measured densely and off the collocation points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.trial import Evaluation, Measure, Trial
from drpinn_fast.problems import Problem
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


def measure_residual(problem: Problem, pieces: Pieces, measure: Measure) -> Residuals:
    """On a line of times it is the largest, since one bad time spoils all that follow.

    In space it is the root mean square, since a smooth network misses a jump in a thin layer.
    """
    points = _points(problem, pieces)
    state, rate, residual = found = pieces.evaluate(measure, points)
    uniform = _count(problem)
    distances, first = residual[:uniform].norm(dim=-1).double(), pieces.trials[0]
    size = max(state.abs().max().item(), torch.finfo(state.dtype).tiny)
    if problem.inputs > 1:
        scale = max(
            _rms(rate[:uniform]) + _rms(state[:uniform]) / first.scales.time,
            _AT_REST * first.scales.speed[0],
        )
        # Rough data make the terms of the equation unbounded at first.
        onset = (points[:, :1] / (_ONSET * problem.horizon)).clamp(max=1)
        return Residuals(distances, _rms((onset * residual)[:uniform]) / scale, "", size)
    speed = _speed(pieces, rate)
    error, row = _relative(pieces, measure, points, found, speed).max(0)
    size = max(size, _AT_REST * speed.max().item() * first.scales.time)
    return Residuals(distances, error.item(), f" at t = {points[row].item():.4g}", size)


def unfitted_times(problem: Problem, pieces: Pieces, measure: Measure, tolerance: float) -> Tensor:
    """Where an ODE's relative residual passes `tolerance`, of all the times that checks look at."""
    checked = _points(problem, pieces)
    speed, flagged = _speed(pieces, pieces.state_and_rate(checked)[1]), []
    for times in (checked, *scanned_times(problem.horizon)[:, None].to(checked).split(4096)):
        is_over = (
            _relative(pieces, measure, times, pieces.evaluate(measure, times), speed) > tolerance
        )
        flagged.append(times[is_over & ~torch.cat([is_over.new_zeros(1), is_over[:-1]]), 0])
    return torch.cat(flagged).double()


def _count(problem: Problem) -> int:
    return _TIMES if problem.inputs == 1 else min(_POINTS, _MOST_ENTRIES // problem.inputs)


def _points(problem: Problem, pieces: Pieces) -> Tensor:
    """Uniform ones, and after them as many in each window, however short it is."""
    generator = torch.Generator().manual_seed(0)
    uniform = problem.spread_points(_count(problem), generator)
    ends = uniform.new_tensor([0, *pieces.joins, problem.horizon] if pieces.joins else [0])
    shares = (torch.arange(_TIMES_PER_WINDOW) + 0.5) / _TIMES_PER_WINDOW
    times = (ends[:-1, None] + ends.diff()[:, None] * shares).view(-1, 1)
    extra = [problem.points_at(times, generator)] if pieces.joins and problem.inputs == 1 else []
    return torch.cat([uniform, *extra]).to(pieces.dtype)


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
def condition_errors(problem: Problem, pieces: Pieces) -> tuple[float, float]:
    """The largest miss, and the one that is judged: in space, where data jump, the typical one."""
    generator = torch.Generator().manual_seed(0)
    samples = [c.sample(2048, generator, pieces.dtype) for c in problem.conditions]
    misses = [pieces(points) - wanted for points, wanted in samples if len(points)]
    worst = torch.cat(misses).abs().max().item()
    return worst, worst if problem.inputs == 1 else max(map(_rms, misses))


def _rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()
