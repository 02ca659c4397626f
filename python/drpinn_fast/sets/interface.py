"""All that the solver needs of a set beyond its public methods. It uses no other private member."""

from torch import Tensor

from drpinn_fast.sets.algebra import Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box, Singleton
from drpinn_fast.sets.controls import Parts as Parts
from drpinn_fast.sets.controls import controlled as controlled
from drpinn_fast.sets.controls import nearest_control as nearest_control
from drpinn_fast.sets.ellipsoids import Ball, Ellipse, Ellipsoid
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.normal_cone import NormalCone
from drpinn_fast.sets.polytopes import Hull
from drpinn_fast.sets.product import Product
from drpinn_fast.sets.step_products import StepProduct
from drpinn_fast.sets.sums import has_band, terms_of
from drpinn_fast.sets.switching import Step


def switches(C: ConvexSet, *, in_every_coordinate: bool = False) -> bool:
    """Whether it holds an exact Sign, Heaviside or NormalCone."""
    if in_every_coordinate:
        return any(term._switches and not has_band(term) for term in terms_of(C))
    return C._switches


def jumps(C: ConvexSet) -> bool:
    """Whether it holds a Sign, Heaviside or NormalCone, with a band or without."""
    return C._switches or has_band(C)


def offers_choice(C: ConvexSet) -> bool:
    """Whether it may hold more than one point away from a switch."""
    exact = Singleton | NormalCone | Step | StepProduct
    return has_band(C) or not all(isinstance(term, exact) for term in terms_of(C))


def graph_residual(C: ConvexSet, z: Tensor, graph: Graph) -> Tensor:
    """A continuous vector that vanishes exactly where z is in C; see graph.py."""
    return C._graph_residual(z, graph)


def distance_residual(C: ConvexSet, z: Tensor) -> Tensor:
    """z less its projection onto C."""
    # Without a switch the two are one, and the graph's also differentiates a user's opaque set.
    return z - C._project(z) if C._switches else C._graph_residual(z, Graph(1.0))


def unshifted(C: ConvexSet) -> ConvexSet:
    while isinstance(C, Shifted):
        C = C.inner
    return C


def is_separable(C: ConvexSet) -> bool:
    """Whether it is a box, so that each coordinate may be measured in its own unit."""
    core = unshifted(C)
    return (
        all(map(is_separable, core.sets))
        if isinstance(core, Product)
        else isinstance(core, Box | Singleton)
    )


def frame_of(C: ConvexSet, like: Tensor) -> Tensor | None:
    """The matrix that maps the unit ball onto C, up to a shift; None if C is not round."""
    core = unshifted(C)
    return core._frame(like) if isinstance(core, Ball | Ellipse | Ellipsoid) else None


def vertices_of(C: ConvexSet, like: Tensor) -> Tensor | None:
    """Points whose hull is C, up to a shift; None if they cannot be listed."""
    core = unshifted(C)
    return core._vertices(like) if isinstance(core, Hull) else None
