"""Finite differences on the nodes of a Cartesian grid that lie in a convex domain."""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from drpinn_fast.problems.domains import Domain

_CLEARANCE = 1e-6  # a node nearer the boundary than this, relatively, counts as on it
_BISECTIONS = 44
_LINEAR_TOLERANCE = 1e-4  # of a Newton update, which is itself a small correction


class Grid:
    """`cells` along each axis of the domain's bounding box.

    -Δu is `stiffness @ u - coupling @ g` for the values g at `crossings`, where the grid's lines
    meet the boundary. The line through a node and its crossing stands in for the missing
    neighbour, which is of second order and keeps the matrix symmetric (Gibou et al., 2002).
    """

    def __init__(self, region: Domain, cells: int) -> None:
        self.region, self.cells, dim = region, cells, len(region.lower)
        self.spacing = (region.upper - region.lower) / cells
        ticks = torch.arange(cells + 1, dtype=torch.float64)
        places = region.lower + self.spacing * torch.cartesian_prod(*[ticks] * dim).view(-1, dim)
        inside = region.level(places)[:, 0] < 1 - _CLEARANCE
        self.nodes, self._strides = places[inside], (cells + 1) ** torch.arange(dim).flip(0)
        number = torch.where(inside, inside.cumsum(0) - 1, -1)
        self._assemble(number, inside.nonzero()[:, 0])
        outside = ~inside.view([cells + 1] * dim).numpy()
        nearest = scipy.ndimage.distance_transform_edt(
            outside, self.spacing.numpy(), return_distances=False, return_indices=True
        )
        self._nearest = number[self._strides @ torch.from_numpy(nearest).view(dim, -1).long()]
        self.bubble = region.bubble(self.nodes)

    def _assemble(self, number: Tensor, flat: Tensor) -> None:
        count, dim = self.nodes.shape
        own, links, cuts, crossings = torch.arange(count), [], [], []
        for axis, side in itertools.product(range(dim), (-1, 1)):
            neighbour = number[flat + side * self._strides[axis]]
            is_cut, weight = neighbour < 0, self.spacing[axis] ** -2
            links.append((weight.expand(count)[~is_cut], own[~is_cut], neighbour[~is_cut]))
            hop = side * self.spacing * torch.eye(dim, dtype=torch.float64)[axis]
            share = self._share_inside(self.nodes[is_cut], hop)
            cuts.append((weight / share[:, 0], own[is_cut]))
            crossings.append(self.nodes[is_cut] + share * hop)
        self.crossings = torch.cat(crossings)
        weights, rows, columns = (torch.cat(part).numpy() for part in zip(*links, strict=True))
        linked = scipy.sparse.csr_array((weights, (rows, columns)), shape=(count, count))
        weights, rows = (torch.cat(part).numpy() for part in zip(*cuts, strict=True))
        entries = weights, (rows, np.arange(len(rows)))
        self.coupling = scipy.sparse.csr_array(entries, shape=(count, len(rows)))
        self.diagonal = linked.sum(1) + self.coupling.sum(1)
        self._linked = linked
        self.stiffness = (scipy.sparse.diags_array(self.diagonal) - linked).tocsr()

    def _share_inside(self, nodes: Tensor, hop: Tensor) -> Tensor:
        share = nodes.new_zeros(len(nodes), 1)
        for power in range(1, _BISECTIONS):
            further = share + 0.5**power
            share = torch.where(self.region.level(nodes + further * hop) <= 1, further, share)
        return share

    def solve(self, shift: Tensor, sides: Tensor) -> Tensor:
        """u for (shift + stiffness) u = sides, all (N, 1), where the shift is positive."""
        diagonal, given = shift[:, 0].numpy() + self.diagonal, sides[:, 0].numpy()
        if len(self.spacing) == 1:
            bands = np.stack([np.full_like(diagonal, -(self.spacing.item() ** -2)), diagonal])
            return torch.from_numpy(scipy.linalg.solveh_banded(bands, given))[:, None]
        # Starting from the diagonal's answer keeps rows that a switch holds from setting the scale.
        start, scale = given / diagonal, diagonal**-0.5
        scaled = scipy.sparse.linalg.LinearOperator(
            self._linked.shape, lambda v: v - scale * (self._linked @ (scale * v)), dtype=float
        )
        left = scale * (self._linked @ start)
        rest, _ = scipy.sparse.linalg.cg(scaled, left, rtol=_LINEAR_TOLERANCE)
        return torch.from_numpy(start + scale * rest)[:, None]

    def stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes around each place and their multilinear weights, both (N, 2ⁿ).

        A corner outside the domain takes the value of the nearest node inside.
        """
        position = (x - self.region.lower) / self.spacing
        cell = position.detach().floor().clamp(0, self.cells - 1)
        fraction, flat = position - cell, cell.long() @ self._strides
        nodes, weights = [], []
        for corner in itertools.product((0, 1), repeat=len(self.spacing)):
            nodes.append(self._nearest[flat + self._strides @ torch.tensor(corner)])
            parts = (f if up else 1 - f for f, up in zip(fraction.unbind(1), corner, strict=True))
            weights.append(math.prod(parts, start=torch.ones_like(flat, dtype=x.dtype)))
        return torch.stack(nodes, 1), torch.stack(weights, 1)
