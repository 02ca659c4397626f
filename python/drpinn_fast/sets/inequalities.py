"""The second-order cone. Pickled models name this module for `Polyhedron` too."""

from typing import Any

from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.sets.intersections import Polyhedron as Polyhedron
from drpinn_fast.sets.native import NativeSet


class SecondOrderCone(NativeSet):
    """The points with x[0] >= |x[1:]|, in any dimension.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.SecondOrderCone().project([0.0, 2.0]).tolist()
        [1.0, 1.0]
    """

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return (kinds.CONE,)
