"""What a set's operators build. The results are sets, so `ConvexSet` is handed them from here."""

from torch import Tensor

from drpinn_fast.sets.algebra import Image, Negated, Scaled, Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.intersections import Intersection
from drpinn_fast.sets.metric import project_in
from drpinn_fast.sets.normal_cone import cone_of_constraints
from drpinn_fast.sets.step_products import product_of_steps
from drpinn_fast.sets.sums import minkowski_sum
from drpinn_fast.sets.values import Values


class Operators:
    def add(self, first: ConvexSet, second: ConvexSet | Values) -> ConvexSet:
        if isinstance(second, ConvexSet):
            return minkowski_sum(first, second)
        return Shifted(second, first)

    def negate(self, inner: ConvexSet) -> ConvexSet:
        return Negated(inner)

    def multiply(self, inner: ConvexSet, factor: ConvexSet | Values) -> ConvexSet:
        if isinstance(factor, ConvexSet):
            return product_of_steps(inner, factor)
        return Scaled(factor, inner)

    def divide(self, inner: ConvexSet, divisor: ConvexSet | Values) -> ConvexSet:
        if isinstance(divisor, ConvexSet):
            raise TypeError("a set can be divided by a number or a tensor, and not by a set")
        return Scaled(divisor, inner, divide=True)

    def intersect(self, first: ConvexSet, second: ConvexSet) -> ConvexSet:
        return Intersection(first, second)

    def project_in(self, inner: ConvexSet, x: Tensor, metric: Tensor) -> Tensor:
        return project_in(inner, x, metric)

    def normal_cone(self, inner: ConvexSet, x: Tensor, slack: Tensor) -> ConvexSet:
        return cone_of_constraints(inner, x, slack)

    def map(self, matrix: Values, inner: ConvexSet) -> ConvexSet:
        return Image(matrix, inner)


ConvexSet._operators = Operators()
