"""Shifts, multiples, linear images and sums of sets.

Each keeps its operands and combines them at the call, so learnable ones stay live.
"""

import math

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.base import ControlForm, ConvexSet, Take
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Bands, Graph
from drpinn_fast.sets.matrices import AnyMatrix
from drpinn_fast.sets.native import DerivedSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.unanswered import answered_rows, shifted_back, unless_masked
from drpinn_fast.sets.values import (
    Values,
    as_rows,
    as_tensor,
    common_dimension,
    fit,
    fit_matrix,
    width,
)

# Under these, x / factor leaves float32, or its square leaves the kernels' float64.
_LEAST_FACTOR = {torch.float32: 1e-34, torch.float64: 1e-138}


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

    def _project(self, x: Tensor) -> Tensor:
        return self._project_in(x, None)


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

    def _project_in(self, x: Tensor, metric: AnyMatrix | None) -> Tensor:
        point, shift = shifted_back(x, self._shift(x), self.inner, metric)
        return shift + self.inner._project_in(point, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).shifted(self._shift(like))

    def _squared_distance(self, x: Tensor) -> Tensor:
        point, _ = shifted_back(x, self._shift(x), self.inner)
        return self.inner._squared_distance(unless_masked(point, x, self.inner))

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


class Multiple(Similar):
    """A number, or one for each point, times `inner`."""

    @property
    def _structure(self) -> Structure:
        return self.inner._structure._replace(separable=False, faceted=False)

    def _factor(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _around(self, inner: ConvexSet) -> ConvexSet:
        """The same multiple of another set."""
        raise NotImplementedError

    def _moved(self, point: Tensor, like: Tensor) -> Tensor:
        return self._factor(like) * point

    def _support_point(self, direction: Tensor) -> Tensor:
        factor = self._factor(direction)
        return factor * self.inner._support_point(torch.where(factor < 0, -direction, direction))

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return self.inner._generators(like, graph).scaled(self._factor(like))

    def _image(self, matrix: Tensor) -> ConvexSet:
        return self.inner._image(self._factor(row_of(matrix))[..., None] * matrix)

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        factor = self._factor(x)
        return factor.sign() * self.inner._normal_cone(x / factor, slack / factor.abs())

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        value, switching = self.inner._control_form(like, take)
        return self._moved(value, like), switching and self._around(switching)


class Negated(Multiple):
    def __neg__(self) -> ConvexSet:
        return self.inner

    def _factor(self, x: Tensor) -> Tensor:
        return x.new_full((1,), -1.0)

    def _around(self, inner: ConvexSet) -> ConvexSet:
        return -inner

    def _project_in(self, x: Tensor, metric: AnyMatrix | None) -> Tensor:
        return -self.inner._project_in(-x, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).negated()

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self.inner._squared_distance(-x)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return -self.inner._graph_residual(-z, graph)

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

    def _around(self, inner: ConvexSet) -> ConvexSet:
        return Scaled(self.factor, inner, self.divide)

    def _factor(self, x: Tensor) -> Tensor:
        factor = fit(self.factor, x, "the factor", 1)
        return finite(1 / factor if self.divide else factor, "the factor of a set")

    def _vanishes(self, factor: Tensor, x: Tensor, ratio: float, farthest: float) -> Tensor:
        """Where the factor is under `ratio` times the size of x, which counts up to `farthest`."""
        if not (self.factor.ndim or factor.requires_grad):
            return factor == 0
        return factor.abs() <= ratio * x.detach().abs().amax(-1, keepdim=True).clamp(max=farthest)

    def _divided(self, x: Tensor, metric: AnyMatrix | None = None) -> tuple[Tensor, Tensor]:
        """x / factor, or x itself where the set has shrunk to the origin; and the factor."""
        factor = self._factor(x)
        # A huge coordinate may be a mask beside ordinary ones, so it makes no factor vanish.
        vanishes = self._vanishes(factor, x, _LEAST_FACTOR[x.dtype], 1.0)
        divisor = torch.where(vanishes, 1.0, factor)
        point = x / divisor
        if not modes.may_be_differentiated((factor,)):
            return point, factor
        if (answered := answered_rows(self.inner, point, metric)) is not None:
            factor, divisor = (torch.where(answered, v, torch.nan) for v in (factor, divisor))
        elif math.isfinite((point.detach() / divisor.detach()).sum()):
            return point, factor
        # The derivative x / divisor² may overflow. A power of two is taken out without rounding.
        power = divisor.detach().abs().log2().floor().exp2()
        x, divisor = x / power, divisor / power
        return x / torch.where(x.isinf(), divisor.sign(), divisor), factor

    def _project_in(self, x: Tensor, metric: AnyMatrix | None) -> Tensor:
        point, factor = self._divided(x, metric)
        return factor * self.inner._project_in(point, metric)

    def _constraints(self, like: Tensor) -> Constraints:
        return self.inner._constraints(like).scaled(self._factor(like), like)

    def _squared_distance(self, x: Tensor) -> Tensor:
        point, factor = self._divided(x)
        squared = self.inner._squared_distance(unless_masked(point, x, self.inner))
        gain = factor[..., 0].square()
        # Either square may be out of range where their product is not, and the factor may be zero.
        limits = torch.finfo(x.dtype)
        is_sound = (gain > limits.tiny**0.5) & (gain < limits.eps**-2) & (squared < math.inf)
        if modes.is_plain((squared, gain)) and is_sound.all():
            return gain * squared
        # The factor stays in this formula, or one that starts at zero could never be learned.
        gap = x - factor * self.inner._project(point)
        is_sound = is_sound | gap.isnan().any(-1)
        gap, is_masked = torch.where(is_sound[..., None], 0.0, gap), gap.isinf()
        direct = torch.where(is_masked, torch.inf, torch.where(is_masked, 0.0, gap).square())
        gain = torch.where(is_sound, factor[..., 0], 0.0).square()
        return torch.where(is_sound, gain * torch.where(is_sound, squared, 0.0), direct.sum(-1))

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        factor = self._factor(z)
        vanishes = self._vanishes(factor, z, torch.finfo(z.dtype).tiny ** 0.45, math.inf)
        divisor = torch.where(vanishes, 1.0, factor)
        residual = self.inner._graph_residual(z / divisor, graph.times(divisor.abs()))
        return torch.where(vanishes, z, divisor * residual)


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
