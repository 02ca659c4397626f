"""Sets that are given by equalities and inequalities, and their intersections."""

from typing import Any, Literal, TypeGuard

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.projections import run
from drpinn_fast.ops.support import support_point
from drpinn_fast.sets import large_projections, matrices
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.constraints import Constraints, Rows
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.matrices import AnyMatrix, Sparse
from drpinn_fast.sets.native import NativeSet
from drpinn_fast.sets.rounding import kernel_arguments, rounding_of
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    cast,
    common_dimension,
    fit_to_read,
    unit,
)

OnEmpty = Literal["raise", "nan", "nearest"]

_KINDS = {
    "raise": kinds.INTERSECTION,
    "nan": kinds.INTERSECTION_OR_NAN,
    "nearest": kinds.INTERSECTION_OR_NEAREST,
}
_STRUCTURES = {
    choice: Structure(
        constrains=True, on_empty=() if choice == "raise" else (choice,), faceted=True
    )
    for choice in _KINDS
}


class Constrained(NativeSet):
    """A set that the intersection kernel serves, in any metric."""

    on_empty: OnEmpty = "raise"

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        return _STRUCTURES[self.on_empty]

    def _choose(self, on_empty: OnEmpty) -> None:
        if on_empty not in ("raise", "nan", "nearest"):
            raise ValueError(f"on_empty must be 'raise', 'nan' or 'nearest', got {on_empty!r}")
        self.on_empty = on_empty

    def _parts(self) -> tuple[ConvexSet, ...]:
        return (self,)

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        return _KINDS[self.on_empty], *kernel_arguments(self._parts(), x, metric)

    def _by_kernels(self, x: Tensor, metric: AnyMatrix | None, distance: bool) -> Tensor:
        whole = matrices.dense_metric(metric, x) if isinstance(metric, Sparse) else metric
        kind, *parameters = self._native(x, whole)
        return run(kind, x, *parameters, distance=distance)

    def _project_in(
        self, x: Tensor, metric: AnyMatrix | None = None, distance: bool = False
    ) -> Tensor:
        """Or, without a metric, the squared `distance`."""
        if (
            x.shape[-1] < large_projections.LEAST_DIM
            or not large_projections.suits(self._parts(), self._matrices(), x, metric)
            or self.on_empty == "nearest"
            or self._structure.rounds
        ):
            return self._by_kernels(x, metric, distance)
        gives_nan = self.on_empty == "nan"
        return large_projections.project(
            self._parts(), x, metric, distance, gives_nan, self._by_kernels
        )

    _project = _project_in

    def _squared_distance(self, x: Tensor) -> Tensor:
        return self._project_in(x, None, True)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return z - self._project(z)

    def _support_point(self, direction: Tensor) -> Tensor:
        heading = unit(direction.double())
        kind, *parameters = self._native(heading)
        point = support_point(kind, heading, parameters, is_round=self._structure.rounds > 0)
        return point.to(direction.dtype)


def as_constraint_matrix(given: Any, name: str) -> tuple[AnyMatrix, int, int]:
    """With its numbers of rows and of columns."""
    matrix = matrices.as_matrix(given, name)
    if len(shape := matrix.shape) < 2 or shape[-1] == 0:
        raise ValueError(f"{name} must have shape (..., m, d) with d >= 1, got {tuple(shape)}")
    return matrix, shape[-2], shape[-1]


def as_side(given: Values, name: str, height: int, matrix_name: str) -> Tensor:
    side = matrices.in_own_dtype(given, name)
    if side.ndim and side.shape[-1] != height:
        raise ValueError(
            f"{name} must have shape (..., {height}), one entry for each row of {matrix_name}, "
            f"got {tuple(side.shape)}"
        )
    return side


def _fitted_side(side: Tensor, x: Tensor, name: str, matrix: AnyMatrix) -> Tensor:
    return cast(side, x) if side.ndim == 1 else fit_to_read(side, x, name, matrix.shape[-2])


def fitted_rows(matrix: AnyMatrix, limits: Tensor, like: Tensor, name: str) -> tuple[Rows]:
    matrix, limits = matrices.live(matrix), _fitted_side(limits, like, name, matrix)
    if isinstance(matrix, Sparse):
        return (Rows(matrix._with(cast(matrix.values, like)), limits, rounding_of(matrix.values)),)
    return (Rows(cast(matrix, like), limits, rounding_of(matrix)),)


def _is_like(matrix: AnyMatrix, limits: Tensor, x: Tensor) -> TypeGuard[Tensor]:
    """Whether the kernel takes them as they are."""
    if isinstance(matrix, Sparse):
        return False
    return matrix.layout is torch.strided and matrix.dtype is limits.dtype is x.dtype


