"""The Feynman–Kac estimate of the error in many dimensions, by Monte Carlo paths of L's process.

By Itô's formula the error e of a trial function u obeys, in the mean along a path, the same
inclusion with u's residual as its source. So u is its own control variate, and only its residual
and its misses of the data are noise. Each path is followed back in two ways: with the switches
where the network has them, and as suits that path in hindsight. For an obstacle these bound the
truth from below and from above. It takes no flux, and one conductivity for all components.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.models.pieces import Pieces
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import linearized
from drpinn_fast.problems.operators import euler_step
from drpinn_fast.reference.selection import Selection, SteppingError

_PATHS, _PLACES = 4096, 128
_STEPS, _STEPS_PER_TIME, _MOST_STEPS = 48, 16, 2000  # per horizon, per time scale, and in all
_SHARES = (1.0, 0.5, 0.2, 0.05)  # of the horizon, at which a bounded domain is checked
_DEVIATIONS = 2.5  # on each side of a mean, for a confidence of about 99%
_NEWTON_STEPS = 3


class Bracket(NamedTuple):
    low: float
    likely: float
    high: float
    time: float
    sizes: Tensor


class _Stage(NamedTuple):
    paths: Tensor
    points: Tensor
    step: Tensor


@torch.no_grad()
def simulate_error(problem: SpatialProblem, pieces: Pieces) -> Bracket:
    """Brackets the error in the report's measure. In the whole space, only the horizon counts."""
    region = problem.region
    if problem.flux or not problem.shares_operator:
        raise SteppingError("the simulation takes no Flux, and one conductivity for all components")
    places = problem.even_places(_PLACES)
    shares = places.new_tensor(_SHARES if region.has_boundary else _SHARES[:1])
    times = problem.horizon * shares
    repeats = _PATHS // len(places) // (2 if len(shares) > 1 else 1)
    starts = torch.cat(
        [times.repeat_interleave(len(places))[:, None], places.repeat(len(times), 1)], 1
    )
    stages, misses = _paths(problem, pieces, starts.repeat_interleave(repeats, 0))
    errors = _followed_back(problem, pieces, stages, misses)
    variance, mean = torch.var_mean(errors.view(2, len(times), len(places), repeats, -1), 3)
    state = pieces(starts.to(pieces.dtype)).view_as(mean[0]) + mean[0]
    u0 = problem.initial_values(places.to(pieces.dtype))
    sizes = torch.cat([state, u0[None]]).square().mean(1).sqrt().amax(0)
    sizes = sizes.where(sizes > 1e-9 * sizes.max(), sizes.max().item() or 1.0)
    likely, low, high = (v / sizes for v in _root_mean_squares(mean, variance / repeats))
    if region.has_boundary:
        first = pieces(torch.cat([0 * places[:, :1], places], 1).to(pieces.dtype))
        at_start = (first - u0).square().mean(0).sqrt() / sizes
        likely, low, high = (v.maximum(at_start) for v in (likely, low, high))
    # Between estimates of opposite signs the error may be zero.
    low = low.amin(0) * ((mean[0] * mean[1]).mean(1) > 0)
    worst = times[high.amax((0, 2)).argmax()].item()
    return Bracket(low.max().item(), likely[0].max().item(), high.max().item(), worst, sizes)


def _root_mean_squares(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The root mean square over the places (axis 2), and its least and most within the noise."""
    if mean.shape[2] == 1:
        likely, margin = mean[:, :, 0].abs(), _DEVIATIONS * variance[:, :, 0].sqrt()
        return likely, (likely - margin).relu(), likely + margin
    deviation, squares = torch.std_mean(mean.square() - variance, 2)
    margin = _DEVIATIONS * deviation / mean.shape[2] ** 0.5
    return squares.relu().sqrt(), (squares - margin).relu().sqrt(), (squares + margin).relu().sqrt()


def _paths(problem: SpatialProblem, pieces: Pieces, starts: Tensor) -> tuple[list[_Stage], Tensor]:
    """Runs paths back to t = 0 or the boundary, and says by how much the data there exceed u."""
    region, dtype, generator = problem.region, pieces.dtype, torch.Generator().manual_seed(1)
    t, x = starts[:, :1].clone(), starts[:, 1:].clone()
    steps = (t * _STEPS_PER_TIME / pieces.trials[0].scales.time).ceil().clamp(min=_STEPS)
    # Each path has times of its own, so that together they see a short pulse.
    step, phase = t / steps, torch.rand(t.shape, dtype=t.dtype, generator=generator)
    paths, stages = torch.arange(len(t)), list[_Stage]()
    while len(paths):
        if len(stages) == _MOST_STEPS:
            raise SteppingError("the horizon is too long for the simulation")
        duration = (step[paths] * (1 if stages else phase)).minimum(t[paths])
        middle = torch.cat([t[paths] - duration / 2, x[paths]], 1)
        local = problem.local(middle.to(dtype))
        noise = torch.randn(len(paths), local.spread.shape[-1], dtype=dtype, generator=generator)
        moved = euler_step(local, x[paths], duration, noise)
        if not region.has_boundary:
            moved = moved.clamp(region.lower, region.upper)
        if (leaves := region.level(moved)[:, 0] > 1).any():
            moved[leaves] = region.crossing(x[paths][leaves], moved[leaves])
        t[paths], x[paths] = t[paths] - duration, moved
        paths = paths[~leaves & (t[paths, 0] > 0)]
        stages.append(_Stage(paths, torch.cat([t[paths], x[paths]], 1), step[paths]))
    t, x = t.to(dtype), x.to(dtype)
    data = problem.initial_values(x).where(t <= 0, problem.boundary_values(t, x))
    return stages[:-1], (data - pieces(torch.cat([t, x], 1))).double()


def _followed_back(
    problem: SpatialProblem, pieces: Pieces, stages: list[_Stage], misses: Tensor
) -> Tensor:
    """The errors, (2, paths, components), under the network's switches and those of hindsight."""
    selection, errors = Selection(problem, None, pieces.dtype), misses.repeat(2, 1, 1)
    for paths, points, step in reversed(stages):
        state, rate = (v.double() for v in pieces.state_and_rate(points.to(pieces.dtype)))
        selection.scale_switches_at(points, state)

        def newton(error: Tensor, later: Tensor, at: Tensor, gamma: Tensor) -> Tensor:
            """One step for `error`, linearized at the rate that `at` gives it."""
            arguments = [rate + (error - at) / step, state + error]  # noqa: B023
            residual, (by_rate, by_state) = linearized(selection, arguments, points, rate, gamma)  # noqa: B023
            by_error = by_rate / step[..., None]  # noqa: B023
            sides = residual[..., None] + by_error @ (at - later)[..., None]
            return error - torch.linalg.solve_ex(by_error + by_state, sides).result[..., 0]

        zero, later = torch.zeros_like(state), errors[1, paths]
        errors[0, paths] = newton(
            zero, errors[0, paths], zero, 0 * step + pieces.trials[0].scales.gamma
        )
        for _ in range(_NEWTON_STEPS):
            errors[1, paths] = newton(errors[1, paths], later, later, step)
    if not errors.isfinite().all():
        raise SteppingError("the simulated error grew without bound")
    return errors
