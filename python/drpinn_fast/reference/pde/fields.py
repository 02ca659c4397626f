"""Uniform mesh refinement gives ever finer fields that solve a parabolic inclusion."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from drpinn_fast.problems import SpatialProblem
from drpinn_fast.reference.pde.data_scan import DataScan
from drpinn_fast.reference.pde.integrator import Bdf2Integrator, TooMuchWorkError
from drpinn_fast.reference.pde.meshes import Mesh
from drpinn_fast.reference.selection import Selection, SteppingError

# By the number of dimensions. Each count has a factor 3, or grids would share a sine's zeros.
_CELLS = {1: [96 * 2**k for k in range(8)], 2: [24, 48, 96, 192, 384], 3: [12, 24, 48]}
_MOST_VALUES = 6e7  # nodes times steps, which bounds time and memory
_ENOUGH_STEPS = 4000  # the next grid would take minutes
_FIRST_TOLERANCE, _FIRST_STEPS = 1e-4, 24  # on the coarsest grid


class MeshField:
    """A computed field, which is linear in time between its frames."""

    def __init__(self, solved: Bdf2Integrator) -> None:
        self._selection, self._mesh, frames = solved.selection, solved.mesh, solved.frames
        self.knots = torch.tensor(solved.times, dtype=torch.float64)
        self._frames = frames[0].new_empty(len(frames), len(self._mesh.nodes), frames[0].shape[1])
        while frames:  # so that there are never two copies
            row, elements = len(frames) - 1, solved.elements
            self._frames[row, elements.held] = solved.held_values(solved.times[row])
            self._frames[row, elements.free] = frames.pop()
        self._last: tuple[Tensor, Tensor, Tensor] | None = None  # checks ask at the same places

    def __call__(self, points: Tensor) -> Tensor:
        t, x, last = points[:, :1], points[:, 1:], self._last
        if last is None or x.requires_grad or not torch.equal(last[0], x):
            last = x.clone(), *self._mesh.stencil(x)
            self._last = None if x.requires_grad else last
        step = torch.bucketize(t.detach().contiguous(), self.knots[1:-1].contiguous(), right=True)
        before, after = (
            (self._frames[k, last[1]] * last[2][..., None]).sum(1) for k in (step, step + 1)
        )
        state = before.lerp(after, (t - self.knots[step]) / self.knots.diff()[step])
        if not (t == 0).any():
            return state
        u0 = self._selection.problem.initial_values(x.to(self._selection.dtype))
        return state.where(t != 0, u0)


def fields(selection: Selection, tolerance: float, joins: Sequence[float]) -> Iterator[MeshField]:
    """Yields fields, each with half the spacing of the last in space and in time."""
    problem = cast(SpatialProblem, selection.problem)
    region = problem.region
    scan = DataScan(problem, selection.dtype, seed=1)
    knots = sorted({*problem.breaks, *scan.sudden_times(at_every_place=True)})
    size, found = 0 * scan.least_size, 0
    for level, cells in enumerate(_CELLS[len(region.lower)]):
        mesh = Mesh(region, cells)
        if not found and not scan.is_resolved_by(mesh, tolerance):
            continue
        longest = problem.horizon / (_FIRST_STEPS * 2**level)
        local = _FIRST_TOLERANCE / 8**found
        solved = Bdf2Integrator(selection, mesh, scan.jumps_on(mesh), local, longest)
        try:
            solved.run(knots, _MOST_VALUES, 1e-2 * size * (solved.size == 0) + scan.least_size)
        except TooMuchWorkError:
            if found < 2:
                raise
            return
        size, found = solved.size, found + 1
        following = 2 ** (1 + len(region.lower)) * len(solved.times) * solved.frames[0].numel()
        yield MeshField(solved)
        if found >= 2 and (len(solved.times) > _ENOUGH_STEPS or following > _MOST_VALUES):
            return
    if found < 2:
        raise SteppingError("u0 or the reaction has features too narrow for the finest grid")