class Polyhedron(Constrained):
    """The points with A x <= b.

    Args:
        A: (..., m, d), dense or sparse. Rows may be redundant, dependent, zero or badly scaled, and
            m may be 0.
        b: (..., m), or a number for all rows. It may be inf.
        on_empty: "raise", "nan" or "nearest", as for an `Intersection`. Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Polyhedron([[1.0, 0.0]], [-1.0]).project([2.0, 3.0]).tolist()
        [-1.0, 3.0]
    """

    def __init__(self, A: Any, b: Values, on_empty: OnEmpty = "raise") -> None:
        self.A, height, self.dim = as_constraint_matrix(A, "A")
        self.b = as_side(b, "b", height, "A")
        self._choose(on_empty)

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints(inequalities=fitted_rows(self.A, self.b, like, "b"))

    def _own_block(self, like: Tensor) -> layout.Block:
        matrix = matrices.operator_of(self.A, like)
        return layout.Block(matrix, layout.HARD, None, matrices.real(self.b, like))

    def _matrices(self) -> list[AnyMatrix]:
        return [self.A]

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        if metric is not None or not _is_like(self.A, self.b, x) or self.on_empty == "nearest":
            return super()._native(x, metric)
        # The same kernel, with fewer arguments to pass.
        kind = kinds.POLYHEDRON_OR_NAN if self.on_empty == "nan" else kinds.POLYHEDRON
        return kind, cast(self.A, x), _fitted_side(self.b, x, "b", self.A)


class Affine(Constrained):
    """The points with E x = e.

    Args:
        E: (..., m, d), dense or sparse. Rows may be repeated or dependent. If they are
            inconsistent, the set is empty.
        e: (..., m), or a number for all rows.
        on_empty: "raise", "nan" or "nearest", as for an `Intersection`. Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Affine([[1.0, 0.0], [2.0, 0.0]], [1.0, 2.0]).project([5.0, 3.0]).tolist()
        [1.0, 3.0]
    """

    def __init__(self, E: Any, e: Values, on_empty: OnEmpty = "raise") -> None:
        self.E, height, self.dim = as_constraint_matrix(E, "E")
        self.e = as_side(e, "e", height, "E")
        self._choose(on_empty)

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints(equalities=fitted_rows(self.E, self.e, like, "e"))

    def _own_block(self, like: Tensor) -> layout.Block:
        matrix = matrices.operator_of(self.E, like)
        return layout.Block(matrix, layout.EQUAL, None, matrices.real(self.e, like))

    def _matrices(self) -> list[AnyMatrix]:
        return [self.E]

    def _native(self, x: Tensor, metric: Tensor | None = None) -> tuple[Any, ...]:
        if metric is not None or not _is_like(self.E, self.e, x):
            return super()._native(x, metric)
        e = _fitted_side(self.e, x, "e", self.E)
        return _KINDS[self.on_empty], None, None, cast(self.E, x), e


class Intersection(Constrained):
    """The points that lie in all the `sets`. `C & D` makes one too.

    Args:
        *sets: affine sets, polyhedra, preimages, boxes, simplices and singletons, with their
            shifts, multiples and products; and at most one ball or ellipsoid.
        on_empty: "raise" makes an empty set an error, and "nan" a NaN row. "nearest" relaxes the
            `Polyhedron` rows by the least sum of squared distances that leaves a point, and keeps
            the other parts hard. "raise" gives way to a choice that one of the `sets` has made.
            Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> (dr.Simplex() & dr.Box(0, 0.5)).project([2.0, 0.3, 0.1]).round(decimals=12).tolist()
        [0.5, 0.35, 0.15]
    """

    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: ConvexSet, on_empty: OnEmpty = "raise") -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set")
        parts: list[ConvexSet] = []
        chosen: list[Any] = []
        rounds, constrains, dim, dims_differ = 0, True, None, False
        for C in sets:  # One plain loop, since a closed loop builds a set at each step.
            if not isinstance(C, ConvexSet):
                raise TypeError(f"Intersection takes sets, got {type(C).__name__}")
            structure = C._structure
            rounds, constrains = rounds + structure.rounds, constrains and structure.constrains
            chosen += structure.on_empty
            parts += C.sets if type(C) is Intersection else (C,)
            if C.dim is not None:
                dim, dims_differ = C.dim, dims_differ or (dim is not None and dim != C.dim)
        if rounds > 1 or not constrains:
            raise TypeError(
                f"the intersection of {' and '.join([type(C).__name__ for C in sets])} has no "
                "exact projection. What works: any mix of Affine, Polyhedron, Box, Simplex and "
                "Singleton, with their shifts, multiples and products, and at most one Ball or "
                "Ellipsoid. A Preimage counts as a Polyhedron"
            )
        if dims_differ:
            common_dimension(**{f"set {i + 1}": C.dim for i, C in enumerate(sets)})
        self.sets, self.dim = tuple(parts), dim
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

    def _matrices(self) -> list[AnyMatrix]:
        found: list[AnyMatrix] = []
        for C in self.sets:
            found += C._matrices()
        return found

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints.of_all([C._constraints(like) for C in self.sets])
