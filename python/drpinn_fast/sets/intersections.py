"""Sets that are given by equalities and inequalities, and their intersections."""

from typing import Any, Literal

import numpy as np
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.projections import run
from drpinn_fast.ops.support import support_point
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.constraints import Constraints, Rows
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.native import NativeSet
from drpinn_fast.sets.rounding import kernel_arguments, rounding_of
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    as_tensor,
    cast,
    common_dimension,
    fit_to_read,
    unit,
    width,
)

OnEmpty = Literal["raise", "nan", "nearest"]

_KINDS = {
    "raise": kinds.INTERSECTION,
    "nan": kinds.INTERSECTION_OR_NAN,
    "nearest": kinds.INTERSECTION_OR_NEAREST,
}


class Constrained(NativeSet):
    """A set that the intersection kernel serves, in any metric."""

    on_empty: OnEmpty = "raise"

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        chosen = () if self.on_empty == "raise" else (self.on_empty,)
        return Structure(constrains=True, on_empty=chosen, faceted=True)

    def _choose(self, on_empty: OnEmpty) -> None:
        if on_empty not in ("raise", "nan", "nearest"):
            raise ValueError(f"on_empty must be 'raise', 'nan' or 'nearest', got {on_empty!r}")
        self.on_empty = on_empty

    def _parts(self) -> tuple[ConvexSet, ...]:
        return (self,)

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        return _KINDS[self.on_empty], *kernel_arguments(self._parts(), x, metric)

    def _project_in(self, x: Tensor, metric: Tensor | None) -> Tensor:
        kind, *parameters = self._native(x, metric)
        return run(kind, x, *parameters)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return z - self._project(z)

    def _support_point(self, direction: Tensor) -> Tensor:
        heading = unit(direction.double())
        kind, *parameters = self._native(heading)
        point = support_point(kind, heading, parameters, is_round=self._structure.rounds > 0)
        return point.to(direction.dtype)


def _in_own_dtype(value: Values, name: str) -> Tensor:
    """An array keeps its precision, by which its rounding is judged."""
    is_single = isinstance(value, np.ndarray) and value.dtype == np.float32
    return as_tensor(value, name).float() if is_single else as_tensor(value, name)


def _rows(matrix: Values, side: Values, names: str) -> tuple[Tensor, Tensor]:
    rows, values = _in_own_dtype(matrix, names[0]), _in_own_dtype(side, names[1])
    if rows.ndim < 2 or rows.shape[-1] == 0:
        raise ValueError(
            f"{names[0]} must have shape (..., m, d) with d >= 1, got {tuple(rows.shape)}"
        )
    if width(values) not in (None, rows.shape[-2]):
        raise ValueError(
            f"{names[1]} must have shape (..., {rows.shape[-2]}), one entry for each row of "
            f"{names[0]}, got {tuple(values.shape)}"
        )
    return rows, values


def _fitted(matrix: Tensor, limits: Tensor, like: Tensor, name: str) -> tuple[Rows]:
    limits = fit_to_read(limits, like, name, matrix.shape[-2])
    return (Rows(cast(matrix, like), limits, rounding_of(matrix)),)


class Polyhedron(Constrained):
    """The points with A x <= b.

    Args:
        A: (..., m, d). Rows may be redundant, dependent, zero or badly scaled, and m may be 0.
        b: (..., m), or a number for all rows. It may be inf.
        on_empty: "raise", "nan" or "nearest", as for an `Intersection`. Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Polyhedron([[1.0, 0.0]], [-1.0]).project([2.0, 3.0]).tolist()
        [-1.0, 3.0]
    """

    def __init__(self, A: Values, b: Values, on_empty: OnEmpty = "raise") -> None:
        self.A, self.b = _rows(A, b, "Ab")
        self.dim = self.A.shape[-1]
        self._choose(on_empty)

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints(inequalities=_fitted(self.A, self.b, like, "b"))

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        is_like_x = self.A.dtype is x.dtype and self.b.dtype is x.dtype
        if metric is not None or not is_like_x or self.on_empty == "nearest":
            return super()._native(x, metric)
        # The same kernel, with fewer arguments to pass.
        kind = kinds.POLYHEDRON_OR_NAN if self.on_empty == "nan" else kinds.POLYHEDRON
        return kind, cast(self.A, x), fit_to_read(self.b, x, "b", self.A.shape[-2])


