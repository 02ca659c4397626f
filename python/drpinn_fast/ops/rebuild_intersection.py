"""The derivatives of an intersection, by the chord method on its optimality conditions.

Let F(w) = 0 be those conditions on the answer's face, for w = (y, λ, μ), and K their Jacobian at
the answer. Each step w - K⁻¹F(w) from there makes one more order of derivatives exact, and where F
is linear one step makes them all. K⁻¹ is a native solve, so a point takes memory in d, not in d².
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import kinds, modes
from drpinn_fast.ops.face_solves import face_solver
from drpinn_fast.ops.faces import HIGHEST_ORDER, apply, dot, rows_of
from drpinn_fast.ops.launch import Found
from drpinn_fast.ops.straight_through import with_value

Map = Callable[[Tensor], Tensor]
Blocks = list[tuple[Any, Tensor]]  # matrices and their limits; a bound has no matrix


class _Face:
    """The rows A and limits b that a face lists, as A y - b and as A'λ."""

    def __init__(self, face: Tensor, blocks: Blocks) -> None:
        self.width, self.parts, first = face.shape[-1], [], 0
        for matrix, limits in blocks:
            index, first = face.long() - first, first + limits.shape[-1]
            own = (index >= 0) & (index < limits.shape[-1])
            index = torch.where(own, index, 0)
            limits, size = rows_of(limits[..., None], index)[..., 0], limits.shape[-1]
            if matrix is not None and size > matrix.shape[-1] ** 2:  # The face is the smaller.
                matrix, size = rows_of(matrix, index), self.width
                index = torch.arange(size, device=index.device).expand(index.shape)
            self.parts.append((matrix, limits, index, own, size))

    def excess(self, y: Tensor) -> Tensor:
        total = y.new_zeros(*y.shape[:-1], self.width)
        for matrix, limits, index, own, _ in self.parts:
            values = (y if matrix is None else apply(matrix, y)).gather(-1, index)
            total = torch.where(own, values - limits, total)
        return total

    def add_normals(self, total: Tensor, multipliers: Tensor) -> Tensor:
        for matrix, _, index, own, size in self.parts:
            weights = multipliers.new_zeros(*index.shape[:-1], size)
            weights = weights.scatter_add(-1, index, torch.where(own, multipliers, 0.0))
            total = total + (weights if matrix is None else apply(matrix.mT, weights))
        return total


def _round_part(y: Tensor, axes: Any, rotation: Any, center: Any) -> tuple[Tensor, Tensor]:
    """S (y - c), and half of (y - c)' S (y - c) - ρ², as in kernels/round_part.hpp."""
    if axes is None:
        return y.new_zeros(1), y.new_zeros(*y.shape[:-1], 1)
    radius = torch.where(axes.isfinite(), axes, 0.0).detach().amax(-1, keepdim=True)
    ratios = radius / torch.where(axes.isfinite() & (axes > 0), axes, 1.0)
    weights = torch.where(radius > 0, torch.where(axes.isfinite(), ratios, 0.0).square(), 1.0)
    offset = y if center is None else y - center
    outward = weights * (offset if rotation is None else apply(rotation.mT, offset))
    outward = outward if rotation is None else apply(rotation, outward)
    return outward, (dot(outward, offset) - radius.square()) / 2


def _distances_gradient(y: Tensor, inequalities: Blocks, words: Tensor) -> Tensor:
    """The gradient of half the sum of squared distances to the rows whose bits are set."""
    total, first = torch.zeros_like(y), 0
    for matrix, limits in inequalities:
        rows = torch.arange(first, first := first + limits.shape[-1], device=y.device)
        is_violated = _bits(words, rows.expand(*words.shape[:-1], -1))
        squares = torch.where(is_violated, matrix.square().sum(-1), 1.0)
        excess = torch.where(is_violated, apply(matrix, y) - limits, 0.0)
        total = total + apply(matrix.mT, excess / squares)
    return total


def _bits(words: Tensor, places: Tensor) -> Tensor:
    word, bit = places // kinds.BITS_PER_WORD, places % kinds.BITS_PER_WORD
    return (words.gather(-1, word) >> bit) & 1 == 1


