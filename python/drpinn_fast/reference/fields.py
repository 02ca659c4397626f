"""Ever finer fields that solve a parabolic inclusion."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.diffusion import Diffusion, TooMuchWorkError
from drpinn_fast.reference.grids import Grid
from drpinn_fast.reference.selection import Selection, SteppingError

# By the number of dimensions. Each count has a factor 3, or grids would share a sine's zeros.
_CELLS = {1: [96 * 2**k for k in range(8)], 2: [24, 48, 96, 192, 384], 3: [12, 24, 48, 96]}
_MOST_VALUES = 6e7  # nodes times steps, which bounds time and memory
_ENOUGH_STEPS = 4000  # the next grid would take minutes
_FIRST_TOLERANCE, _FIRST_STEPS = 1e-4, 24  # on the coarsest grid
SCANNED = 4096  # equispaced times, so a pulse shorter than their spacing can be missed
_SCANNED_PLACES, _SAMPLED_PLACES = 192, 32_768
_STRAIGHT = 0.05  # data this near a line in time, of their range, need no knot
_MOST_KNOTS = 2000
_RESOLVED = 0.15  # a grid may miss this share of the data's mass, since the next one is compared


class GridField:
    """Linear in time. In space it is g + b q, with b zero on the boundary and q multilinear."""

    def __init__(self, solved: Diffusion) -> None:
        self._selection, self._grid, frames = solved.selection, solved.grid, solved.frames
        self.knots = torch.tensor(solved.times, dtype=torch.float64)
        self._frames = frames[0].new_empty(len(frames), len(frames[0]))
        while frames:  # so that there are never two copies
            row, nodes = len(frames) - 1, self._grid.nodes
            edge = self._boundary(self.knots[row].expand(len(nodes), 1), nodes)
            self._frames[row] = ((frames.pop() - edge) / self._grid.bubble)[:, 0]

    def _boundary(self, t: Tensor, x: Tensor) -> Tensor:
        dtype = self._selection.dtype
        return self._selection.problem.boundary_values(t.to(dtype), x.to(dtype)).double()

    def __call__(self, points: Tensor) -> Tensor:
        t, x = points[:, :1], points[:, 1:]
        step = torch.bucketize(t.detach().contiguous(), self.knots[1:-1].contiguous(), right=True)
        share = (t - self.knots[step]) / self.knots.diff()[step]
        nodes, weights = self._grid.stencil(x)
        values = self._frames[step, nodes].lerp(self._frames[step + 1, nodes], share)
        inner = (values * weights).sum(1, keepdim=True)
        return self._boundary(t, x) + self._grid.region.bubble(x) * inner


def fields(selection: Selection, tolerance: float, joins: Sequence[float]) -> Iterator[GridField]:
    """Each has half the spacing of the last, in space and in time."""
    problem, region = selection.problem, selection.problem.region
    assert region is not None
    data = _Data(selection)
    knots = sorted({*problem.breaks, *data.sudden_times()})
    size, found = 0.0, 0
    for level, cells in enumerate(_CELLS[len(region.lower)]):
        grid = Grid(region, cells)
        if not found and not data.is_resolved_by(grid, tolerance):
            continue
        longest = problem.horizon / (_FIRST_STEPS * 2**level)
        solved = Diffusion(selection, grid, _FIRST_TOLERANCE / 8**found, longest)
        try:
            solved.run(knots, _MOST_VALUES, 1e-2 * size * (not solved.size) + data.least_size)
        except TooMuchWorkError:
            if found < 2:
                raise
            return
        size, found = solved.size, found + 1
        yield GridField(solved)
        if found >= 2 and len(solved.times) > _ENOUGH_STEPS:
            return
    if found < 2:
        raise SteppingError("u0 or the reaction has features too narrow for the finest grid")


class _Data:
    """The problem's functions near its initial state, sampled more densely than any grid."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.problem = selection, selection.problem
        assert self.problem.region is not None
        self.places = self.problem.region.sample(_SAMPLED_PLACES, torch.Generator().manual_seed(1))
        self.u0 = self._initial(self.places)
        self.sudden: list[float] = []
        self.least_size = 0.0

    def _initial(self, x: Tensor) -> Tensor:
        return self.problem.initial_values(x.to(self.selection.dtype)).double()

    def _source(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        points, zero = torch.cat([t, x], 1), torch.zeros_like(u)
        try:
            return -self.selection(zero, u, points, zero, zero + self.problem.horizon / 20)
        except EvaluationError:
            return zero  # the solution may have left u0 by then; stepping reports what is real

    def sudden_times(self) -> list[float]:
        """The corners of a broken line that follows the reaction and the boundary through time."""
        problem, dtype = self.problem, self.selection.dtype
        times = (torch.arange(SCANNED, dtype=torch.float64) + 0.5) * (problem.horizon / SCANNED)
        x, u = self.places[:_SCANNED_PLACES], self.u0[:_SCANNED_PLACES]
        # A state of its own for some, since a pulse that multiplies u would not show at zero.
        u = u + (not u.any()) * torch.linspace(-1, 1, len(u), dtype=u.dtype)[:, None] ** 3
        signals = []
        for chunk in times.split(256):
            t = chunk.repeat_interleave(len(x))[:, None]
            places = x.repeat(len(chunk), 1)
            source = self._source(t, places, u.repeat(len(chunk), 1))
            edge = problem.boundary_values(t.to(dtype), places.to(dtype))
            signals.append(torch.cat([source, edge], 1).view(len(chunk), -1, 2))
        signal = torch.cat(signals)
        spread = (signal.amax(0) - signal.amin(0)).amax(0)
        rounding = 1e3 * self.selection.eps * signal.abs().amax((0, 1))
        varies = spread > rounding
        self.least_size = 1e-3 * self._effect(signal[..., 0]) * (not self.u0.any())
        if varies.any():
            self.sudden = times[
                _corners((signal[..., varies] / spread[varies]).flatten(1))
            ].tolist()
        return self.sudden

    def _effect(self, source: Tensor) -> float:
        """About how far a source moves the state before diffusion balances it."""
        problem = self.problem
        assert problem.region is not None
        side = (problem.region.upper - problem.region.lower).min().item()
        return source.abs().mean().item() * min(problem.horizon, side**2 / 10 / problem.diffusivity)

    def is_resolved_by(self, grid: Grid, tolerance: float) -> bool:
        """Two grids that both miss a narrow source would agree, and both be wrong."""
        nodes, weights = grid.stencil(self.places)

        def missed(dense: Tensor, coarse: Tensor) -> Tensor:
            return dense - (coarse[nodes, 0] * weights).sum(1, keepdim=True)

        u0, horizon = self._initial(grid.nodes), self.problem.horizon
        size = self.u0.abs().mean().item()
        if missed(self.u0, u0).abs().mean() > _RESOLVED * size * len(grid.spacing):
            return False
        times = [*self.sudden[:: 1 + len(self.sudden) // 8], 0.01 * horizon, 0.37 * horizon]
        for time in times:
            dense, coarse = (
                self._source(torch.full_like(u, time), x, u)
                for x, u in ((self.places, self.u0), (grid.nodes, u0))
            )
            allowed = _RESOLVED * len(grid.spacing) * self._effect(dense) + tolerance * size
            if self._effect(missed(dense, coarse)) > allowed:
                return False
        return True


def _corners(signal: Tensor) -> list[int]:
    """Rows between which the columns are nearly straight (Douglas and Peucker's method)."""
    corners: list[int] = []
    spans = [(0, len(signal) - 1)]
    while spans and len(corners) < _MOST_KNOTS:
        first, last = spans.pop(0)
        shares = torch.linspace(0, 1, last - first + 1, dtype=signal.dtype)[:, None]
        line = signal[first].lerp(signal[last], shares)
        distance, row = (signal[first : last + 1] - line).abs().amax(1).max(0)
        if distance > _STRAIGHT:
            corners.append(first + int(row))
            spans += [(first, corners[-1]), (corners[-1], last)]
    return sorted(corners)
