"""Tensor products of cubic B-splines, u(x) = Σ w B(x₁) ⋯ B(xₙ), on the knots of each axis of a box.

A knot runs across the whole box, so there is no local refinement.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

SUPPORT = 4  # B-splines that are not zero in a cell, along each axis


class Basis:
    """B-splines are numbered with the longest axis slowest, which keeps a Gram matrix's band thin.

    The B-splines of a cell are its first one plus `offsets`.
    """

    def __init__(self, knots: Sequence[Tensor]) -> None:
        self.knots, self.widths = list(knots), [k.diff() for k in knots]
        self.shape = [len(k) + SUPPORT - 2 for k in knots]
        self.n_basis, self.strides = 1, [0] * len(knots)
        for axis in sorted(range(len(knots)), key=self.shape.__getitem__):
            self.strides[axis], self.n_basis = self.n_basis, self.n_basis * self.shape[axis]
        steps = [stride * torch.arange(SUPPORT) for stride in self.strides]
        self.offsets = functools.reduce(lambda a, b: (a[:, None] + b).flatten(), steps)
        self._tables = [_polynomials(k.numpy()) for k in knots]

    def cells(self, axis: int, x: Tensor) -> Tensor:
        return torch.bucketize(x.detach().contiguous(), self.knots[axis][1:-1], right=True)

    def factors(self, axis: int, x: Tensor, cells: Tensor, orders: int) -> Tensor:
        """The values and first derivatives of the B-splines in these cells, (..., orders, 4)."""
        width, rows = self.widths[axis][cells][..., None], []
        # A place that rounding has put outside must not be many fine cells away.
        share = ((x - self.knots[axis][cells])[..., None] / width).clamp(-1, 2)
        terms = list(self._tables[axis][cells].unbind(-2))
        for _ in range(orders):
            rows.append(functools.reduce(lambda total, term: total * share + term, terms[::-1]))
            terms = [power * term / width for power, term in enumerate(terms)][1:]
        return torch.stack(rows, -2)

    def locate(self, x: Tensor, orders: int) -> tuple[Tensor, list[Tensor]]:
        """The first B-spline at each place, and the factors along each axis."""
        first, factors = torch.zeros((), dtype=torch.long), []
        for axis, column in enumerate(x.unbind(-1)):
            cells = self.cells(axis, column)
            first = first + self.strides[axis] * cells
            factors.append(self.factors(axis, column, cells, orders))
        return first, factors

    def as_grid(self, weights: Tensor) -> Tensor:
        """Views (n_basis, k) as (*shape, k)."""
        columns = weights.shape[1]
        strides = [stride * columns for stride in self.strides]
        return weights.contiguous().as_strided([*self.shape, columns], [*strides, 1])


def contracted(local: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Takes the weights of each place's B-splines, (N, 4ⁿ, k), to (N, orders, ..., orders, k)."""
    count, columns = local.shape[0], local.shape[-1]
    for axis, factor in enumerate(factors):
        before = math.prod(f.shape[1] for f in factors[:axis])
        rest = SUPPORT ** (len(factors) - 1 - axis) * columns
        slices = local.reshape(count, before, 1, SUPPORT, rest).unbind(3)
        terms = (
            part * f[:, None, :, None] for part, f in zip(slices, factor.unbind(2), strict=True)
        )
        local = functools.reduce(torch.add, terms)
    return local.reshape(count, *[f.shape[1] for f in factors], columns)


def _polynomials(knots: np.ndarray) -> Tensor:
    """The coefficients, (cells, powers, B-splines), in the share of the way through each cell."""
    cells, degree = len(knots) - 1, SUPPORT - 1
    # Every fourth B-spline shares a column, since no cell has two of them.
    combs = BSpline(
        np.pad(knots, degree, "edge"), np.eye(SUPPORT)[np.arange(cells + degree) % SUPPORT], degree
    )
    terms = [
        combs(knots[:-1], k) * np.diff(knots)[:, None] ** k / math.factorial(k)
        for k in range(SUPPORT)
    ]
    columns = (np.arange(cells)[:, None, None] + np.arange(SUPPORT)) % SUPPORT
    return torch.from_numpy(np.take_along_axis(np.stack(terms, 1), columns, 2))
