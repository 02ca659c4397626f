"""Which of the admissible rates a parabolic solution takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.checks.norms import spatial_problem_of
from drpinn_fast.methods.network.samplers import Draw, Uniform
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.solve.solution import Solution


class BranchCloud(NamedTuple):
    """It holds u, u_t - diffusivity Δu and its distance from the reaction, at uniform points."""

    points: Tensor
    u: Tensor
    rate: Tensor
    squared_distance: Tensor

    def violations(self, threshold: float = 1e-4) -> int:
        """How many squared distances exceed `threshold`."""
        return int((self.squared_distance > threshold).sum())


@torch.no_grad()
@plain_torch()
def branch_cloud(solution: Solution, count: int = 4000, seed: int = 0) -> BranchCloud:
    """Which admissible rates the network takes. The distance is the paper's, however it trained.

    Args:
        solution: of a PDE with one component.
        count: of uniform points (t, x). Default: 4000.
        seed: of those points. Default: 0.

    Returns:
        `points` (count, 1 + n), and `u`, `rate` and `squared_distance`, each (count,). Its
        `violations(threshold)` counts the squared distances over a threshold.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> heat = dr.ParabolicInclusion(lambda t, x, u: 0 * u, torch.sin, dr.Box(0, torch.pi), 1.0)
        >>> dr.branch_cloud(dr.solve(heat), count=50).rate.shape
        torch.Size([50])
    """
    spatial_problem_of(solution)
    if solution.problem.dim > 1:
        raise ValueError("branch_cloud takes a state of one component")
    problem, pieces = solution._pieces.problem, solution._pieces
    draw = Draw(problem, 0.0, problem.horizon, torch.Generator().manual_seed(seed))
    points = Uniform(count)(draw).to(pieces.dtype)
    u, rate = pieces.state_and_rate(points)
    squared = problem.admissible(points, u).squared_distance(rate)
    return BranchCloud(points, u[:, 0], rate[:, 0], squared)
