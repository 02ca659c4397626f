"""Shifts, multiples, linear images and sums of sets.

Each keeps its operands and combines them at the call, so learnable ones stay live.
"""

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.base import ControlForm, ConvexSet, Take
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Bands, Graph
from drpinn_fast.sets.native import DerivedSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    as_rows,
    as_tensor,
    common_dimension,
    fit,
    fit_matrix,
    width,
)


class Wrapper(ConvexSet):
    def __init__(self, inner: ConvexSet) -> None:
        self.inner = inner
        self.dim = inner.dim

    def _operands(self) -> tuple[ConvexSet, ...]:
        return (self.inner,)


class Similar(Wrapper):
    """The image of `inner` under a similarity T, onto which x projects at T(Π(T⁻¹x))."""

    def _moved(self, point: Tensor, like: Tensor) -> Tensor:
        """T(point), where `like` has the shape of the points."""
        raise NotImplementedError


class Multiple(Similar):
    """A number, or one for each point, times `inner`."""

    @property
    def _structure(self) -> Structure:
        return self.inner._structure._replace(separable=False, faceted=False)

    def _around(self, inner: ConvexSet) -> ConvexSet:
        """The same multiple of another set."""
        raise NotImplementedError

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        value, switching = self.inner._control_form(like, take)
        return self._moved(value, like), switching and self._around(switching)


class Shifted(Similar):
    def __init__(self, shift: Values, inner: ConvexSet) -> None:
        super().__init__(inner)
        self.shift = as_tensor(shift, "shift")
        self.dim = common_dimension(set=inner.dim, shift=width(self.shift))

    @property
    def _structure(self) -> Structure:
        return self.inner._structure

    def _moved(self, point: Tensor, like: Tensor) -> Tensor:
        return point + self._shift(like)

    def _shift(self, x: Tensor) -> Tensor:
        return finite(fit(self.shift, x, "the shift"), "the shift of a set")

    def _project(self, x: Tensor) -> Tensor:
        shift = self._shift(x)
        return shift + self.inner._project(x - shift)

    def _project_in(self, x: Tensor, metric: Tensor) -> Tensor:
        shift = self._shift(x)
        return shift + self.inner._project_in(x - shift, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).shifted(self._shift(like))

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self.inner._squared_distance(x - self._shift(x))

    def _support_point(self, direction: Tensor) -> Tensor:
        return self._shift(direction) + self.inner._support_point(direction)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return self.inner._graph_residual(z - self._shift(z), graph)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        generators = self.inner._generators(like, graph)
        return generators._replace(offset=generators.offset + self._shift(like))

    def _image(self, matrix: Tensor) -> ConvexSet:
        return Shifted(apply(matrix, self._shift(row_of(matrix))), self.inner._image(matrix))

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        return self.inner._normal_cone(x - self._shift(x), slack)

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        value, switching = self.inner._control_form(like, take)
        return self._moved(value, like), switching

    def _regrouped_sum(self, other: ConvexSet) -> ConvexSet | None:
        return Shifted(self.shift, other + self.inner)


class Negated(Multiple):
    def __neg__(self) -> ConvexSet:
        return self.inner

    def _moved(self, point: Tensor, like: Tensor) -> Tensor:
        return -point

    def _around(self, inner: ConvexSet) -> ConvexSet:
        return -inner

    def _project(self, x: Tensor) -> Tensor:
        return -self.inner._project(-x)

    def _project_in(self, x: Tensor, metric: Tensor) -> Tensor:
        return -self.inner._project_in(-x, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).negated()

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self.inner._squared_distance(-x)

    def _support_point(self, direction: Tensor) -> Tensor:
        return -self.inner._support_point(-direction)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return -self.inner._graph_residual(-z, graph)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return self.inner._generators(like, graph).scaled(like.new_full((1,), -1.0))

    def _image(self, matrix: Tensor) -> ConvexSet:
        return self.inner._image(-matrix)

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        return -self.inner._normal_cone(-x, slack)

    def _regrouped_sum(self, other: ConvexSet) -> ConvexSet | None:
        opposite = self.inner._regrouped_sum(-other)
        return None if opposite is None else -opposite