class Affine(Constrained):
    """The points with E x = e.

    Args:
        E: (..., m, d). Rows may be repeated or dependent. If they are inconsistent, the set is
            empty.
        e: (..., m), or a number for all rows.
        on_empty: "raise", "nan" or "nearest", as for an `Intersection`. Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Affine([[1.0, 0.0], [2.0, 0.0]], [1.0, 2.0]).project([5.0, 3.0]).tolist()
        [1.0, 3.0]
    """

    def __init__(self, E: Values, e: Values, on_empty: OnEmpty = "raise") -> None:
        self.E, self.e = _rows(E, e, "Ee")
        self.dim = self.E.shape[-1]
        self._choose(on_empty)

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints(equalities=_fitted(self.E, self.e, like, "e"))

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        if metric is not None or self.E.dtype is not x.dtype or self.e.dtype is not x.dtype:
            return super()._native(x, metric)
        e = fit_to_read(self.e, x, "e", self.E.shape[-2])
        return _KINDS[self.on_empty], None, None, cast(self.E, x), e


class Intersection(Constrained):
    """The points that lie in all the `sets`. `C & D` makes one too.

    Args:
        *sets: affine sets, polyhedra, boxes, simplices and singletons, with their shifts, multiples
            and products; and at most one ball or ellipsoid.
        on_empty: "raise" makes an empty set an error, and "nan" a NaN row. "nearest" relaxes the
            `Polyhedron` rows by the least sum of squared distances that leaves a point, and keeps
            the other parts hard. "raise" gives way to a choice that one of the `sets` has made.
            Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> (dr.Simplex() & dr.Box(0, 0.5)).project([2.0, 0.3, 0.1]).round(decimals=12).tolist()
        [0.5, 0.35, 0.15]
    """

    def __init__(self, *sets: ConvexSet, on_empty: OnEmpty = "raise") -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set")
        for C in sets:
            if not isinstance(C, ConvexSet):
                raise TypeError(f"Intersection takes sets, got {type(C).__name__}")
        parts = [C._structure for C in sets]
        if sum([part.rounds for part in parts]) > 1 or not all(part.constrains for part in parts):
            raise TypeError(
                f"the intersection of {' and '.join([type(C).__name__ for C in sets])} has no "
                "exact projection. What works: any mix of Affine, Polyhedron, Box, Simplex and "
                "Singleton, with their shifts, multiples and products, and at most one Ball or "
                "Ellipsoid"
            )
        self.sets: tuple[ConvexSet, ...] = tuple(
            [part for C in sets for part in (C.sets if type(C) is Intersection else [C])]
        )
        self.dim = common_dimension(**{f"set {i + 1}": C.dim for i, C in enumerate(sets)})
        chosen: list[Any] = [choice for part in parts for choice in part.on_empty]
        if on_empty == "raise" and "nan" in chosen and "nearest" in chosen:
            raise ValueError("the sets disagree on on_empty; give it to dr.Intersection")
        self._choose(chosen[0] if on_empty == "raise" and chosen else on_empty)

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        rounds = sum([C._structure.rounds for C in self.sets])
        chosen = () if self.on_empty == "raise" else (self.on_empty,)
        return Structure(
            constrains=True, rounds=rounds, on_empty=chosen, masks=True, faceted=not rounds
        )

    def _parts(self) -> tuple[ConvexSet, ...]:
        return self.sets

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints.of_all([C._constraints(like) for C in self.sets])
