"""The two ways in which a built-in set answers: by a kernel, or by becoming a simpler set."""

from typing import Any

from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.projections import run
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.structure import Structure


class NativeSet(ConvexSet):
    """A set that one native kernel serves."""

    _structure = Structure()

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        """The kernel's kind, then its parameters."""
        raise NotImplementedError

    def _project(self, x: Tensor) -> Tensor:
        kind, *parameters = self._native(x)
        return run(kind, x, *parameters)

    def _squared_distance(self, x: Tensor) -> Tensor:
        kind, *parameters = self._native(x)
        return run(kind, x, *parameters, distance=True)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        kind, *parameters = self._native(z)
        is_held = graph.squared_only and not modes.wants_gradient(parameters)
        return z - run(kind, z.detach() if is_held else z, *parameters)


class DerivedSet(ConvexSet):
    """A set that becomes a simpler one at each call, when its parameters have their values."""

    def _resolved(self, x: Tensor) -> ConvexSet:
        raise NotImplementedError

    def _project(self, x: Tensor) -> Tensor:
        return self._resolved(x)._project(x)

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self._resolved(x)._squared_distance(x)

    def _support_point(self, direction: Tensor) -> Tensor:
        return self._resolved(direction)._support_point(direction)