class Scaled(Multiple):
    def __init__(self, factor: Values, inner: ConvexSet, divide: bool = False) -> None:
        super().__init__(inner)
        self.factor, self.divide = as_tensor(factor, "factor"), divide
        if width(self.factor) not in (None, 1):
            raise ValueError(
                f"the factor s of s * C must be a number or have shape (..., 1), got "
                f"{tuple(self.factor.shape)}; torch.diag_embed(s) @ C scales each coordinate"
            )

    def _moved(self, point: Tensor, like: Tensor) -> Tensor:
        return self._factor(like) * point

    def _around(self, inner: ConvexSet) -> ConvexSet:
        return Scaled(self.factor, inner, self.divide)

    def _factor(self, x: Tensor) -> Tensor:
        factor = fit(self.factor, x, "the factor", 1)
        return finite(1 / factor if self.divide else factor, "the factor of a set")

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The factor; where the set is the origin, as far as x can tell; and a safe divisor."""
        factor = self._factor(x)
        if not (self.factor.ndim or factor.requires_grad):
            vanishes = factor == 0
        else:
            reach = x.detach().abs().amax(-1, keepdim=True)
            vanishes = factor.abs() <= reach * torch.finfo(x.dtype).tiny ** 0.45
        return factor, vanishes, torch.where(vanishes, 1.0, factor)

    def _project(self, x: Tensor) -> Tensor:
        factor, _, divisor = self._split(x)
        return factor * self.inner._project(x / divisor)

    def _project_in(self, x: Tensor, metric: Tensor) -> Tensor:
        factor, _, divisor = self._split(x)
        return factor * self.inner._project_in(x / divisor, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).scaled(self._factor(like), like)

    def _squared_distance(self, x: Tensor) -> Tensor:
        factor, vanishes, divisor = self._split(x)
        scaled = divisor[..., 0].square() * self.inner._squared_distance(x / divisor)
        if modes.is_plain((vanishes,)) and not vanishes.any():
            return scaled
        # The factor stays in the formula, or one that starts at zero could never be learned.
        from_origin = (x - factor * self.inner._project(x.detach())).square().sum(-1)
        return torch.where(vanishes[..., 0], from_origin, scaled)

    def _support_point(self, direction: Tensor) -> Tensor:
        factor = self._factor(direction)
        return factor * self.inner._support_point(torch.where(factor < 0, -direction, direction))

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        _, vanishes, divisor = self._split(z)
        residual = self.inner._graph_residual(z / divisor, graph.times(divisor.abs()))
        return torch.where(vanishes, z, divisor * residual)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return self.inner._generators(like, graph).scaled(self._factor(like))

    def _image(self, matrix: Tensor) -> ConvexSet:
        return self.inner._image(self._factor(row_of(matrix))[..., None] * matrix)

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        factor = self._factor(x)
        return factor.sign() * self.inner._normal_cone(x / factor, slack / factor.abs())


class Image(Wrapper, DerivedSet):
    def __init__(self, matrix: Values, inner: ConvexSet) -> None:
        super().__init__(inner)
        if not inner._structure.maps:
            raise TypeError(
                f"M @ C is exact for polytopes, simplices, boxes, balls and ellipsoids, for "
                f"switching terms, and for their shifts and multiples; not for {inner!r}"
            )
        self.matrix = as_rows(matrix, "matrix", "n, d")
        common_dimension(set=inner.dim, **{"each row of the matrix": self.matrix.shape[-1]})
        self.dim = self.matrix.shape[-2]

    @property
    def _structure(self) -> Structure:
        return Structure.inherited([self.inner._structure])._replace(maps=True)

    def _matrix(self, x: Tensor) -> Tensor:
        matrix = fit_matrix(self.matrix, x, "the matrix")
        return finite(matrix.flatten(-2), "matrix").reshape(matrix.shape)

    def _resolved(self, x: Tensor) -> ConvexSet:
        return self.inner._image(self._matrix(x))

    def _support_point(self, direction: Tensor) -> Tensor:
        matrix = self._matrix(direction)
        return apply(matrix, self.inner._support_point(apply(matrix.mT, direction)))

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        structure = self.inner._structure
        if not (structure.switches or (structure.boxlike and graph.bands is Bands.ALL)):
            return z - self._project(z)
        if structure.boxlike:
            return self._generators(z, graph).graph_residual(z)
        matrix = self._matrix(z)
        injective = torch.linalg.matrix_rank(matrix.detach()) == matrix.shape[-1]
        matrix = required(matrix, injective, "the matrix before this set needs independent columns")
        inner = apply(torch.linalg.pinv(matrix), z)
        gain = torch.linalg.matrix_norm(matrix)[..., None] / matrix.shape[-1] ** 0.5
        return z - apply(matrix, inner - self.inner._graph_residual(inner, graph.times(gain)))

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        matrix = self._matrix(like)
        return self.inner._generators(row_of(matrix), graph).mapped(matrix)

    def _image(self, matrix: Tensor) -> ConvexSet:
        return self.inner._image(matrix @ self._matrix(row_of(matrix)))

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        matrix = self._matrix(like)
        value, switching = self.inner._control_form(row_of(matrix).expand(len(like), -1), take)
        return apply(matrix, value), switching and Image(matrix, switching)


def row_of(matrix: Tensor) -> Tensor:
    """A vector with the dimension, dtype and device of what the matrix acts on."""
    return matrix[..., 0, :]
