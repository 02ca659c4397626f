"""Minkowski sums that can be projected onto exactly."""

from typing import Any

from torch import Tensor

from drpinn_fast.sets.algebra import Negated, Shifted, Similar, Wrapper
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import BoxImage, Singleton
from drpinn_fast.sets.ellipsoids import Ball
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.product import Product
from drpinn_fast.sets.switching import Step
from drpinn_fast.sets.values import common_dimension, fit


class BoxSum(BoxImage):
    def __init__(self, first: ConvexSet, second: ConvexSet) -> None:
        self.first, self.second = first, second
        self.dim = common_dimension(first=first.dim, second=second.dim)
        self._switches = first._switches or second._switches

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return Generators.sum([term._generators(like, graph) for term in (self.first, self.second)])


class Dilated(ConvexSet):
    """A set plus a ball, which may be shifted, negated or scaled."""

    def __init__(self, inner: ConvexSet, ball: ConvexSet) -> None:
        self.inner, self.ball = inner, ball
        self.dim = common_dimension(set=inner.dim, ball=ball.dim)

    def _project(self, x: Tensor) -> Tensor:
        core = self.inner._project(x - _center_of(self.ball, x))
        return core + self.ball._project(x - core)

    def _support_point(self, direction: Tensor) -> Tensor:
        return self.inner._support_point(direction) + self.ball._support_point(direction)


def _core_of(C: ConvexSet) -> ConvexSet:
    return _core_of(C.inner) if isinstance(C, Similar) else C


def _center_of(ball: Any, x: Tensor) -> Tensor | float:
    if isinstance(ball, Ball):
        return 0.0 if ball.center is None else fit(ball.center, x, "center")
    center = _center_of(ball.inner, x)
    if isinstance(ball, Shifted):
        return center + ball._shift(x)
    return -center if isinstance(ball, Negated) else ball._factor(x) * center


def terms_of(C: ConvexSet) -> list[ConvexSet]:
    """The sets that the algebra has built it from."""
    if isinstance(C, BoxSum):
        return terms_of(C.first) + terms_of(C.second)
    if isinstance(C, Product):
        return [term for part in C.sets for term in terms_of(part)]
    return terms_of(C.inner) if isinstance(C, Wrapper) else [C]


def has_band(C: ConvexSet) -> bool:
    return any(isinstance(term, Step) and term.band.any() for term in terms_of(C))


def minkowski_sum(first: ConvexSet, second: ConvexSet) -> ConvexSet:
    for one, other in ((first, second), (second, first)):
        if isinstance(other, Singleton):
            return one + other.point
        if isinstance(_core_of(other), Ball) and (not one._switches or has_band(one)):
            return Dilated(one, other)
    if first._boxlike and second._boxlike:
        return BoxSum(first, second)
    for one, other in ((first, second), (second, first)):
        # The terms inside may still go together, in another order.
        if isinstance(other, Dilated) and not one._switches:
            return Dilated(minkowski_sum(one, other.inner), other.ball)
        if isinstance(other, Shifted):
            return Shifted(other.shift, minkowski_sum(one, other.inner))
        if isinstance(other, Negated) and isinstance(other.inner, Dilated | Shifted | Singleton):
            return -minkowski_sum(-one, other.inner)
    raise TypeError(
        f"the sum of {first!r} and {second!r} has no exact projection. What works: a set plus a "
        "vector or a Ball, and any sum of boxes, Sign and Heaviside terms, and normal cones of "
        "boxes and polyhedra, with factors or matrices in front"
    )
