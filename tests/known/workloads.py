"""Matching, dense programmes and the Maros–Mészáros set, as layers."""

import os
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.io import loadmat
from torch import Tensor

from known import programs
from known.layers import Layer, Pattern


def _normal(dice: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(dice.normal(size=shape))


def _onto_unit_sums(program: programs.Program, points: int, seed: int) -> Layer:
    x = _normal(np.random.default_rng(seed), points, len(program.lower))
    E, e, _, _, lower, upper = program
    return Layer.projection(x, E=Pattern.of(E), e=e, lower=lower, upper=upper)


def doubly_stochastic(size: int, points: int, seed: int = 0) -> Layer:
    """One of the equalities follows from the others, as users write them."""
    return _onto_unit_sums(programs.doubly_stochastic(size), points, seed)


def assignment(size: int, points: int, seed: int = 0) -> Layer:
    """A linear programme whose answer is a permutation, and so a degenerate vertex."""
    return doubly_stochastic(size, points, seed)._replace(Q=None, projects=False)


def sudoku(points: int, block: int = 3, seed: int = 0) -> Layer:
    return _onto_unit_sums(programs.sudoku(block), points, seed)


def random_dense(dim: int, points: int, seed: int = 0) -> Layer:
    """A definite Q and `dim` rows for each point. About half of the rows end tight."""
    dice = np.random.default_rng(seed)
    root, G = (_normal(dice, points, dim, dim) / dim**0.5 for _ in range(2))
    Q = root @ root.mT + 0.1 * torch.eye(dim, dtype=torch.float64)
    inside, room = _normal(dice, points, dim, 1), _normal(dice, points, dim).abs()
    p = 3 * _normal(dice, points, dim)
    return Layer(p, (Q + Q.mT) / 2, G=G, high=(G @ inside)[..., 0] + room)


def dc3(dim: int, points: int) -> Layer:
    """The programme that DC3 learns to solve, where only the equalities' right side varies."""
    q, p, (E, e, G, h, _, _) = programs.dc3(dim, points)
    return Layer(p.repeat(points, 1), q.diag(), E, e, G, high=h)


def safety_filter(dim: int, points: int, feasible: bool = True, seed: int = 0) -> Layer:
    """Six rows for each point, and a box. Where it is not feasible, two of the rows conflict."""
    dice, one = np.random.default_rng(seed), torch.ones(dim, dtype=torch.float64)
    G, high = _normal(dice, points, 6, dim), _normal(dice, points, 6).abs()
    if not feasible:
        G[:, 1], high[:, 1] = -G[:, 0], -high[:, 0] - 0.5
    return Layer.projection(2 * _normal(dice, points, dim), G=G, high=high, lower=-one, upper=one)


def public_files(variable: str) -> list[Path]:
    """The .mat files in the folder that an environment variable names, if it is set."""
    return sorted(Path(folder).glob("*.mat")) if (folder := os.environ.get(variable)) else []


def maros_files() -> list[Path]:
    return public_files("MAROS_MESZAROS")


def maros(file: Path) -> Layer:
    """A batch of one, without the cost's constant."""
    data = loadmat(file)
    p, low, high = (torch.from_numpy(data[name].astype(float).ravel()) for name in "qlu")
    # Infinity is 1e20, which some files hold rounded down.
    low[low < -9e19], high[high > 9e19] = -torch.inf, torch.inf
    rows = len(low) - len(p)  # the rest are the bounds
    layer = Layer(p[None], Pattern.of(data["P"]), lower=low[rows:], upper=high[rows:])
    A, low, high = sparse.csr_matrix(data["A"])[:rows], low[:rows], high[:rows]
    if (equal := low == high).any():
        layer = layer._replace(E=Pattern.of(A[equal.numpy()]), e=low[equal])
    if (rest := ~equal).any():
        layer = layer._replace(G=Pattern.of(A[rest.numpy()]), low=low[rest], high=high[rest])
    return layer
