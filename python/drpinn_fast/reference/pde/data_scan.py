"""A dense scan finds the jumps, bends and narrow features of a parabolic problem's data.

Bends in time come from Douglas and Peucker's method, and jumps from bisection. The data are read
near the initial state, so what only a later state sets off is not seen.
"""

import itertools

import torch
from torch import Tensor

from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.pde.meshes import Mesh
from drpinn_fast.reference.selection import Selection

SCANNED = 4096  # equispaced times, so a pulse shorter than their spacing can be missed
_SCANNED_PLACES, _SAMPLED_PLACES = 192, 32_768
# Data this near a line in time, of their range, need no knot: at every place, or on average.
_STRAIGHT, _STRAIGHT_ON_AVERAGE = 0.05, 0.15
_JUMP = 0.15  # of the data's range, across one cell
_MOST_KNOTS = 2000
_RESOLVED = 0.15  # a grid may miss this share of the data's mass, since the next one is compared


class DataScan:
    def __init__(self, problem: SpatialProblem, dtype: torch.dtype, seed: int = 0) -> None:
        self.problem, self.region, self.dtype = problem, problem.region, dtype
        self._inside, self._on_edge = (
            Selection(problem, None, dtype, part) for part in (None, problem.flux)
        )
        generator = torch.Generator().manual_seed(seed)
        self.places = self.region.sample(_SAMPLED_PLACES, generator)
        self._edge = self.region.sample_boundary(_SCANNED_PLACES // 4, generator)
        self.u0 = self._initial(self.places)
        self.sudden: list[float] = []
        self.least_size = 0 * self.u0[0]

    def _initial(self, x: Tensor) -> Tensor:
        return self.problem.initial_values(x.to(self.dtype)).double()

    def _source(self, t: Tensor, x: Tensor, u: Tensor, *, on_edge: bool = False) -> Tensor:
        points, zero = torch.cat([t, x], 1), torch.zeros_like(u)
        selection = self._on_edge if on_edge else self._inside
        try:
            return -selection(zero, u, points, zero, 0 * t + self.problem.horizon / 20)
        except EvaluationError:
            return zero  # the solution may have left u0 by then; stepping reports what is real

    def _signals(self, times: Tensor) -> list[Tensor]:
        """Returns each of the data at some places, (times, values), the source first."""
        problem = self.problem

        def crossed(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            u = self._initial(x)
            # A state of its own for some, since a pulse that multiplies u would not show at zero.
            u = u + ~u.any(0) * torch.linspace(-1, 1, len(u), dtype=u.dtype)[:, None] ** 3
            t = times.repeat_interleave(len(x))[:, None]
            return t, x.repeat(len(times), 1), u.repeat(len(times), 1)

        signals = [self._source(*crossed(self.places[:_SCANNED_PLACES]))]
        t, x, _ = (v.to(self.dtype) for v in crossed(self._edge))
        signals.append(problem.boundary_values(t, x))
        if problem.flux and self.region.has_boundary:
            edge = problem.flux.places[: len(self._edge)]
            signals.append(self._source(*crossed(edge), on_edge=True))
        if not problem.operator.is_constant:
            t, x, _ = (v.to(self.dtype) for v in crossed(self.places[: len(self._edge)]))
            coefficients = problem.operator.given(t, x, problem.dim)
            signals += [part.flatten(1).expand(len(t), -1) for part in coefficients[:2]]
        return [signal.double().reshape(len(times), -1) for signal in signals]

    def sudden_times(self, *, at_every_place: bool = False) -> list[float]:
        """Returns the corners of a broken line that follows the data in time, and their jumps."""
        problem = self.problem
        times = (torch.arange(SCANNED, dtype=torch.float64) + 0.5) * (problem.horizon / SCANNED)
        chunks = map(self._signals, times.split(256))
        signals = [torch.cat(parts) for parts in zip(*chunks, strict=True)]
        self.least_size = 1e-3 * self._effect(signals[0].view(-1, problem.dim)) * ~self.u0.any(0)
        norm, level = (torch.inf, _STRAIGHT) if at_every_place else (1, _STRAIGHT_ON_AVERAGE)
        knots: set[float] = set()
        for index, signal in enumerate(signals):
            spread = signal.amax(0) - signal.amin(0)
            if spread.max() <= 1e3 * self._inside.eps * signal.abs().max():
                continue
            corners = torch.tensor(_corners(signal / spread.norm(norm), norm, level)).long()
            jumps = signal.diff(dim=0).norm(norm, 1) > level * spread.norm(norm)
            jumps = jumps.nonzero()[:_MOST_KNOTS, 0]
            is_at_jump = torch.isin(corners, torch.cat([jumps, jumps + 1]))
            knots.update(times[corners[~is_at_jump]].tolist())
            if len(jumps):
                knots.update(self._located(index, times[jumps], times[jumps + 1]).tolist())
        # A break that the user has named is found again, but for rounding.
        for time in sorted(knots):
            known = *problem.breaks, *self.sudden[-1:]
            if all(abs(time - other) > 1e-7 * time for other in known):
                self.sudden.append(time)
        return self.sudden

    def _located(self, index: int, before: Tensor, after: Tensor) -> Tensor:
        """Finds by bisection where a signal jumps between these times."""
        first, last = (self._signals(times)[index] for times in (before, after))
        for _ in range(36):
            middle = (before + after) / 2
            signal = self._signals(middle)[index]
            is_past = (signal - first).norm(1, 1) > (signal - last).norm(1, 1)
            before, after = before.where(is_past, middle), middle.where(is_past, after)
        return before

    def _effect(self, source: Tensor) -> Tensor:
        """Estimates how far a source moves the state before diffusion balances it."""
        rates = self.problem.conductivities / (self.region.upper - self.region.lower) ** 2
        return source.abs().mean(0) * (0.1 / rates.amax(1)).clamp(max=self.problem.horizon)

    def _telling_times(self) -> list[float]:
        ends = [0, *self.sudden, self.problem.horizon]
        between = [(a + b) / 2 for a, b in itertools.pairwise(ends)]
        return [*between[:: 1 + len(between) // 8], 0.01 * self.problem.horizon]

    def jumps_on(self, mesh: Mesh) -> tuple[Tensor, Tensor]:
        """Marks the nodes in whose cells u0 jumps, and those in whose cells the reaction does."""

        def is_rough(values: Tensor) -> Tensor:
            spread = values.amax(0) - values.amin(0) + 1e-6 * values.abs().amax(0)
            return (mesh.variation(values) > _JUMP * spread).any(1)

        u0, t = self._initial(mesh.nodes), torch.zeros_like(mesh.nodes[:, :1])
        state = self.u0[:1].expand_as(u0)  # one for all, so that only x tells
        sources = [self._source(t + time, mesh.nodes, state) for time in self._telling_times()]
        return is_rough(u0), is_rough(torch.cat(sources, 1))

    def is_resolved_by(self, mesh: Mesh, tolerance: float) -> bool:
        """Two grids that both miss a narrow source would agree, and both be wrong."""
        nodes, weights = mesh.stencil(self.places)

        def missed(dense: Tensor, coarse: Tensor) -> Tensor:
            return dense - (coarse[nodes] * weights[..., None]).sum(1)

        u0, share = self._initial(mesh.nodes), _RESOLVED * mesh.nodes.shape[1]
        size = self.u0.abs().mean(0)
        if (missed(self.u0, u0).abs().mean(0) > share * size).any():
            return False
        for time in self._telling_times():
            dense, coarse = (
                self._source(torch.full_like(x[:, :1], time), x, u)
                for x, u in ((self.places, self.u0), (mesh.nodes, u0))
            )
            allowed = share * self._effect(dense) + tolerance * size
            if (self._effect(missed(dense, coarse)) > allowed).any():
                return False
        return True


def _corners(signal: Tensor, norm: float, level: float) -> list[int]:
    """Returns the rows between which the columns are nearly straight."""
    corners: list[int] = []
    spans = [(0, len(signal) - 1)]
    while spans and len(corners) < _MOST_KNOTS:
        first, last = spans.pop(0)
        shares = torch.linspace(0, 1, last - first + 1, dtype=signal.dtype)[:, None]
        line = signal[first].lerp(signal[last], shares)
        distance, row = (signal[first : last + 1] - line).norm(norm, 1).max(0)
        if distance > level:
            corners.append(first + int(row))
            spans += [(first, corners[-1]), (corners[-1], last)]
    return sorted(corners)
