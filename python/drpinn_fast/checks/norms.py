"""Measurements of a parabolic solution: its decay, and the branches that it selects."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.problems import ParabolicInclusion
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.training.samplers import Draw, Uniform
from drpinn_fast.training.solution import Solution


class Decay(NamedTuple):
    """The norms of a field at each of `times`."""

    times: Tensor
    l2: Tensor
    sup: Tensor

    @staticmethod
    def of(times: Tensor, frames: Tensor, cell: float) -> "Decay":
        """From a frame for each time, on a grid whose cells have the volume `cell`."""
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


class BranchCloud(NamedTuple):
    """At uniform points (t, x): u, u_t - diffusivity Δu, and its distance from the reaction."""

    points: Tensor
    u: Tensor
    rate: Tensor
    squared_distance: Tensor

    def violations(self, threshold: float = 1e-4) -> int:
        """How many squared distances exceed `threshold`."""
        return int((self.squared_distance > threshold).sum())


def parabolic_problem(solution: Solution) -> ParabolicInclusion:
    if not isinstance(getattr(solution, "problem", None), ParabolicInclusion):
        raise TypeError(f"solution must be that of a ParabolicInclusion, got {solution!r}")
    assert isinstance(solution.problem, ParabolicInclusion)
    return solution.problem


def interior_grid(problem: ParabolicInclusion, nodes: int) -> tuple[Tensor, float]:
    """The interior nodes of the domain's bounding box, (nodes, ..., n), and a cell's volume."""
    lower, sides = problem.region.lower, problem.region.upper - problem.region.lower
    fractions = torch.arange(1, whole_number(nodes, "nodes", 1) + 1).double() / (nodes + 1)
    unit = torch.stack(torch.meshgrid([fractions] * len(sides), indexing="ij"), -1)
    return lower + sides * unit, (sides / (nodes + 1)).prod().item()


@torch.no_grad()
def frames_of(solution: Solution, times: Tensor, grid: Tensor, outside: float = 0.0) -> Tensor:
    """u at each time on a grid of places (..., n), and `outside` where it leaves the domain."""
    inside = parabolic_problem(solution).region.contains(grid)
    frames = grid.new_full((len(times), *inside.shape), outside)
    for frame, t in zip(frames, times.tolist(), strict=True):
        # Chunks keep the network's layers in the cache.
        frame[inside] = torch.cat([solution(t, x)[:, 0] for x in grid[inside].split(2048)])
    return frames


def decay_curves(solution: Solution, times: int = 121, nodes: int | None = None) -> Decay:
    """The norms at equispaced times, on a grid of `nodes` along each axis."""
    problem = parabolic_problem(solution)
    grid, cell = interior_grid(problem, nodes or (21 if problem.inputs == 4 else 101))
    instants = torch.linspace(0, problem.horizon, whole_number(times, "times", 2), dtype=grid.dtype)
    return Decay.of(instants, frames_of(solution, instants, grid), cell)


@torch.no_grad()
def branch_cloud(solution: Solution, count: int = 4000, seed: int = 0) -> BranchCloud:
    """Which admissible rates the network takes. The distance is the paper's, however it trained."""
    problem, pieces = parabolic_problem(solution), solution._pieces
    draw = Draw(problem, 0.0, problem.horizon, torch.Generator().manual_seed(seed))
    points = Uniform(count)(draw).to(pieces.dtype)
    u, rate = pieces.state_and_rate(points)
    squared = problem.admissible(points, u).squared_distance(rate)
    return BranchCloud(points, u[:, 0], rate[:, 0], squared)
