"""Projections rebuilt in plain torch from the face or multiplier that the native search found.

Near x these formulas are the projection, so torch's own rules give every derivative of it in every
mode. Their values are never used. Everything here is float64 and free of data-dependent branches.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faces import NEWTON_STEPS, apply, combination, dot, rows_of
from drpinn_fast.ops.launch import Found, Parameters
from drpinn_fast.ops.rebuild_intersection import intersection
from drpinn_fast.ops.straight_through import with_value


def guarding_unanswered(formula: Callable[[Tensor], Tensor], x: Tensor, answer: Tensor) -> Tensor:
    """A row without an answer adds nothing to any derivative, but a bad point's own are NaN."""
    answered = answer.isfinite().all(-1, keepdim=True)
    is_sound = answered | x.isfinite().all(-1, keepdim=True)
    x = torch.where(answered & x.isinf(), 0.0, x)  # a mask, which no face of the answer reads
    y = torch.where(answered, formula(torch.where(answered, x, 0.0)), 0.0)
    return y + torch.where(is_sound, 0.0, x) * torch.where(is_sound, 0.0, math.nan)


def rebuild(
    kind: kinds.Kind,
    distance: bool,
    value: Tensor,
    found: Found,
    x: Tensor,
    parameters: Parameters,
    order: int | None,
) -> Tensor:
    """`value`, the native projection or squared distance, made differentiable."""
    x, vector = x.double(), found.vector.double()
    found = found._replace(vector=x.detach() - vector if distance else vector)
    doubles = [None if p is None else p.double() for p in parameters]
    formula = _FORMULAS.get(kind) or partial(intersection, kind, value.dtype, order)
    y = guarding_unanswered(lambda safe: formula(safe, found, *doubles), x, vector)
    if distance:
        # Only the change of the square is formed, since the square itself may overflow.
        answered = vector.isfinite()
        change = with_value(vector.new_zeros(()), torch.where(answered, x, 0.0) - y)
        y = (2 * change * torch.where(answered, vector, 0.0) + change.square()).sum(-1)
    return with_value(value.double(), y).to(value.dtype)


def _on_corral(x: Tensor, face: Tensor, vertices: Tensor) -> tuple[Tensor, Tensor]:
    corral = rows_of(vertices, face)
    base = corral[..., 0, :]
    edges = corral[..., 1:, :] - corral[..., :1, :]
    step, weights = combination(edges, face[..., 1:] >= 0, x - base)
    return base + step, torch.cat([1 - weights.sum(-1, keepdim=True), weights], -1)


def corral_weights(x: Tensor, face: Tensor, vertices: Tensor) -> Tensor:
    """The weights of the projection on the vertices of its face."""
    return _on_corral(x, face, vertices)[1]


def _polytope(x: Tensor, found: Found, vertices: Tensor) -> Tensor:
    size = (found.face >= 0).sum(-1, keepdim=True)
    inside = (size == 0) | (size > x.shape[-1])
    return torch.where(inside, x, _on_corral(x, found.face, vertices)[0])


def _zonotope(
    x: Tensor, found: Found, matrix: Tensor, lower: Tensor, upper: Tensor, tilt: Tensor | None
) -> Tensor:
    u = found.dual
    slope = apply(matrix.mT, x - found.vector) + (0.0 if tilt is None else tilt)
    on_upper = (u == upper) & ((u != lower) | (slope > 0))
    # Free entries may follow their bounds too: the step along their columns takes that back.
    base = apply(matrix, torch.where(on_upper, upper, torch.where(u == lower, lower, u)))
    columns = rows_of(matrix.mT, found.face)
    bias = 0.0 if tilt is None else rows_of(tilt[..., None], found.face)[..., 0]
    return base + combination(columns, found.face >= 0, x - base, bias)[0]


def _ellipsoid(
    x: Tensor, found: Found, semi_axes: Tensor, rotation: Tensor | None, center: Tensor | None
) -> Tensor:
    longest = semi_axes.detach().amax(-1, keepdim=True)
    size = torch.where(longest > 1e-300, longest, 1.0)
    solid = semi_axes / size > 1e-140  # as in kernels/ellipsoid.hpp
    axes = torch.where(solid, semi_axes / size, 0.0)
    squares = torch.where(solid, axes.square(), 1.0)
    offset = (x if center is None else x - center) / size
    pull = axes * (offset if rotation is None else apply(rotation.mT, offset))
    mu = found.dual
    active = mu > 0
    active_pull, active_squares = torch.where(active, pull, 1.0), torch.where(active, squares, 1.0)
    for _ in range(NEWTON_STEPS):
        inverse = 1 / (active_squares + mu)
        terms = (active_pull * inverse).square()
        level = terms.sum(-1, keepdim=True)
        step = level * (level.sqrt() - 1) / dot(terms, inverse)
        mu = with_value(found.dual, mu + torch.where(active, step, 0.0))
    y = size * axes * pull / (squares + mu)
    y = y if rotation is None else apply(rotation, y)
    return torch.where(
        ~active & solid.all(-1, keepdim=True), x, y if center is None else y + center
    )


def _simplex(x: Tensor, found: Found, total: Tensor) -> Tensor:
    signs = found.face.to(x.dtype)
    count = dot(signs, signs)
    threshold = (dot(signs, x) - total) / count.clamp(min=1)
    return torch.where(count == 0, x, signs * (signs * x - threshold))


def _box(x: Tensor, found: Found, lower: Tensor, upper: Tensor) -> Tensor:
    return torch.where(x > upper, upper, torch.where((x < lower) | (lower == upper), lower, x))


def _direction(v: Tensor, norm: Tensor, needed: Tensor) -> Tensor:
    """v / |v| where it is needed and exists, else zero. Dividing first avoids overflow."""
    exists = needed & (norm > 0)
    unit = torch.where(exists, v / torch.where(exists, norm, 1.0), 1.0)
    return torch.where(exists, unit * dot(unit, unit).rsqrt(), 0.0)


def _ball(x: Tensor, found: Found, radius: Tensor, center: Tensor | None) -> Tensor:
    outside = (found.dual > radius) | (radius == 0)
    y = radius * _direction(x if center is None else x - center, found.dual, outside)
    return torch.where(outside, y if center is None else y + center, x)


def _cone(x: Tensor, found: Found) -> Tensor:
    head, tail, norm = x[..., :1], x[..., 1:], found.dual
    beside = norm > head.abs()
    outward = _direction(tail, norm, beside)
    height = torch.where(beside, (head + dot(tail, outward)) / 2, 0.0)
    return torch.where(norm <= head, x, torch.cat([height, height * outward], -1))


_FORMULAS: dict[kinds.Kind, Callable[..., Tensor]] = {
    kinds.POLYTOPE: _polytope,
    kinds.ELLIPSOID: _ellipsoid,
    kinds.ZONOTOPE: _zonotope,
    kinds.SIMPLEX: _simplex,
    kinds.L1_BALL: _simplex,
    kinds.BOX: _box,
    kinds.BALL: _ball,
    kinds.CONE: _cone,
}
