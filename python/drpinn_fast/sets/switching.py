"""Set-valued step functions. They remember their argument, which the graph residual needs."""

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box, BoxImage
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.values import Values, as_tensor, common_dimension, fit, width


class _Step(BoxImage):
    _below: float  # the value left of zero; it is 1 to the right

    def __init__(self, s: Values, band: Values = 0.0) -> None:
        self.s, self.band = as_tensor(s, "s"), as_tensor(band, "band")
        self.dim = width(self.s)
        if width(self.band) != 1:
            common_dimension(s=self.dim, band=width(self.band))
        if isinstance(band, int | float):
            self._switches = band == 0
        elif modes.is_plain((self.band,)):  # only the solver asks, and it never traces
            self._switches = not self.band.any()

    def _argument(self, like: Tensor) -> Tensor:
        return finite(fit(self.s, like, "s"), f"the argument of {type(self).__name__}")

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        s, band = self._argument(like), fit(self.band, like, "band", 1)
        band = required(band, band >= 0, "band must be non-negative")
        below, above = s.new_full((), self._below), s.new_ones(())
        return torch.where(s > band, above, below), torch.where(s < -band, below, above)

    def _resolved(self, x: Tensor) -> ConvexSet:
        return Box(*self._bounds(x))

    def _push(self, like: Tensor, graph: Graph) -> Tensor:
        return graph.gauge(self._argument(like)) / graph.gamma

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        if not self._switches:
            return z - self._project(z)
        return z - (z + self._push(z, graph)).clamp(self._below, 1.0)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        if graph is None or not self._switches:
            return Generators.of_box(*self._bounds(like))
        ones = like.new_ones(like.shape[-1])
        return Generators.of_box(self._below * ones, ones, self._push(like, graph))


class Sign(_Step):
    """In each coordinate: {-1} where s < -band, {1} where s > band, and [-1, 1] between.

    >>> Sign([2.0, 0.0]).project([0.5, 0.5]).tolist()
    [1.0, 0.5]
    """

    _below = -1.0


class Heaviside(_Step):
    """In each coordinate: {0} where s < -band, {1} where s > band, and [0, 1] between."""

    _below = 0.0
