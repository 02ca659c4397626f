"""All that the solver needs of a set beyond its public methods. It uses no other private member."""

import torch
from torch import Tensor

from drpinn_fast.sets.algebra import Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.ellipsoids import Round
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.polytopes import Hull

Parts = list[tuple[ConvexSet, int]]  # the sets that a control lies in, with their dimensions


def switches(C: ConvexSet, *, in_every_coordinate: bool = False) -> bool:
    """Whether it holds an exact Sign, Heaviside or NormalCone."""
    if not (in_every_coordinate and C._structure.switches):
        return C._structure.switches
    if operands := C._operands():
        return any(switches(operand, in_every_coordinate=True) for operand in operands)
    return not C._has_band()


def jumps(C: ConvexSet) -> bool:
    """Whether it holds a Sign, Heaviside or NormalCone, with a band or without."""
    return C._structure.switches or C._has_band()


def offers_choice(C: ConvexSet) -> bool:
    """Whether it may hold more than one point away from a switch."""
    return C._structure.chooses or C._has_band()


def controlled(
    C: ConvexSet, like: Tensor, control: Tensor | None
) -> tuple[Tensor, ConvexSet | None, Parts]:
    """f + B u for the `control`, or for zero; the switching terms; and the parts that u lies in."""
    parts: Parts = []

    def take(part: ConvexSet, dim: int) -> Tensor:
        first = sum(size for _, size in parts)
        parts.append((part, dim))
        return (
            like.new_zeros(len(like), dim) if control is None else control[:, first : first + dim]
        )

    value, switching = C._control_form(like, take)
    return value.expand_as(like), switching, parts


def nearest_control(parts: Parts, control: Tensor) -> Tensor:
    blocks = control.split([dim for _, dim in parts], 1)
    nearest = [part._project(block) for (part, _), block in zip(parts, blocks, strict=True)]
    return torch.cat([control[:, :0], *nearest], 1)


def graph_residual(C: ConvexSet, z: Tensor, graph: Graph) -> Tensor:
    """A continuous vector that vanishes exactly where z is in C; see graph.py."""
    return C._graph_residual(z, graph)


def distance_residual(C: ConvexSet, z: Tensor) -> Tensor:
    """z less its projection onto C."""
    # Without a switch the two are one, and the graph's also differentiates a user's opaque set.
    return z - C._project(z) if switches(C) else C._graph_residual(z, Graph(1.0))


def unshifted(C: ConvexSet) -> ConvexSet:
    while isinstance(C, Shifted):
        C = C.inner
    return C


def is_separable(C: ConvexSet) -> bool:
    """Whether it is a box, so that each coordinate may be measured in its own unit."""
    return C._structure.separable


def frame_of(C: ConvexSet, like: Tensor) -> Tensor | None:
    """The matrix that maps the unit ball onto C, up to a shift; None if C is not round."""
    core = unshifted(C)
    return core._frame(like) if isinstance(core, Round) else None


def vertices_of(C: ConvexSet, like: Tensor) -> Tensor | None:
    """Points whose hull is C, up to a shift; None if they cannot be listed."""
    core = unshifted(C)
    return core._vertices(like) if isinstance(core, Hull) else None
