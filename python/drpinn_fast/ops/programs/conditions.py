"""A programme's derivatives of any order and in any mode, by the chord method.

As in rebuild_intersection.py, each step w - K⁻¹F(w) on the optimality conditions of the answer's
face makes one more order exact. Here w is the point and the held rows' multipliers, and a held
row's condition is a'y = ψ(λ), as in cpp/programs/row_law.hpp.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes, self_adjoint
from drpinn_fast.ops.faces import HIGHEST_ORDER
from drpinn_fast.ops.programs import layout, primitives
from drpinn_fast.ops.programs.layout import Block, Data, Forms, Found, Matrix
from drpinn_fast.ops.straight_through import with_value


def _finite(tensor: Any, other: float = 0.0) -> Any:
    """What is not finite belongs to no held row of a solved point, and must spoil no gradient."""
    return None if tensor is None else torch.where(tensor.isfinite(), tensor.double(), other)


def _sound(matrix: Matrix) -> Matrix:
    return matrix._replace(values=_finite(matrix.values))


class _Rows:
    """One block, on the answer's face."""

    def __init__(self, block: Block, face: Tensor, smoothing: float) -> None:
        self.matrix, self.law, self.smoothing = _sound(block.matrix), block.law, smoothing
        self.is_held, self.is_beyond, self.sign = face.abs() == 1, face.abs() == 2, face.sign()
        given = (block.upper if block.law == layout.EQUAL else block.lower), block.upper
        absent = torch.zeros_like(self.is_held)
        self.has_lower, self.has_upper = (absent if t is None else t.isfinite() for t in given)
        zero = face.new_zeros((), dtype=torch.float64)
        self.lower, self.upper = (zero if t is None else _finite(t) for t in given)
        self.limit = torch.where(face > 0, self.upper, self.lower)
        self.weight = _finite(block.weight)

    def multipliers(self, y: Tensor, unknown: Tensor) -> Tensor:
        held = torch.where(self.is_held, unknown, unknown.detach())
        if self.weight is None:
            return held
        rate = self.sign if self.law == layout.HINGE else 2 * (self.matrix.times(y) - self.limit)
        return torch.where(self.is_beyond, self.weight * rate, held)

    def excess(self, y: Tensor, multipliers: Tensor) -> Tensor:
        value = self.limit if self.smoothing == 0 else self._on_path(multipliers)
        if self.law == layout.SPRING:
            value = value + multipliers / torch.where(self.is_held, 2 * self.weight, 1.0)
        return torch.where(self.is_held, self.matrix.times(y) - value, 0.0)

    def _on_path(self, multipliers: Tensor) -> Tensor:
        if self.law == layout.EQUAL:
            return self.limit
        mu, is_two_sided = self.smoothing, self.has_lower & self.has_upper
        half = (self.upper - self.lower) / 2
        t = multipliers * half / mu
        between = self.lower + half + half * t / (1 + (1 + t.square()).sqrt())
        beside = self.limit - mu / torch.where(self.is_held & ~is_two_sided, multipliers, 1.0)
        if self.law == layout.HINGE:
            room = torch.where(self.is_held, self.weight - self.sign * multipliers, 1.0)
            beside = beside + self.sign * mu / room
        return torch.where(is_two_sided, torch.where(half > 0, between, self.limit), beside)

    def cost(self, y: Tensor) -> Tensor:
        value = self.matrix.times(y)
        above = torch.where(self.has_upper & (value > self.upper), value - self.upper, 0.0)
        below = torch.where(self.has_lower & (value < self.lower), self.lower - value, 0.0)
        violation = above + below
        return (self.weight * (violation if self.law == layout.HINGE else violation.square())).sum(
            -1
        )


def rebuilt(
    forms: Forms, smoothing: float, found: Found, *data: Any, order: int | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The point, multipliers and value. `order` is the highest that will be taken, if known."""
    p, Q, blocks = layout.unpacked(data, forms)
    dim, heights = p.shape[-1], layout.heights(forms)
    curving = [Q.values, *[block.matrix.values for block in blocks]]
    curving += [block.weight for block in blocks if block.law == layout.SPRING]
    is_linear = smoothing == 0 and modes.are_constant(curving)
    steps = 1 if is_linear else order or modes.order_in_sight(data) or HIGHEST_ORDER
    faces = zip(blocks, found.face.split(heights, -1), strict=True) if blocks else ()
    p, Q, parts = _finite(p), _sound(Q), [_Rows(block, face, smoothing) for block, face in faces]
    found = Found(*[tensor.detach() for tensor in found])
    constants: Data = [None if tensor is None else tensor.detach() for tensor in data]

    def split(unknowns: Tensor) -> tuple[Tensor, list[Tensor]]:
        y, *own = unknowns.split([dim, *heights], -1)
        return y, [part.multipliers(y, unknown) for part, unknown in zip(parts, own, strict=True)]

    def conditions(unknowns: Tensor) -> Tensor:
        y, multipliers = split(unknowns)
        gradient, excesses = p + (Q.times(y) + Q.transposed(dim).times(y)) / 2, []
        for part, own in zip(parts, multipliers, strict=True):
            gradient = gradient + part.matrix.transposed(dim).times(own)
            excesses.append(part.excess(y, own))
        return torch.cat([gradient, *excesses], -1)

    def solver(unique: list[bool]) -> Callable[[Tensor], Tensor]:
        return lambda right: primitives.solve(
            right, constants, forms, smoothing, list(found), unique
        )

    unknowns = _finite(torch.cat([found.point, found.multipliers], -1))
    for step in range(steps):
        # Past the first step that a derivative meets, only rounding is left for the others.
        unique = [step == 0, False, step == steps - 1, step == steps - 1]
        solve = self_adjoint.linear_map(solver(unique), unknowns, unknowns.shape[-1])
        unknowns = unknowns - solve(with_value(unknowns.new_zeros(()), conditions(unknowns)))
    y, multipliers = split(unknowns)
    value = (y * (p + Q.times(y) / 2)).sum(-1)
    value = sum((part.cost(y) for part in parts if part.weight is not None), value)
    is_solved = found.status == layout.SOLVED
    joined = torch.cat([y[..., :0], *multipliers], -1)
    return (
        with_value(found.point, torch.where(is_solved[..., None], y, 0.0)),
        with_value(found.multipliers, torch.where(is_solved[..., None], joined, 0.0)),
        with_value(found.value, torch.where(is_solved, value, 0.0)),
    )
