"""Minkowski sums that can be projected onto exactly.

A sum of zonotopes is a zonotope. For a ball B around the origin, Π_{C+B}(x) = y + Π_B(x - y) with
y = Π_C(x). Other sums have no such formula, and are refused.
"""

from typing import Any

from torch import Tensor

from drpinn_fast.sets.algebra import Similar
from drpinn_fast.sets.base import ControlForm, ConvexSet, Take
from drpinn_fast.sets.boxes import BoxImage, Singleton
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.unanswered import shifted_back
from drpinn_fast.sets.values import common_dimension


class Sum(ConvexSet):
    """The Minkowski sum of its two operands."""

    def _support_point(self, direction: Tensor) -> Tensor:
        first, second = self._operands()
        return first._support_point(direction) + second._support_point(direction)

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        (first, one), (second, other) = [C._control_form(like, take) for C in self._operands()]
        return first + second, one + other if one and other else one or other


class BoxSum(Sum, BoxImage):
    """A sum of images of boxes, which is the image of one longer box."""

    def __init__(self, first: ConvexSet, second: ConvexSet) -> None:
        self.first, self.second = first, second
        self.dim = common_dimension(first=first.dim, second=second.dim)

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        return Structure.inherited([self.first._structure, self.second._structure])

    def _operands(self) -> tuple[ConvexSet, ...]:
        return self.first, self.second

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return Generators.sum([term._generators(like, graph) for term in (self.first, self.second)])


class Dilated(Sum):
    """A set plus a ball, which may be shifted, negated or scaled."""

    def __init__(self, inner: ConvexSet, ball: ConvexSet) -> None:
        self.inner, self.ball = inner, ball
        self.dim = common_dimension(set=inner.dim, ball=ball.dim)

    @property
    def _structure(self) -> Structure:
        # Its residual is the distance, so to the solver it holds no exact switch.
        return Structure(on_empty=self.inner._structure.on_empty)

    def _operands(self) -> tuple[ConvexSet, ...]:
        return self.inner, self.ball

    def _project(self, x: Tensor) -> Tensor:
        if self.inner._structure.masks:  # The ball would have no answer for that row.
            x = x + (0 * x).sum(-1, keepdim=True)
        core = self.inner._project(shifted_back(x, _center_of(self.ball, x), self.inner)[0])
        return core + self.ball._project(x - core)

    def _regrouped_sum(self, other: ConvexSet) -> ConvexSet | None:
        return None if other._structure.switches else Dilated(other + self.inner, self.ball)


def _center_of(ball: Any, x: Tensor) -> Tensor:
    if isinstance(ball, Similar):
        return ball._moved(_center_of(ball.inner, x), x)
    return x.new_zeros(()) if ball.center is None else ball._center(x)


def minkowski_sum(first: ConvexSet, second: ConvexSet) -> ConvexSet:
    orders = (first, second), (second, first)
    for one, other in orders:
        if isinstance(other, Singleton):
            return one + other.point
        if other._structure.ball and (not one._structure.switches or one._has_band()):
            return Dilated(one, other)
    if first._structure.boxlike and second._structure.boxlike:
        return BoxSum(first, second)
    for one, other in orders:
        if (regrouped := other._regrouped_sum(one)) is not None:
            return regrouped
    raise TypeError(
        f"the sum of {first!r} and {second!r} has no exact projection. What works: a set plus a "
        "vector or a Ball, and any sum of boxes, Sign and Heaviside terms, and normal cones of "
        "boxes and polyhedra, with factors or matrices in front"
    )
