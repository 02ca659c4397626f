"""The domain of a PDE, and the bounded convex sets that serve as one."""

import functools

import numpy as np
import torch
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from drpinn_fast.problems.calling import gradient_of
from drpinn_fast.sets import Ball, Box, ConvexSet, Ellipse, Ellipsoid
from drpinn_fast.sets.interface import frame_of, unshifted, vertices_of
from drpinn_fast.sets.polytopes import Hull

_FLAT = "domain must have an interior, but it is flat"
MOST_GRIDDED = 3  # dimensions in which a grid is affordable
MOST_DIMENSIONS = 256  # a pass through the network takes a channel for each


class Domain:
    """`lower` and `upper` bound it, and `center` lies inside."""

    is_box = False  # it fills its bounding box
    is_convex = True  # and has a `bubble` and a `center`
    has_boundary = True  # if not, the box only bounds what matters
    outside = "x must lie in the domain"
    lower: Tensor
    upper: Tensor
    center: Tensor

    def level(self, x: Tensor) -> Tensor:
        """It is (N, 1), under 1 inside and 1 on the boundary; if convex, linear along each ray."""
        raise NotImplementedError

    def bubble(self, x: Tensor) -> Tensor:
        """It is (N, 1), smooth and positive inside, and zero on the boundary."""
        raise NotImplementedError

    def normals(self, x: Tensor) -> Tensor:
        """The outward unit normals at places on the boundary."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.nn.functional.normalize(gradient_of(self.level(x), x), eps=1e-300)

    def importance(self, x: Tensor) -> Tensor:
        """Says how much an error at each place counts, as (N, 1) numbers up to 1."""
        return torch.ones_like(x[:, :1])

    def places_at(self, times: Tensor, generator: torch.Generator) -> Tensor:
        """Draws places that matter at these times, (N, 1)."""
        return self.sample(len(times), generator)

    def crossing(self, inside: Tensor, outside: Tensor) -> Tensor:
        """Where the boundary cuts each of these segments."""
        for _ in range(44):
            middle = (inside + outside) / 2
            is_inside = self.level(middle) <= 1
            inside, outside = middle.where(is_inside, inside), outside.where(is_inside, middle)
        return inside

    def contains(self, x: Tensor) -> Tensor:
        return self.level(x)[..., 0] < 1

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws uniform float64 points inside."""
        found: list[Tensor] = []
        while sum(map(len, found)) < count:
            unit = torch.rand(count, len(self.lower), dtype=torch.float64, generator=generator)
            found.append(self._spread(unit))
        return torch.cat(found)[:count]

    def cover(self, count: int) -> Tensor:
        """Returns Sobol points inside, which are always the same."""
        engine = torch.quasirandom.SobolEngine(len(self.lower), scramble=True, seed=0)
        found: list[Tensor] = []
        while sum(map(len, found)) < count:
            found.append(self._spread(engine.draw(count, dtype=torch.float64)))
        return torch.cat(found)[:count]

    def _spread(self, unit: Tensor) -> Tensor:
        x = self.lower + unit * (self.upper - self.lower)
        return x if self.is_box else x[self.contains(x)]

    def sample_boundary(self, count: int, generator: torch.Generator) -> Tensor:
        x = self.sample(count, generator)
        return self.center + (x - self.center) / self.level(x)


class Boxed(Domain):
    is_box = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper, self.center = lower, upper, (lower + upper) / 2

    def level(self, x: Tensor) -> Tensor:
        lower, upper = self.lower.to(x), self.upper.to(x)  # on a side it is exactly 1
        return 1 - 2 * ((x - lower).minimum(upper - x) / (upper - lower)).amin(-1, keepdim=True)

    def bubble(self, x: Tensor) -> Tensor:
        return _product((x - self.lower.to(x)) * (self.upper.to(x) - x))


