"""The norms of a parabolic solution over time."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.problems.domains import MOST_GRIDDED, Domain


class Solved(Protocol):
    """A state that is called with t and x, whichever solver found it."""

    problem: Problem

    def __call__(self, t: Any, x: Any = None) -> Any: ...


class Decay(NamedTuple):
    """The norms of a field at each of `times`."""

    times: Tensor
    l2: Tensor
    sup: Tensor

    @staticmethod
    def of(times: Tensor, frames: Tensor, cell: float) -> "Decay":
        """Takes a frame for each time, on a grid whose cells have the volume `cell`."""
        values = frames.flatten(1).double()
        return Decay(times, math.sqrt(cell) * values.norm(dim=1), values.abs().amax(1))

    def first_entry(self, level: float) -> float | None:
        """The first time with the sup-norm under `level`."""
        return self._first(self.sup < level)

    def persistent_entry(self, level: float) -> float | None:
        """The first time from which the sup-norm stays under `level`."""
        return self._first((self.sup < level).flip(0).cumprod(0).flip(0).bool())

    def _first(self, flags: Tensor) -> float | None:
        return round(self.times[flags][0].item(), 12) if flags.any() else None


def spatial_problem_of(solution: Solved) -> SpatialProblem:
    if not isinstance(problem := getattr(solution, "problem", None), SpatialProblem):
        raise TypeError(f"solution must be that of a ParabolicInclusion, got {solution!r}")
    return problem


def interior_grid(region: Domain, nodes: int) -> tuple[Tensor, float]:
    """The interior nodes of the domain's bounding box, (nodes, ..., n), and a cell's volume."""
    lower, sides = region.lower, region.upper - region.lower
    fractions = torch.arange(1, whole_number(nodes, "nodes", 1) + 1).double() / (nodes + 1)
    unit = torch.stack(torch.meshgrid([fractions] * len(sides), indexing="ij"), -1)
    return lower + sides * unit, (sides / (nodes + 1)).prod().item()


@torch.no_grad()
def frames_of(solution: Solved, times: Tensor, grid: Tensor, outside: float = 0.0) -> Tensor:
    """Gives u at each time on a grid of places (..., n), and `outside` where it leaves the domain.

    The last axis is that of the components.
    """
    inside = spatial_problem_of(solution).region.contains(grid)
    frames = grid.new_full((len(times), *inside.shape, solution.problem.dim), outside)
    for frame, t in zip(frames, times.tolist(), strict=True):
        # Chunks keep the network's layers in the cache.
        frame[inside] = torch.cat([solution(t, x) for x in grid[inside].split(2048)])
    return frames


@plain_torch()
def decay_curves(solution: Solved, times: int = 121, nodes: int | None = None) -> Decay:
    """A PDE solution's norms over time.

    Beyond three dimensions they are taken at 4,096 places, and `l2` is the root mean square.

    Args:
        solution: of a `ParabolicInclusion`.
        times: how many, equispaced with both ends. Default: 121.
        nodes: of the grid along each axis; by default as suits the dimension.

    Returns:
        `times`, `l2` and `sup`, each (times,). Its `first_entry(level)` and
        `persistent_entry(level)` give the time at which the sup-norm first falls, and stays, under
        a level, or None.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> heat = dr.ParabolicInclusion(lambda t, x, u: 0 * u, torch.sin, dr.Box(0, torch.pi), 1.0)
        >>> round(dr.decay_curves(dr.solve(heat), times=3).sup[-1].item(), 2)
        0.37
    """
    problem = spatial_problem_of(solution)
    if problem.space_dim > MOST_GRIDDED:
        grid, cell = problem.region.sample(4096, torch.Generator().manual_seed(0)), 1 / 4096
    else:
        grid, cell = interior_grid(problem.region, nodes or (21 if problem.space_dim == 3 else 101))
    instants = torch.linspace(0, problem.horizon, whole_number(times, "times", 2), dtype=grid.dtype)
    return Decay.of(instants, frames_of(solution, instants, grid), cell)
