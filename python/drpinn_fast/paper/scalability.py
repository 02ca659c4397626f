"""The time of a training epoch on x' ∈ A x + U, with and without Quickhull, beside SLSQP."""

import statistics
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from drpinn_fast.methods.network.samplers import Equispaced
from drpinn_fast.paper.control import linear_control_recipe
from drpinn_fast.problems import DifferentialInclusion, Problem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.sets import ConvexSet, Polytope
from drpinn_fast.sets.values import Values, as_tensor
from drpinn_fast.solve.recipe import Recipe
from drpinn_fast.solve.run import Run


class SlsqpPolytope(ConvexSet):
    """The paper's projection: one SciPy SLSQP solve for each point."""

    def __init__(self, vertices: Tensor) -> None:
        self.vertices, self.dim = vertices.detach().double().numpy(), vertices.shape[-1]

    def project(self, x: Values) -> Tensor:  # type: ignore[override]
        x = as_tensor(x, "x").detach()
        rows = x.double().reshape(-1, x.shape[-1]).numpy()
        return torch.from_numpy(np.array([self._nearest(row) for row in rows])).to(x).view_as(x)

    def _nearest(self, point: np.ndarray) -> np.ndarray:
        vertices, ones = self.vertices, np.ones(len(self.vertices))

        def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
            gap = weights @ vertices - point
            return gap @ gap / 2, vertices @ gap

        found = scipy.optimize.minimize(
            cost,
            ones / len(ones),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(ones),
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda _: ones},
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        return found.x @ vertices


@dataclass(frozen=True)
class Scalability:
    vertices: int
    extreme: int
    # By "native" or "SLSQP" and by whether reduced: an epoch's mean seconds, and their deviation.
    seconds: dict[tuple[str, bool], tuple[float, float]]


def epoch_seconds(problem: Problem, recipe: Recipe, epochs: int, repeats: int) -> list[float]:
    """The mean over `epochs`, for each repeat after a discarded one."""
    with torch.random.fork_rng([]), torch.enable_grad():
        run, means = Run(problem, recipe, 0), []
        for _ in range(repeats + 1):
            began = time.perf_counter()
            for _ in range(epochs):
                run.step(epochs * (repeats + 1))
            means.append((time.perf_counter() - began) / epochs)
    return means[1:]


def scalability(
    A: Values, vertices: Values, x0: Values, horizon: float, points: int = 100, repeats: int = 5
) -> Scalability:
    """Times an epoch of the paper's recipe on x' ∈ A x + hull(vertices), with our projection and
    with SLSQP.

    Args:
        A: (d, d).
        vertices: (K, d).
        x0: the first state, (d,).
        horizon: the last time.
        points: collocation times. Default: 100.
        repeats: of each timing. Default: 5.

    Returns:
        The counts `vertices` and `extreme`, and `seconds`: an epoch's mean and deviation, by
        "native" or "SLSQP" and by whether only the extreme points were kept.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> corners = [[0, 0], [3, 0], [0, 3], [1, 1]]
        >>> dr.scalability(torch.eye(2), corners, [0, 0], 1.0, points=4, repeats=2).extreme
        3
    """
    matrix, raw = as_tensor(A, "A"), Polytope(vertices)
    recipe, seconds = replace(linear_control_recipe(), sampler=Equispaced(points)), {}
    for is_reduced, hull in ((False, raw), (True, reduced := raw.reduced())):
        for solver, U, epochs in (("native", hull, 30), ("SLSQP", SlsqpPolytope(hull.vertices), 1)):
            problem = DifferentialInclusion(lambda t, x, U=U: x @ matrix.T.to(x) + U, x0, horizon)
            means = epoch_seconds(problem, recipe, epochs, whole_number(repeats, "repeats", 1))
            seconds[solver, is_reduced] = statistics.mean(means), statistics.pstdev(means)
    return Scalability(len(raw.vertices), len(reduced.vertices), seconds)