class _Rounded(Domain):
    def __init__(self, lower: Tensor, upper: Tensor, frame: Tensor) -> None:
        if torch.linalg.matrix_rank(frame) < len(frame):
            raise ValueError(_FLAT)
        self.lower, self.upper, self.center = lower, upper, (lower + upper) / 2
        self.frame, self.inverse = frame, torch.linalg.inv(frame)

    def _local(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x)) @ self.inverse.T.to(x)

    def _spread(self, unit: Tensor) -> Tensor:
        local = 2 * unit - 1
        if len(self.frame) > MOST_GRIDDED:  # where the ball fills next to none of its box
            normal = torch.special.ndtri(unit.clamp(1e-15, 1 - 1e-15))
            dim, squares = normal.new_tensor(len(self.frame)), normal.square().sum(-1, True)
            radius = torch.special.gammainc(dim / 2, squares / 2) ** (1 / dim)
            local = normal * squares.rsqrt() * radius
        return self.center + local[local.norm(dim=-1) < 1] @ self.frame.T

    def level(self, x: Tensor) -> Tensor:
        return self._local(x).norm(dim=-1, keepdim=True)

    def bubble(self, x: Tensor) -> Tensor:
        return 1 - self._local(x).square().sum(-1, keepdim=True)


class _Faceted(Domain):
    def __init__(self, lower: Tensor, upper: Tensor, vertices: Tensor) -> None:
        try:
            hull = ConvexHull(vertices.numpy())
        except QhullError:
            raise ValueError(_FLAT) from None
        self.lower, self.upper, self.center = lower, upper, vertices[hull.vertices].mean(0)
        # Qhull cuts a facet into simplices that all carry its equation.
        normals, offsets = torch.from_numpy(np.unique(hull.equations, axis=0)).split(len(lower), 1)
        self._facets = normals / -(normals @ self.center[:, None] + offsets)

    def _levels(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x)) @ self._facets.T.to(x)

    def level(self, x: Tensor) -> Tensor:
        return self._levels(x).amax(-1, keepdim=True)

    def bubble(self, x: Tensor) -> Tensor:
        gaps = 1 - self._levels(x)
        if len(self._facets) <= 2 * x.shape[-1] + 2:
            return _product(gaps)
        # A product of many gaps would be flat at the boundary, where the solution is not.
        return len(self._facets) / (1 / gaps.clamp(min=1e-12)).sum(-1, keepdim=True)


def _product(factors: Tensor) -> Tensor:
    # `prod` differentiates by dividing, which is slow and inexact near the boundary.
    return functools.reduce(torch.mul, factors.split(1, -1))


def check_dimension(dim: int) -> None:
    if dim > MOST_DIMENSIONS:
        raise ValueError(f"domain must have at most {MOST_DIMENSIONS} dimensions, got {dim}")


def as_domain(shape: ConvexSet | Domain) -> Domain:
    if isinstance(shape, Domain):
        return shape
    core = unshifted(shape)
    if not isinstance(core, Box | Ball | Ellipsoid | Ellipse | Hull):
        raise TypeError(
            f"domain must be a Box, Ball, Ellipsoid, Polytope, Region or WholeSpace, got {shape!r}"
        )
    dim = 1 if shape.dim is None and isinstance(core, Box) else shape.dim
    if dim is None:
        raise ValueError("domain has no dimension of its own; give one, as in Ball(1.0, [0, 0])")
    check_dimension(dim)
    if dim > MOST_GRIDDED and isinstance(core, Hull):
        raise ValueError("in over three dimensions, write a Polytope domain as a Region")
    axes = torch.eye(dim, dtype=torch.float64)
    if shape.project(axes[0]).ndim != 1:
        raise ValueError("domain must be one set, not a batch of them")
    try:
        lower, upper = (shape.support_point(s * axes).diagonal().detach() for s in (-1, 1))
    except ValueError:
        raise ValueError("domain must be bounded") from None
    if (lower >= upper).any():
        raise ValueError(_FLAT)
    if isinstance(core, Box) or dim == 1:
        return Boxed(lower, upper)
    if (vertices := vertices_of(shape, lower)) is not None:
        return _Faceted(lower, upper, (vertices + (lower - vertices.amin(0))).detach())
    frame = frame_of(shape, lower)
    assert frame is not None
    return _Rounded(lower, upper, frame.detach())
