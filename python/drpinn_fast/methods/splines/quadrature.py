"""Gauss–Legendre quadrature, ∫ f ≈ Σ w f(x), on the cells of a spline basis and on the boundary.

A cell that the boundary cuts keeps only its points inside, so the rule is of first order there.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.models.basis import Basis
from drpinn_fast.numerics.least_squares import BlockLeastSquares, Blocks
from drpinn_fast.problems.domains import Domain

_ORDERS = {1: 4, 2: 3, 3: 2}  # points in a cell along each axis, by the number of axes
_CUT_RIDGE = 1e-11  # holds the B-splines that reach only a sliver of the domain


class GaussGrid:
    """`inside` and `volumes` have an axis for each of the `ticks`."""

    def __init__(self, basis: Basis, region: Domain, order: int) -> None:
        shares, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(order))
        pairs = zip(basis.knots, basis.widths, strict=True)
        self.ticks = [(k[:-1, None] + w[:, None] * (shares + 1) / 2).flatten() for k, w in pairs]
        self.lengths = [(w[:, None] * weights / 2).flatten() for w in basis.widths]
        self.order, places = order, _crossed(self.ticks)
        self.inside = region.contains(places)
        self.x, self.volumes = places[self.inside], _crossed(self.lengths).prod(-1)[self.inside]

    def spread(self, values: Tensor) -> Tensor:
        """Puts values at the places inside, (N, k), on the whole grid, with zeros outside."""
        whole = values.new_zeros(*self.inside.shape, values.shape[1])
        whole[self.inside] = values
        return whole

    def by_cell(self, whole: Tensor, axis: int) -> Tensor:
        """The sums over each slab of cells along the axis, (cells, k)."""
        cells = len(self.ticks[axis]) // self.order
        return whole.movedim(axis, 0).reshape(cells, -1, whole.shape[-1]).sum(1)


class Sites:
    """Places with their `measures`, grouped by cell and padded to (C, P) for batched products."""

    def __init__(self, basis: Basis, x: Tensor, measures: Tensor) -> None:
        self.x, self.measures = x, measures[:, None]
        first, factors = basis.locate(x, 3)
        self.firsts, group, counts = first.unique(return_inverse=True, return_counts=True)
        rank = torch.empty_like(first)
        before = (counts.cumsum(0) - counts).repeat_interleave(counts)
        rank[group.argsort(stable=True)] = torch.arange(len(x)) - before
        self._shape = len(counts), int(counts.max())
        self._slots = group * self._shape[1] + rank
        self._factors = [self.padded(f) for f in factors]
        self.dofs = self.firsts[:, None] + basis.offsets
        self.values = self.derivative((0,) * len(factors))

    def padded(self, rows: Tensor) -> Tensor:
        whole = rows.new_zeros(self._shape[0] * self._shape[1], *rows.shape[1:])
        return whole.index_copy_(0, self._slots, rows).unflatten(0, self._shape)

    def unpadded(self, whole: Tensor) -> Tensor:
        return whole.flatten(0, 1).index_select(0, self._slots)

    def derivative(self, orders: Sequence[int]) -> Tensor:
        """The derivative of each of a cell's B-splines, by its order on each axis: (C, P, 4ⁿ)."""
        parts = (f[:, :, order] for f, order in zip(self._factors, orders, strict=True))
        return functools.reduce(lambda a, b: (a[..., None] * b[..., None, :]).flatten(2), parts)

    def combined(self, terms: Sequence[tuple[Sequence[int], Tensor]]) -> Tensor:
        """A sum of derivatives with coefficients (N, components), as (C, P, components, 4ⁿ)."""
        total = torch.zeros_like(self.values[:, :, None])
        for orders, coefficient in terms:
            factor = coefficient if len(coefficient) == 1 else self.padded(coefficient)
            total = total.addcmul(factor[..., None], self.derivative(orders)[:, :, None])
        return total


class Quadrature:
    """`interior` has the cells' points. `edge` lies on the boundary, and measures its area."""

    def __init__(self, basis: Basis, region: Domain) -> None:
        self.basis, self.region = basis, region
        self.grid = grid = GaussGrid(basis, region, _ORDERS[len(basis.knots)])
        self.interior = Sites(basis, grid.x, grid.volumes)
        self.edge = Sites(basis, *_boundary(grid, region))
        self.size = (region.upper - region.lower).min().item()
        self.ridge = grid.x.new_zeros(basis.n_basis)
        if not grid.inside.all():
            first, _ = basis.locate(_crossed(grid.ticks)[~grid.inside], 1)
            self.ridge[first.unique()[:, None] + basis.offsets] = _CUT_RIDGE

    @functools.cached_property
    def finer_grid(self) -> GaussGrid:
        """A grid of other and more points, at which nothing is trained."""
        order = self.grid.order + (9 if len(self.basis.knots) == 1 else 1)
        return GaussGrid(self.basis, self.region, order)

    def fit(
        self, inside: Callable[[Tensor], Tensor], on_edge: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The weights, (n_basis, k), that come nearest these functions to (N, k)."""
        parts, sides = [], []
        for sites, function, depth in ((self.interior, inside, 1), (self.edge, on_edge, self.size)):
            root = (depth * sites.measures).sqrt()
            parts.append(Blocks(sites.padded(root) * sites.values, sites.firsts))
            sides.append(sites.padded(root * function(sites.x)))
        system = BlockLeastSquares(self.basis.offsets, self.ridge)
        system.update(parts)
        if not system.factor():
            raise ValueError("the domain's level or its normals are NaN or infinite")
        return system.solve(sides)


def _crossed(ticks: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(list(ticks), indexing="ij"), -1)


def _boundary(grid: GaussGrid, region: Domain) -> tuple[Tensor, Tensor]:
    """Where the grid's lines leave the domain. The axes share the area as the normal's squares."""
    found = []
    for axis, ticks in enumerate(grid.ticks):
        stations = torch.cat([region.lower[axis, None], ticks, region.upper[axis, None]])
        places, across = (
            _crossed([*own[:axis], along, *own[axis + 1 :]]).movedim(axis, -2)
            for own, along in ((grid.ticks, stations), (grid.lengths, torch.ones_like(stations)))
        )
        inside = torch.nn.functional.pad(grid.inside.movedim(axis, -1), (1, 1))
        for near, far in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
            leaves = inside[..., near] & ~inside[..., far]
            inner, x = places[..., near, :][leaves], places[..., far, :][leaves]
            # A side of the box is met exactly, so that users can compare x with it.
            is_cut = region.level(x)[:, 0] > 1 + 1e-12
            if is_cut.any():
                x[is_cut] = region.crossing(inner[is_cut], x[is_cut])
            sections = across[..., near, :][leaves].prod(-1)
            found.append((x, sections * region.normals(x)[:, axis].abs()))
    x, areas = (torch.cat(part) for part in zip(*found, strict=True))
    return x, areas