def _chord(
    y: Tensor,
    mu: Tensor,
    gradient: Map,
    excess: Map,
    face: _Face,
    ball: Any,
    solve: Map,
    order: int,
) -> Tensor:
    """y, with derivatives up to `order`; 0 stands for conditions that are linear."""

    def conditions(unknowns: Tensor) -> Tensor:
        y, multipliers, mu = unknowns.split(sizes, -1)
        outward, level = _round_part(y, *ball)
        stationarity = face.add_normals(gradient(y) + mu * outward, multipliers)
        return torch.cat([stationarity, excess(y), level], -1)

    sizes = y.shape[-1], face.width, 1
    multipliers = y.new_zeros(*y.shape[:-1], face.width)
    unknowns = torch.cat([y, multipliers, mu], -1)
    if order > 0:
        with torch.no_grad():
            multipliers = -solve(conditions(unknowns).detach()).split(sizes, -1)[1]
        unknowns = torch.cat([y, multipliers, mu], -1)
    zero = y.new_zeros(())
    for _ in range(max(order, 1)):
        unknowns = unknowns - solve(with_value(zero, conditions(unknowns)))
    return unknowns[..., : y.shape[-1]]


def intersection(
    kind: kinds.Kind,
    dtype: torch.dtype,
    order: int | None,
    x: Tensor,
    found: Found,
    *parameters: Any,
) -> Tensor:
    """See kernels/intersection.hpp, and kernels/relaxed.hpp for a set that is empty."""
    given = [*parameters, *[None] * (len(kinds.INTERSECTION.parameters) - len(parameters))]
    if kind in (kinds.INTERSECTION_OR_NAN, kinds.POLYHEDRON_OR_NAN):  # A point's own may be NaN.
        given = [p if p is None or p.ndim < 2 else torch.where(p.isfinite(), p, 0.0) for p in given]
    A, b, E, e, lower, upper, metric, axes, rotation, center, _, A2, b2, E2, e2 = given
    listed = (A, b), (A2, b2), (E, e), (E2, e2), (None, upper), (None, lower)
    inequalities, blocks = (
        [(M, limits) for M, limits in pairs if limits is not None and limits.shape[-1]]
        for pairs in (listed[:2], listed)
    )
    count = sum(limits.shape[-1] for _, limits in inequalities)
    rows = sum(limits.shape[-1] for _, limits in blocks)
    dim, width = x.shape[-1], torch.sym_min(x.shape[-1], rows)
    is_linear = axes is None and modes.are_constant((A, A2, E, E2, metric))
    order = 0 if is_linear else order or modes.order_in_sight((x, *parameters)) or HIGHEST_ORDER
    y = torch.where(found.vector.isfinite(), found.vector, 0.0)
    saved = found._replace(vector=found.vector.to(dtype))

    def optimum(relaxation: bool, mu: Tensor, gradient: Map, excess: Map, face: _Face) -> Tensor:
        solve = face_solver(kind, relaxation, saved, parameters, dim + width + 1)
        return _chord(y, mu, gradient, excess, face, (axes, rotation, center), solve, order)

    mu = y.new_zeros(*y.shape[:-1], 1) if axes is None else found.dual[..., :1]
    touches, face = mu.isinf(), _Face(found.face[..., :width], blocks)
    metric = None if metric is None else (metric + metric.mT) / 2

    def gradient(y: Tensor) -> Tensor:
        return torch.where(touches, 0.0, y - x if metric is None else apply(metric, y - x))

    project = functools.partial(optimum, False, torch.where(touches, 1.0, mu), gradient)
    relaxes = kind is kinds.INTERSECTION_OR_NEAREST and count > 0
    if not relaxes or modes.is_surely(found.dual[..., 1] == 0):
        return project(face.excess, face)
    hard = _Face(found.face[..., width : 2 * width], blocks)
    words = torch.where(found.dual[..., 1:2] > 0, found.face[..., 2 * width :], 0)
    pull = functools.partial(_distances_gradient, inequalities=inequalities, words=words)
    anchor = optimum(True, found.dual[..., 2:], pull, hard.excess, hard)
    entries = found.face[..., :width].long()
    follows = _bits(words, entries.clamp(0, count - 1)) & (entries >= 0) & (entries < count)
    relaxed = torch.where(follows, face.excess(anchor), 0.0)
    nearest = project(lambda y: face.excess(y) - relaxed, face)
    return torch.where(found.dual[..., 2:] > 0, anchor, nearest)
