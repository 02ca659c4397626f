"""Constraint sets that the tests and the benchmark share, and their optimality conditions."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

import drpinn_fast as dr


class Program(NamedTuple):
    """E y = e, G y <= h and lower <= y <= upper. Any part may be absent, or differ by point."""

    E: Tensor | None = None
    e: Tensor | None = None
    G: Tensor | None = None
    h: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None

    def build(self) -> dr.ConvexSet:
        kinds = dr.Affine, dr.Polyhedron, dr.Box
        pairs = zip(kinds, self[::2], self[1::2], strict=True)
        return dr.Intersection(*[kind(a, b) for kind, a, b in pairs if a is not None])

    def at(self, point: int | slice) -> "Program":
        own = zip(self, (2, 1, 2, 1, 1, 1), strict=True)
        return Program(*[t if t is None or t.ndim == axes else t[point] for t, axes in own])

    def as_rows(self) -> "Program":
        """One set, as inequalities alone."""
        rows = [] if self.G is None else [(self.G, self.h)]
        if self.E is not None:
            rows += [(self.E, self.e), (-self.E, -self.e)]
        if self.lower is not None:
            eye = torch.eye(len(self.lower), dtype=self.lower.dtype)
            rows += [(eye, self.upper), (-eye, -self.lower)]
        G, h = (torch.cat(part) for part in zip(*rows, strict=True))
        return Program(G=G[h < torch.inf], h=h[h < torch.inf])


def kkt_error(
    program: Program, x: Tensor, y: Tensor, metric: Tensor | None = None, tight: float = 1e-10
) -> float:
    """The larger of y's violation and of what its tight rows leave of Q (x - y), relatively."""
    rows = program.as_rows()
    G, h, x, y = (t.detach().double().numpy() for t in (rows.G, rows.h, x, y))
    Q = np.eye(len(x)) if metric is None else metric.double().numpy()
    lengths = np.linalg.norm(G, axis=1).clip(min=1e-300)
    G, h = G / lengths[:, None], h / lengths
    size = max(np.linalg.norm(y), 1e-3 * np.linalg.norm(x), 1e-300)
    excess = (G @ y - h) / size
    normals = np.vstack([G[excess > -tight], 0 * x])
    left = nnls(normals.T, Q @ (x - y), maxiter=100 * len(normals))[1]
    return max(excess.max(), left / np.linalg.norm(Q, 2) / max(size, np.linalg.norm(x)))


def dc3(dim: int = 100, problems: int = 10_000) -> tuple[Tensor, Tensor, Program]:
    """The q and p of ½ y'diag(q)y + p'y, and the sets, as Donti, Rolnick and Kolter draw them."""
    dice, rows = np.random.RandomState(17), dim // 2
    q, p, E = dice.random(dim), dice.random(dim), dice.normal(size=(rows, dim))
    e, G = dice.uniform(-1, 1, (problems, rows)), dice.normal(size=(rows, dim))
    h = np.abs(G @ np.linalg.pinv(E)).sum(1)
    q, p, *parts = (torch.from_numpy(part) for part in (q, p, E, e, G, h))
    return q, p, Program(*parts)


def unit_sums(families: list[Tensor], dim: int) -> Program:
    """Non-negative entries that sum to 1 over each row of indices."""
    members = torch.cat(families)
    E = torch.zeros(len(members), dim, dtype=torch.float64).scatter_(1, members, 1.0)
    zero = E.new_zeros(dim)
    return Program(E, E.new_ones(len(E)), lower=zero, upper=zero + torch.inf)


def doubly_stochastic(size: int) -> Program:
    cells = torch.arange(size**2).view(size, size)
    return unit_sums([cells, cells.T], size**2)


def sudoku(block: int = 3) -> Program:
    n = block**2
    cube = torch.arange(n**3).view(n, n, n)
    blocks = cube.view(block, block, block, block, n).permute(0, 2, 4, 1, 3)
    views = [cube, cube.transpose(0, 2), cube.transpose(1, 2), blocks]
    return unit_sums([view.reshape(-1, n) for view in views], n**3)
