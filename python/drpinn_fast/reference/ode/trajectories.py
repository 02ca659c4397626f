"""Step halving gives ever finer trajectories, and a dense scan adds a step at each missed pulse."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from drpinn_fast.numerics.step_control import split
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.probing import check_start
from drpinn_fast.reference.ode.integrator import Guess, RadauIntegrator
from drpinn_fast.reference.ode.radau import CHECKS, Path, inadmissibility, times_within
from drpinn_fast.reference.selection import Selection

SCANNED = 32_768  # equispaced times, so a pulse shorter than their spacing can be missed
_FIRST_STEPS = 12, 96  # the most cost no more than the least, in a few states
_STEPS_PER_WINDOW = 4
_FEW = 4
_LOCAL_SHARE = 1e-2  # of the tolerance, for the error of one step
_PASSES = 7
_EFFORT = 6000  # Newton steps in a pass, and half as many again for each 30 joins
_STANDS_OUT = 8  # a residual this many times that at its step's checks was not seen by them
_CHUNK = 2**18  # entries


def trajectories(selection: Selection, tolerance: float, joins: Sequence[float]) -> Iterator[Path]:
    """Yields paths, each with half the steps' lengths of the last. Steps end at the `joins`."""
    problem, warm_start = selection.problem, selection.warm_start
    x0 = problem.initial_values(torch.zeros(1, 0, dtype=torch.float64))
    check_start(problem, x0[0].to(selection.dtype))
    guess: Guess = (lambda t: warm_start(t)[0]) if warm_start else lambda t: x0.expand(len(t), -1)
    knots = x0.new_tensor([0.0, *joins, *problem.breaks, problem.horizon])
    knots = _distinct(knots, selection)
    first = max(_FIRST_STEPS[0], min(_FIRST_STEPS[1], _FEW * _FIRST_STEPS[1] / problem.dim))
    counts = (knots.diff() * (first / problem.horizon)).ceil().clamp(min=_STEPS_PER_WINDOW)
    knots = _distinct(split(knots, counts.long()), selection)
    local, sizes, effort = _LOCAL_SHARE * tolerance, None, _EFFORT + 100 * len(joins)
    for _ in range(_PASSES):
        path = RadauIntegrator(selection, guess, local, sizes).run(knots, effort)
        yield path
        guess, sizes = path, path.stages.abs().amax((0, 1)).maximum(x0[0].abs())
        halved = split(path.knots, torch.full((len(path.stages),), 2))
        knots = _distinct(torch.cat([halved, _unseen(selection, path, local * sizes)]), selection)
        local /= 4


def scanned_times(horizon: float) -> Tensor:
    return (torch.arange(SCANNED, dtype=torch.float64) + 0.5) * (horizon / SCANNED)


def _distinct(knots: Tensor, selection: Selection) -> Tensor:
    """Sorts the knots, and drops those that rounding cannot tell from the next."""
    knots = knots.sort().values
    return torch.cat([knots[:-1][knots.diff() > 8 * selection.eps * knots[1:]], knots[-1:]])


def _unseen(selection: Selection, path: Path, allowed: Tensor) -> Tensor:
    """Returns a time in each pulse that the steps have passed over."""
    scanned, rows = scanned_times(selection.problem.horizon), max(1, _CHUNK // len(allowed))
    knots = path.knots[:, None]
    checks = selection.inside(times_within(path.knots, CHECKS), knots[:-1], knots[1:]).flatten()
    seen = torch.cat([inadmissibility(selection, path, t) for t in checks.split(rows)])
    level = _STANDS_OUT * seen.unflatten(0, (-1, len(CHECKS))).amax(1)
    # What would move the state by more than is allowed, if it lasted for its whole step.
    level += allowed / path.knots.diff()[:, None]
    flags = []
    for times in scanned.split(rows):
        try:
            residual = inadmissibility(selection, path, times)
            flags.append((residual > level.index_select(0, path.step_of(times))).any(-1))
        except EvaluationError as error:  # the next pass finds out whether the solution meets it
            flags.append(torch.arange(len(times)) == error.row)
    flagged = torch.cat(flags)
    return scanned[flagged & ~torch.cat([flagged.new_zeros(1), flagged[:-1]])]
