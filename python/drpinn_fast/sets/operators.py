"""What a set's operators build. The results are sets, so `ConvexSet` is handed them from here."""

from drpinn_fast.sets.algebra import Image, Negated, Scaled, Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.intersections import Intersection
from drpinn_fast.sets.metric import project_in
from drpinn_fast.sets.normal_cone import cone_of_constraints
from drpinn_fast.sets.step_products import product_of_steps
from drpinn_fast.sets.sums import minkowski_sum


class Operators:
    shifted, negated, scaled, image, intersection = Shifted, Negated, Scaled, Image, Intersection
    sum = staticmethod(minkowski_sum)
    product = staticmethod(product_of_steps)
    project_in = staticmethod(project_in)
    normal_cone = staticmethod(cone_of_constraints)


ConvexSet._operators = Operators
