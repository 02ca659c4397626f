"""Kuhn's triangulation of a Cartesian grid, cut where it crosses the boundary of a domain.

The spacing is uniform, with no local refinement.
"""

import functools
import itertools
import math

import scipy.spatial
import torch
from torch import Tensor

from drpinn_fast.problems.domains import Domain

_CLEARANCE = 1e-9  # a node whose level is this near 1 is on the boundary
_LEAST_CUT = 1e-3  # of an edge; a node that is nearer the boundary than that counts as on it
_SAMPLES = 64
_NEIGHBOURS = {1: 2, 2: 12, 3: 32}  # simplices among which a place is looked for


class Mesh:
    """It has `cells` along each axis of the domain's box, and nodes in order along the first.

    `gradients`, (simplices, n + 1, n), are those of each simplex's linear hat functions.
    """

    def __init__(self, region: Domain, cells: int) -> None:
        self.region, self.cells, dim = region, cells, len(region.lower)
        ends = zip(region.lower.tolist(), region.upper.tolist(), strict=True)
        ticks = [torch.linspace(*pair, cells + 1, dtype=torch.float64) for pair in ends]
        nodes = torch.cartesian_prod(*ticks).view(-1, dim)
        self._strides = (cells + 1) ** torch.arange(dim).flip(0)
        corners = torch.cartesian_prod(*[torch.arange(cells)] * dim).view(-1, dim) @ self._strides
        orders = itertools.permutations(self._strides.tolist())
        walks = [[0, *itertools.accumulate(order)] for order in orders]
        simplices = (corners[:, None, None] + torch.tensor(walks)).flatten(0, 1)
        nodes, simplices, on_edge = _cut(region, nodes, simplices)
        used = simplices.flatten().bincount().nonzero()[:, 0]
        used = used[nodes[used, 0].argsort(stable=True)]
        self._number = torch.full((len(nodes),), -1).index_copy_(0, used, torch.arange(len(used)))
        self.nodes, self.simplices = nodes[used], self._number[simplices]
        self.facets = _facets(self.simplices, on_edge[used])
        vertices = self.nodes[self.simplices]
        edges, self.centroids = vertices[:, 1:] - vertices[:, :1], vertices.mean(1)
        self.volumes, others = edges.det().abs() / math.factorial(dim), edges.inverse().mT
        self.gradients = torch.cat([-others.sum(1, keepdim=True), others], 1)
        shares = (self.volumes / (dim + 1)).repeat_interleave(dim + 1)
        self.masses = self.simplices.flatten().bincount(shares)[:, None]

    def facet_points(self) -> tuple[Tensor, Tensor]:
        """Returns a place in each facet beside each node, (facets, n, n), and their areas."""
        vertices, dim = self.nodes[self.facets], self.nodes.shape[1]
        edges = vertices[:, 1:] - vertices[:, :1]
        areas = (edges @ edges.mT).det().clamp(min=0).sqrt() / math.factorial(dim)
        # By differences, so that a place on a side of the box keeps that coordinate exactly.
        return vertices + (vertices[:, None] - vertices[:, :, None]).mean(2) / 2, areas

    def variation(self, values: Tensor) -> Tensor:
        """Estimates how much values at the nodes change across each node's cell."""
        corners, own = self.simplices.flatten(), values[self.simplices]
        ranges = (own.amax(1) - own.amin(1)).repeat_interleave(own.shape[1], 0)
        return torch.zeros_like(values).index_add_(0, corners, ranges) / corners.bincount()[:, None]

    def stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns nodes and weights, (N, 4ⁿ), that interpolate: by cubics, or at a cut linearly."""
        region, dim = self.region, x.shape[1]
        position = (x - region.lower) / (region.upper - region.lower) * self.cells
        first = (position.detach().floor() - 1).clamp(0, self.cells - 3)
        flat, weights = (first.long() @ self._strides)[:, None], torch.ones_like(x[:, :1])
        for stride, own in zip(self._strides, (position - first).unbind(1), strict=True):
            cubics = [math.prod((own - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
            weights = (weights[..., None] * torch.stack(cubics, 1)[:, None]).flatten(1)  # type: ignore[arg-type]
            flat = (flat[..., None] + stride * torch.arange(4)).flatten(1)
        nodes = self._number[flat]
        if (is_cut := (nodes < 0).any(1)).any():
            linear, padding = self._linear(x[is_cut]), (0, 4**dim - dim - 1)
            nodes[is_cut], weights[is_cut] = (torch.nn.functional.pad(v, padding) for v in linear)
        return nodes, weights

    @functools.cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self._scaled(self.centroids))

    def _scaled(self, x: Tensor) -> Tensor:
        return x.detach() / (self.region.upper - self.region.lower)

    def _linear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        count = min(_NEIGHBOURS[x.shape[1]], len(self.centroids))
        near = torch.from_numpy(self._tree.query(self._scaled(x), range(1, count + 1))[1])
        offsets = (x[:, None] - self.centroids[near])[:, :, None]
        shares = 1 / (x.shape[1] + 1) + (self.gradients[near] * offsets).sum(-1)
        best = torch.arange(len(x)), shares.amin(-1).argmax(1)
        weights = shares[best].clamp(min=0)
        return self.simplices[near[best]], weights / weights.sum(1, keepdim=True)


def _cut(region: Domain, nodes: Tensor, simplices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Splits edges at the boundary in one global order, so that neighbours agree on their faces.

    Returns the nodes, the simplices inside, and which nodes are on the boundary.
    """
    level, count = region.level(nodes)[:, 0], len(nodes)
    outside, on_edge = level > 1 + _CLEARANCE, level >= 1 - _CLEARANCE
    strays = outside[simplices]
    mixed, kept = simplices[strays.any(1) & ~strays.all(1)], [simplices[~strays.any(1)]]
    pairs = torch.tensor(list(itertools.permutations(range(simplices.shape[1]), 2)))
    if len(mixed):
        edges = mixed[:, pairs].flatten(0, 1)
        edges = edges[~outside[edges[:, 0]] & outside[edges[:, 1]]]
        keys = (edges[:, 0] * count + edges[:, 1]).unique()
        inner, outer = nodes[keys // count], nodes[keys % count]
        crossings = region.crossing(inner, outer)
        is_cut = (crossings - inner).norm(dim=1) > _LEAST_CUT * (outer - inner).norm(dim=1)
        on_edge[keys[~is_cut] // count] = True
        keys, added = torch.cat([keys[is_cut], keys.new_tensor([count**2])]), is_cut[is_cut]
        nodes = torch.cat([nodes, crossings[is_cut]])
        on_edge, outside = torch.cat([on_edge, added]), torch.cat([outside, ~added])
    while len(mixed):
        edges = mixed[:, pairs]
        own = edges[..., 0] * count + edges[..., 1]
        places = torch.searchsorted(keys, own.clamp(max=count**2))
        is_listed = (keys[places] == own) & (edges < count).all(-1)
        place, which = places.where(is_listed, len(keys)).min(1)
        splits = place < len(keys)
        kept.append(mixed[~splits & ~outside[mixed].any(1)])
        middle, ends = count + place[splits, None], pairs[which[splits]]
        mixed = torch.cat([mixed[splits].scatter(1, end, middle) for end in ends.split(1, 1)])
    simplices = torch.cat(kept)
    is_kept = ~on_edge[simplices].all(1)
    is_kept[~is_kept.clone()] = region.contains(nodes[simplices[~is_kept]].mean(1))
    return nodes, simplices[is_kept], on_edge


def _facets(simplices: Tensor, on_edge: Tensor) -> Tensor:
    """Returns the faces that belong to one simplex alone."""
    dim = simplices.shape[1] - 1
    near = simplices[on_edge[simplices].sum(1) >= dim]
    faces = near[:, torch.combinations(torch.arange(dim + 1), dim)].flatten(0, 1)
    faces, counts = faces[on_edge[faces].all(1)].sort(1).values.unique(dim=0, return_counts=True)
    return faces[counts == 1]


class Samples:
    """Data are taken at `places`: a node's own, or many in its cell if they jump there."""

    def __init__(self, mesh: Mesh, nodes: Tensor, is_rough: Tensor) -> None:
        region, self._count, self.places, self._owners = mesh.region, len(nodes), nodes, None
        if not is_rough.any():
            return
        half = torch.quasirandom.SobolEngine(nodes.shape[1]).draw(_SAMPLES // 2, dtype=nodes.dtype)
        shifts = (half + 0.5 / _SAMPLES - 0.5) * (region.upper - region.lower) / mesh.cells
        near = (nodes[is_rough, None] + torch.cat([shifts, -shifts])).flatten(0, 1)
        owners, inside = is_rough.nonzero().repeat_interleave(_SAMPLES), region.contains(near)
        self.places = torch.cat([nodes, near[inside]])
        self._owners = torch.cat([torch.arange(len(nodes)), owners[inside]])
        self._shares = 1 / self._owners.bincount().double()

    def spread(self, at_nodes: Tensor) -> Tensor:
        return at_nodes if self._owners is None else at_nodes[self._owners]

    def mean(self, values: Tensor) -> Tensor:
        if self._owners is None:
            return values
        total = values.new_zeros(self._count, *values.shape[1:]).index_add_(0, self._owners, values)
        return total * self._shares.view(-1, *[1] * (values.ndim - 1))
