"""Convex sets, their algebra, and the switching terms."""

from drpinn_fast.sets import operators as operators
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box, Singleton
from drpinn_fast.sets.ellipsoids import Ball, Ellipse, Ellipsoid
from drpinn_fast.sets.inequalities import SecondOrderCone
from drpinn_fast.sets.intersections import Affine, Intersection, Polyhedron
from drpinn_fast.sets.matrices import Sparse
from drpinn_fast.sets.module import Projection
from drpinn_fast.sets.normal_cone import NormalCone
from drpinn_fast.sets.polytopes import L1Ball, Polytope, Simplex
from drpinn_fast.sets.preimage import Preimage
from drpinn_fast.sets.product import Product
from drpinn_fast.sets.switching import Heaviside, Sign

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "ConvexSet",
    "Ellipse",
    "Ellipsoid",
    "Heaviside",
    "Intersection",
    "L1Ball",
    "NormalCone",
    "Polyhedron",
    "Polytope",
    "Preimage",
    "Product",
    "Projection",
    "SecondOrderCone",
    "Sign",
    "Simplex",
    "Singleton",
    "Sparse",
]
