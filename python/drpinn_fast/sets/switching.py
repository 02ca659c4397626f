"""Set-valued step functions. They remember their argument, which the graph residual needs."""

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box, BoxImage
from drpinn_fast.sets.ellipsoids import Ball
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Bands, Graph
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import Values, as_tensor, common_dimension, fit, unit, width


class Step(BoxImage):
    _below: float  # the value left of zero; it is 1 to the right
    _switches = False  # whether the band is known to be zero in some coordinate
    euclidean = False

    def __init__(self, s: Values, band: Values = 0.0) -> None:
        self.s, self.band = as_tensor(s, "s"), as_tensor(band, "band")
        self.dim = width(self.s)
        if width(self.band) != 1:
            common_dimension(s=self.dim, band=width(self.band))
        if isinstance(band, int | float):
            self._switches = band == 0
        elif modes.is_plain((self.band,)):  # only the solver asks, and it never traces
            self._switches = not self.band.all()

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        boxlike = not self.euclidean
        return Structure(boxlike=boxlike, maps=True, switches=self._switches, chooses=False)

    def _has_band(self) -> bool:
        return bool(self.band.any())

    def _argument(self, like: Tensor) -> Tensor:
        return finite(fit(self.s, like, "s"), f"the argument of {type(self).__name__}")

    def _band(self, like: Tensor) -> Tensor:
        band = fit(self.band, like, "band", 1)
        return required(band, band >= 0, "band must be non-negative")

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        s, band = self._argument(like), self._band(like)
        below, above = s.new_full((), self._below), s.new_ones(())
        return torch.where(s > band, above, below), torch.where(s < -band, below, above)

    def _resolved(self, x: Tensor) -> ConvexSet:
        return Box(*self._bounds(x))

    def _takes(self, graph: Graph) -> bool:
        if graph.bands is Bands.NONE:
            return not self.band.any()
        return self._switches or graph.bands is Bands.ALL

    def _push(self, like: Tensor, graph: Graph) -> Tensor:
        """A step with a band is the exact step of how far s lies beyond the band."""
        s = beyond = self._argument(like)
        if self.band.any():
            band = self._band(like)
            beyond = s - torch.where(s.abs() < band, s, s.detach().sign() * band)
        return beyond / graph.slope(s) / graph.gamma

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        if not self._takes(graph):
            return z - self._project(z)
        return z - (z + self._push(z, graph)).clamp(self._below, 1.0)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        if graph is None or not self._takes(graph):
            return Generators.of_box(*self._bounds(like))
        ones = like.new_ones(like.shape[-1])
        return Generators.of_box(self._below * ones, ones, self._push(like, graph))


class Sign(Step):
    """In each coordinate: {-1} where s < -band, {1} where s > band, and [-1, 1] between.

    Args:
        s: what switches, (..., d).
        band: a number or (..., 1), at least 0. With 0 the relay is exact. Default: 0.0.
        euclidean: whether it is the sign of the vector, as in friction on a plane: {s / |s|} where
            |s| > band, and the unit ball elsewhere. Default: False.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Sign([2.0, 0.0]).project([0.5, 0.5]).tolist()
        [1.0, 0.5]
        >>> dr.Sign([0.0, 2.0], euclidean=True).project([0.5, 0.5]).tolist()
        [0.0, 1.0]
    """

    _below = -1.0

    def __init__(self, s: Values, band: Values = 0.0, *, euclidean: bool = False) -> None:
        super().__init__(s, band)
        if euclidean:
            if width(self.band) not in (None, 1):
                raise ValueError("the band of a Euclidean Sign must be a number or (..., 1)")
            self.euclidean = True

    def _resolved(self, x: Tensor) -> ConvexSet:
        if not self.euclidean:
            return super()._resolved(x)
        s = self._argument(x)
        # The inner product is the length, and does not underflow as the sum of squares would.
        rests = (s * unit(s)).sum(-1, keepdim=True) <= self._band(x)
        return Ball(rests.to(s.dtype), torch.where(rests, 0.0, unit(s)))

    def _image(self, matrix: Tensor) -> ConvexSet:
        if not self.euclidean:
            return super()._image(matrix)
        return self._resolved(matrix[..., 0, :])._image(matrix)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        if not (self.euclidean and self._takes(graph)):
            return super()._graph_residual(z, graph)
        s = beyond = self._argument(z)
        if self.band.any():
            beyond = s - Ball(self._band(z))._project(s)
        # One slope for all coordinates, since different ones would turn the direction.
        push = beyond / graph.slope(s).amax() / graph.gamma
        return z - Ball(1.0)._project(z + push)


class Heaviside(Step):
    """In each coordinate: {0} where s < -band, {1} where s > band, and [0, 1] between.

    Args:
        s: what switches, (..., d).
        band: a number or (..., 1), at least 0. With 0 the step is exact. Default: 0.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Heaviside([-1.0, 0.0, 1.0]).project([0.5, 0.5, 0.5]).tolist()
        [0.0, 0.5, 1.0]
    """

    _below = 0.0
