"""A classical solution is refined until it agrees with itself, in the report's measure.

The difference of the last two stands for the error, with no Richardson extrapolation.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from drpinn_fast.problems import Problem
from drpinn_fast.problems.context import one_blas_thread
from drpinn_fast.reference.ode.trajectories import trajectories
from drpinn_fast.reference.pde.fields import fields
from drpinn_fast.reference.selection import Selection, SteppingError, WarmStart

State = Callable[[Tensor], Tensor]  # from points to states, in float64

_CHUNK = 2**17  # entries
# A coordinate is at rest if it is under this share of the largest, and changes with the steps.
_AT_REST = 1e-6


class Approximation(Protocol):
    @property
    def knots(self) -> Tensor:
        """These are the ends of its steps, which crowd where the state is quick."""

    def __call__(self, points: Tensor, /) -> Tensor: ...


class _Solver(NamedTuple):
    refinements: Callable[[Selection, float, Sequence[float]], Iterator[Approximation]]
    # States are compared at this many equispaced times, as many knots at most, and these places.
    times: int
    places: int  # for each dimension of space
    onset: float = 0.0  # the share of the horizon in which it may not resolve the state
    allowance: float = 1.0  # by which its uncertainty may exceed what a check asks for


SOLVERS = {
    "collocation": _Solver(trajectories, 4096, 1),
    # A grid is costly to refine, and the finer of two errs by a third of their gap.
    "grid": _Solver(fields, 48, 1024, onset=5e-3, allowance=2.5),
}


class Distance(NamedTuple):
    relative: float  # the largest over time and coordinates, each against its own largest size
    time: float  # where that is
    absolute: float  # the largest Euclidean distance


class Reference:
    """The finer of two approximations. `uncertainty` is how far the coarser lies from it."""

    def __init__(self, problem: Problem, coarse: Approximation, fine: Approximation) -> None:
        self.state, solver = fine, SOLVERS[problem.classical_solver]
        equal = torch.linspace(0, problem.horizon, solver.times + 1, dtype=torch.float64)
        knots = fine.knots[:: 1 + len(fine.knots) // solver.times]
        self._times = torch.cat([equal, knots]).unique()
        self._places = problem.even_places(solver.places * (problem.inputs - 1))
        self._values = self._sampled(fine)
        own, spreads = _rms(self._values).amax(0), _rms(self._sampled(coarse) - self._values)
        # No grid resolves what a jump of u0 does at first, and the next moments show its effect.
        is_early = self._times < solver.onset * problem.horizon
        is_kept = ~is_early | (spreads <= spreads[~is_early].amax(0)).all(1)
        self._times, self._values = self._times[is_kept], self._values[is_kept]
        spread = spreads[is_kept].amax(0)
        rests = (own <= _AT_REST * own.max()) & (own <= 10 * spread)
        # A state that is zero throughout has no size, and its error is absolute.
        largest = own.max().item() if (own > 10 * spread).any() or own.max() > 1e-12 else 1.0
        self.sizes = torch.where(rests | (largest > own.max()), largest, own)
        self.sizes = self.sizes.maximum(own.new_tensor(problem.least_sizes))
        self.uncertainty = (spread / self.sizes).max().item()

    def _sampled(self, state: State) -> Tensor:
        """Returns the state at the compared points, (times, places, d)."""
        places, parts = self._places, []
        for times in self._times.split(max(1, _CHUNK // 8 // len(places))):
            t = times.repeat_interleave(len(places))[:, None]
            points = torch.cat([t, places.repeat(len(times), 1)], 1)
            parts.append(state(points).unflatten(0, (len(times), -1)))
        return torch.cat(parts)

    def distance_to(self, state: State) -> Distance:
        errors = _rms(self._sampled(state) - self._values).nan_to_num(torch.inf, torch.inf)
        relative, row = (errors / self.sizes).amax(1).max(0)
        return Distance(relative.item(), self._times[row].item(), errors.norm(dim=1).max().item())


def references(
    problem: Problem,
    dtype: torch.dtype,
    tolerance: float,
    warm_start: WarmStart | None = None,
    joins: Sequence[float] = (),
) -> Iterator[Reference]:
    """Yields at least one, ever finer. They follow `warm_start`, which has kinks at the `joins`."""
    solver, coarse, found = SOLVERS[problem.classical_solver], None, False
    approximations = solver.refinements(Selection(problem, warm_start, dtype), tolerance, joins)
    while True:
        try:
            with one_blas_thread():
                fine = next(approximations, None)
        except SteppingError:
            if not found:
                raise
            return
        if fine is None:
            return
        if coarse is not None:
            found = True
            yield Reference(problem, coarse, fine)
        coarse = fine


def _rms(values: Tensor) -> Tensor:
    """Returns the root mean square over the places."""
    return values[:, 0].abs() if values.shape[1] == 1 else values.square().mean(1).sqrt()
