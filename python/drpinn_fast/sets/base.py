"""The interface of a convex set, and its operators."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.ops import launch, modes
from drpinn_fast.ops.programs.layout import Block
from drpinn_fast.sets import matrices, opaque
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.matrices import AnyMatrix, as_metric
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import Values, as_points, finite_rows, length, magnitude

# Gives the control's coordinates for a set that it is free in, and for their number.
Take: TypeAlias = Callable[["ConvexSet", int], Tensor]
# f + B u, and the switching terms, if there are any.
ControlForm: TypeAlias = tuple[Tensor, "ConvexSet | None"]

_REFLECTIONS = (
    ((Tensor.add, Tensor.__add__), "__radd__"),
    ((Tensor.sub, Tensor.__sub__), "__rsub__"),
    ((Tensor.mul, Tensor.__mul__), "__rmul__"),
    ((Tensor.matmul, Tensor.__matmul__), "__rmatmul__"),
    ((Tensor.__rsub__,), "__sub__"),
    ((Tensor.__rtruediv__,), "__truediv__"),
)


class ConvexSet:
    """A batch of closed convex sets. Subclass it and give `project` to make your own.

    Points have shape (..., d), and their leading axes broadcast against the parameters'. Tensors,
    arrays and lists serve for both. NumPy arrays in give NumPy arrays out.

    Examples:
        >>> import drpinn_fast as dr
        >>> class Orthant(dr.ConvexSet):
        ...     def project(self, x):
        ...         return x.clamp(min=0)
        >>> Orthant().distance([-3.0, -4.0]).item()
        5.0
    """

    dim: int | None = None  # None for a set that exists in every dimension

    _operators: ClassVar[Any]  # given by operators.py, since what they build are subclasses

    __array_ufunc__ = None  # so that `array + set` comes to `__radd__`

    def project(self, x: Values, metric: Any = None) -> Any:
        """The point y of the set that is nearest x.

        Args:
            x: points, (..., d).
            metric: Q, (..., d, d), dense or sparse; by default the identity. Nearest means the
                least (y - x)' Q (y - x). Q counts by its symmetric part, which must be positive
                definite.

        Returns:
            (..., d), in the dtype of x, and differentiable in x, the metric and the set's
            parameters.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Box(0, 1).project([[2.0, 0.5]]).tolist()
            [[1.0, 0.5]]
        """
        if metric is None:
            return self._answer(self._project, x)
        return self._answer(lambda x: self._project_in(x, as_metric(metric, x)), x)

    def squared_distance(self, x: Values, metric: Any = None) -> Any:
        """|x - project(x)|², or that least value in the `metric`.

        Args:
            x: points, (..., d).
            metric: as for `project`, (..., d, d); by default the identity.

        Returns:
            (...), differentiable.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Ball(1.0).squared_distance([0.0, 3.0]).item()
            4.0
        """
        if metric is None:
            return self._answer(self._squared_distance, x)
        return self._answer(lambda x: self._squared_distance_in(x, as_metric(metric, x)), x)

    def distance(self, x: Values, metric: Any = None) -> Any:
        """The root of `squared_distance`.

        Args:
            x: points, (..., d).
            metric: as for `project`, (..., d, d); by default the identity.

        Returns:
            (...). Its gradient is zero on the set.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Ball(1.0).distance([0.0, 3.0]).item()
            2.0
        """
        if metric is None:
            return self._answer(self._distance, x)
        return self._answer(lambda x: self._distance_in(x, as_metric(metric, x)), x)

    def contains(self, x: Values, atol: float | None = None) -> Any:
        """Whether x lies in the set.

        Args:
            x: points, (..., d).
            atol: the distance that still counts. The default is 1e-10 in float64 and 1e-5
                otherwise, times max(1, |x|).

        Returns:
            Booleans, (...). False for a NaN point.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Simplex().contains([[0.5, 0.5], [0.5, 0.6]]).tolist()
            [True, False]
        """

        def within(x: Tensor) -> Tensor:
            distance = self._distance(x.detach())
            if atol is not None:
                return distance <= atol
            relative = 1e-10 if x.dtype is torch.float64 else 1e-5
            return (distance < math.inf) & (distance <= length(relative * x).clamp(min=relative))

        if atol is not None and not atol >= 0:
            raise ValueError(f"atol must be non-negative, got {atol}")
        return self._answer(within, x)

    def support_point(self, direction: Values) -> Any:
        """A point of the set that is farthest along a direction. The set must be bounded that way.

        Args:
            direction: (..., d), of any length.

        Returns:
            (..., d), with the largest inner product with `direction`.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Box(-1, 2).support_point([1.0, -1.0]).tolist()
            [2.0, -1.0]
        """

        def farthest(direction: Tensor) -> Tensor:
            valid = finite_rows(direction)
            point = self._support_point(torch.where(valid, direction, 0.0))
            return torch.where(valid, point, torch.nan)

        return self._answer(farthest, direction, "direction")

    def _answer(self, method: Callable[[Tensor], Tensor], given: Values, name: str = "x") -> Any:
        x = as_points(given, name)
        if x.ndim == 0 or (self.dim is not None and x.shape[-1] != self.dim):
            raise ValueError(
                f"{name} must have shape (..., {self.dim or 'd'}) for this {type(self).__name__}, "
                f"got {tuple(x.shape)}"
            )
        if not x.is_cpu and launch.lacks_float64(x) and _is_built_in(self):
            if not torch.compiler.is_compiling():
                launch.warn_of_detour(x.device.type)
            return self._answer(method, x.cpu(), name).to(x.device)
        if modes.autocasting() and not x.is_meta:
            with torch.autocast(x.device.type, enabled=False):
                answer = method(x if x.dtype is torch.float64 else x.float())
        elif x.dtype is torch.float64 or x.dtype is torch.float32:
            answer = method(x)
        else:
            answer = method(x.float())
            answer = answer.to(x.dtype) if answer.is_floating_point() else answer
        if x is not given and isinstance(given, np.ndarray):
            return answer.detach().numpy()
        return answer

    # Below, x is a float32 or float64 tensor of the right dimension.

    def _own_projection(self, x: Tensor) -> tuple[Tensor, bool]:
        """The projection, and whether it is a user's that has cut x's derivatives off."""
        name = type(self).__name__
        if type(self)._project is not ConvexSet._project:
            return self._project(x), False
        if type(self).project is ConvexSet.project:
            raise NotImplementedError(f"{name} must define project(self, x)")
        # A NaN or +inf row is kept from the user's code, where it would spoil their gradients.
        is_valid = (x < math.inf).all(-1, keepdim=True)
        y = self.project(torch.where(is_valid, x, 0.0))
        if not isinstance(y, Tensor) or y.ndim < x.ndim or y.shape[-1] != x.shape[-1]:
            got = tuple(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise TypeError(f"{name}.project must return a tensor like x, {tuple(x.shape)}: {got}")
        spoiled = x * torch.where(is_valid, 1.0, torch.nan).to(x.dtype)
        return torch.where(is_valid, y, spoiled), modes.is_cut_off(y, x)

    def _project(self, x: Tensor) -> Tensor:
        y, is_opaque = self._own_projection(x)
        return opaque.projection(x, y, type(self).__name__) if is_opaque else y

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self._gap(x).square().sum(-1)

    def _gap(self, x: Tensor) -> Tensor:
        """x less its projection. For an opaque set only its length may be differentiated."""
        y, is_opaque = self._own_projection(x)
        return opaque.gap(x, y, type(self).__name__) if is_opaque else x - y

    def _distance(self, x: Tensor) -> Tensor:
        squared, limits = self._squared_distance(x), torch.finfo(x.dtype)
        # A gap whose square underflows can be told from x only in a coordinate nearly as small.
        is_fine = x.detach().abs() < limits.tiny**0.5 / limits.eps**2
        if modes.is_plain((squared,)) and squared.sum() < math.inf and not is_fine.any():
            return _root(squared)
        is_lost = ~squared.isfinite() | (is_fine.any(-1) & (squared < limits.tiny / limits.eps))
        if modes.is_plain((squared,)) and not is_lost.any():
            return _root(squared)
        gap = self._gap(x)
        is_lost = is_lost & gap.isfinite().all(-1) & (gap != 0).any(-1)
        measured = length(torch.where(is_lost[..., None], gap, 1.0))
        return torch.where(is_lost, measured, _root(torch.where(is_lost, 1.0, squared)))

    def _project_in(self, x: Tensor, metric: AnyMatrix | None) -> Tensor:
        return self._project(x) if metric is None else self._operators.project_in(self, x, metric)

    def _squared_distance_in(self, x: Tensor, metric: AnyMatrix) -> Tensor:
        return _quadratic_form(metric, (x - self._project_in(x, metric)).double()).to(x.dtype)

    def _distance_in(self, x: Tensor, metric: AnyMatrix) -> Tensor:
        gap = (x - self._project_in(x, metric)).double()
        scale = magnitude(gap)
        return (scale[..., 0] * _root(_quadratic_form(metric, gap / scale))).to(x.dtype)

    def _support_point(self, direction: Tensor) -> Tensor:
        if type(self).support_point is not ConvexSet.support_point:
            return self.support_point(direction)
        raise ValueError(
            f"{type(self).__name__} has no support_point: it is not known to be bounded"
        )

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        """A continuous vector that vanishes exactly where z is in the set; see graph.py."""
        y, is_opaque = self._own_projection(z)
        return opaque.residual(z, y) if is_opaque else z - y

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        """The normal cone at the set's point x, which touches what lies within `slack` of it."""
        return self._operators.normal_cone(self, x, slack)

    # The set's structure. A new set states `_structure`, and the descriptions that it names.

    @property
    def _structure(self) -> Structure:
        return Structure(masks=True)

    def _constraints(self, like: Tensor) -> Constraints:
        """The set as constraints, in the dimension, dtype and device of `like`."""
        raise NotImplementedError

    def _own_block(self, like: Tensor) -> Block | None:
        """The set as one block of rows with limits, if it is just that."""
        return None

    def _computes_limits(self) -> bool:
        """Whether its block's limits hide the dtypes that they were computed from."""
        return False

    def _matrices(self) -> list[AnyMatrix]:
        """Those of its constraints, as they were given."""
        operands = self._operands()
        return [matrix for C in operands for matrix in C._matrices()] if operands else []

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        """The set as the image of a box, in the dimension, dtype and device of `like`."""
        raise NotImplementedError

    def _image(self, matrix: Tensor) -> ConvexSet:
        """`matrix @ self` as a set that projects directly."""
        raise NotImplementedError

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        """The set as f + B u + switching terms. A plain set is all control, or all switch."""
        if self._structure.switches or self._has_band():
            return torch.zeros_like(like), self
        return take(self, like.shape[-1]), None

    def _operands(self) -> tuple[ConvexSet, ...]:
        """The sets that the algebra has shifted, mapped, summed or stacked to make this one."""
        return ()

    def _has_band(self) -> bool:
        return any(operand._has_band() for operand in self._operands())

    def _regrouped_sum(self, other: ConvexSet) -> ConvexSet | None:
        """`other + self` with its terms in another order, where that may have a projection."""
        return None

    def __and__(self, other: ConvexSet) -> ConvexSet:
        return self._operators.intersection(self, other)

    def __add__(self, other: ConvexSet | Values) -> ConvexSet:
        if isinstance(other, ConvexSet):
            return self._operators.sum(self, other)
        return self._operators.shifted(other, self)

    def __sub__(self, other: ConvexSet | Values) -> ConvexSet:
        return self + -other if isinstance(other, ConvexSet) else -(-self).__add__(other)

    def __rsub__(self, other: Values) -> ConvexSet:
        return (-self).__add__(other)

    def __neg__(self) -> ConvexSet:
        return self._operators.negated(self)

    def __mul__(self, factor: ConvexSet | Values) -> ConvexSet:
        if isinstance(factor, ConvexSet):
            return self._operators.product(self, factor)
        return self._operators.scaled(factor, self)

    def __truediv__(self, divisor: Values) -> ConvexSet:
        if isinstance(divisor, ConvexSet):
            raise TypeError("a set can be divided by a number or a tensor, and not by a set")
        return self._operators.scaled(divisor, self, divide=True)

    def __rmatmul__(self, matrix: Values) -> ConvexSet:
        return self._operators.image(matrix, self)

    __radd__, __rmul__ = __add__, __mul__

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """`tensor + set` and the like, which torch.compile cannot reflect by itself."""
        if len(args) != 2 or kwargs or not isinstance(args[1], ConvexSet):
            return NotImplemented
        for functions, method in _REFLECTIONS:
            if function in functions:
                return getattr(args[1], method)(args[0])
        return NotImplemented

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                small = value.numel() <= 8 and modes.is_plain((value,))
                return str(value.tolist()) if small else f"<tensor {tuple(value.shape)}>"
            return repr(value)

        fields = (f"{k}={shown(v)}" for k, v in vars(self).items() if k != "dim" and k[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"


def _is_built_in(part: Any) -> bool:
    """Whether no set in this tree is a user's, which may expect its points where they were."""
    if isinstance(part, tuple | list):
        return all(_is_built_in(item) for item in part)
    if not isinstance(part, ConvexSet):
        return True
    is_ours = type(part).__module__.startswith("drpinn_fast.")
    return is_ours and _is_built_in([*vars(part).values()])


def _root(squared: Tensor) -> Tensor:
    zero = squared == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, squared).sqrt())


def _quadratic_form(metric: AnyMatrix, gap: Tensor) -> Tensor:
    """gap' Q gap. A row without an answer stays out of the metric's gradient."""
    answered = finite_rows(gap)
    safe = torch.where(answered, gap, 0.0)
    return torch.where(answered, safe * matrices.times(metric, safe), gap.abs()).sum(-1)
