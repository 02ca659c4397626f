"""Sparse matrices, and the few things that sets do with a matrix of either kind."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from drpinn_fast.ops import modes
from drpinn_fast.ops.programs import layout
from drpinn_fast.sets.values import Values, as_tensor, check_dense, fit_matrix

MAX_DENSE_ENTRIES = 2**27
_INTEGERS = int, np.integer, torch.SymInt


class Sparse:
    """A sparse matrix, or a batch of them with one pattern.

    It serves wherever a matrix of `Affine`, `Polyhedron`, `Preimage`, `metric=` or `minimize` does.
    SciPy's and torch's sparse matrices serve there too.

    Args:
        rows: the row of each entry, (entries,). The order is free, and repeated entries add up.
        columns: the column of each entry, (entries,).
        values: (..., entries). They may be learned, and differ for each point.
        shape: the numbers of rows and of columns.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Sparse([0, 1], [2, 0], [5.0, 7.0], (2, 3)).to_dense().tolist()
        [[0.0, 0.0, 5.0], [7.0, 0.0, 0.0]]
    """

    def __init__(self, rows: Any, columns: Any, values: Values, shape: Sequence[int]) -> None:
        self.shape = _shape(shape)
        self.rows = _indices(rows, "rows", self.shape[0])
        self.columns = _indices(columns, "columns", self.shape[1])
        self.values = in_own_dtype(values, "values")
        is_alike = self.rows.shape == self.columns.shape == self.values.shape[-1:]
        if self.rows.ndim != 1 or not is_alike:
            raise ValueError(
                "rows and columns must have shape (entries,), and values (..., entries), got "
                f"{tuple(self.rows.shape)}, {tuple(self.columns.shape)} and "
                f"{tuple(self.values.shape)}"
            )

    def to_dense(self) -> Tensor:
        """The same matrices with their zeros.

        Returns:
            (..., rows, columns), differentiable in the values.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Sparse([0, 0], [1, 1], [1.0, 2.0], (1, 2)).to_dense().tolist()
            [[0.0, 3.0]]
        """
        (height, width), values = self.shape, self.values
        places = (self.rows * width + self.columns).to(values.device)
        flat = values.new_zeros(*values.shape[:-1], height * width).index_add(-1, places, values)
        return flat.unflatten(-1, self.shape)

    def _with(self, values: Tensor, before: int = 0, after: int = 0) -> Sparse:
        """With other values, and so many columns of zeros on either side."""
        copy = object.__new__(Sparse)
        copy.shape = self.shape[0], before + self.shape[1] + after
        copy.rows, copy.columns = self.rows, self.columns + before if before else self.columns
        copy.values = values
        return copy

    def __neg__(self) -> Sparse:
        return self._with(-self.values)

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, values=<tensor {tuple(self.values.shape)}>)"


AnyMatrix: TypeAlias = Tensor | Sparse


def _shape(given: Any) -> tuple[int, int]:
    sizes = given.tolist() if isinstance(given, np.ndarray) else given
    if not (
        isinstance(sizes, tuple | list)
        and len(sizes) == 2
        and all(isinstance(size, _INTEGERS) and 0 <= size <= layout.MAX_SIZE for size in sizes)
    ):
        raise ValueError(
            f"shape must be the numbers of rows and of columns, each at most {layout.MAX_SIZE}, "
            f"got {given!r}"
        )
    return int(sizes[0]), int(sizes[1])


def _indices(given: Any, name: str, size: int) -> Tensor:
    if not isinstance(given, Tensor):
        given = torch.as_tensor(given.copy() if isinstance(given, np.ndarray) else given)
    if given.numel() and (
        given.is_floating_point() or given.is_complex() or given.dtype is torch.bool
    ):
        raise TypeError(f"{name} must hold integers, got {given.dtype}")
    indices = given.long().contiguous()
    if indices.numel() and modes.is_plain((indices,)):
        least, most = map(int, indices.aminmax())
        if least < 0 or most >= size:
            stray = least if least < 0 else most
            raise ValueError(
                f"{name} must be at least 0 and under {size}, the shape's, got {stray}"
            )
    return indices


def in_own_dtype(value: Values, name: str) -> Tensor:
    """An array keeps its precision, by which its rounding is judged."""
    is_single = isinstance(value, np.ndarray) and value.dtype == np.float32
    return as_tensor(value, name).float() if is_single else as_tensor(value, name)


def as_matrix(
    value: Any, name: str, convert: Callable[[Any, str], Tensor] = in_own_dtype
) -> AnyMatrix:
    """A sparse tensor that may be learned stays itself, so that it stays live; see `live`."""
    if isinstance(value, Tensor):
        is_kept = value.layout is torch.strided or value.requires_grad
        return as_tensor(value, name) if is_kept or isinstance(value, Parameter) else live(value)
    if isinstance(value, Sparse):
        return value
    scipy = sys.modules.get("scipy.sparse")  # It is slow to import, and then nobody holds one.
    if scipy is None or not scipy.issparse(value):
        return convert(value, name)
    if value.ndim != 2:
        raise ValueError(f"{name} must have shape (m, d), got {value.shape}")
    listed = value.tocoo()
    return Sparse(listed.row, listed.col, listed.data, listed.shape)


def live(matrix: AnyMatrix) -> AnyMatrix:
    """A dense tensor or a `Sparse`, with the matrix's current values."""
    if isinstance(matrix, Sparse) or matrix.layout is torch.strided:
        return matrix
    if matrix.ndim < 2 or matrix.dense_dim():
        raise ValueError(
            "a sparse tensor must have shape (..., m, d) and no dense axes, "
            f"got {tuple(matrix.shape)}"
        )
    listed = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
    (*batch, rows, columns), values = listed.indices(), listed.values()
    width = matrix.shape[-1]
    if batch:  # The pattern is the union of theirs.
        places, entry = (rows * width + columns).unique(return_inverse=True)
        rows, columns = places // width, places % width
        values = values.new_zeros(*matrix.shape[:-2], len(places)).index_put(
            (*batch, entry), values
        )
    return Sparse(rows, columns, values, matrix.shape[-2:])


def as_metric(value: Any, x: Tensor) -> AnyMatrix:
    metric, dim = live(as_matrix(value, "metric", as_tensor)), x.shape[-1]
    if metric.shape[-2:] != (dim, dim):
        raise ValueError(
            f"metric must have shape (..., {dim}, {dim}), got {tuple(metric.shape)}; "
            "torch.diag_embed makes one from weights"
        )
    return metric if isinstance(metric, Sparse) else dense_metric(metric, x)


def dense_metric(metric: AnyMatrix, x: Tensor) -> Tensor:
    check_dense(x.shape[-1], "with a metric")
    whole = dense(metric)
    # Rounding a float64 metric to float32 could move the answer by its condition number.
    is_wider = whole.dtype is torch.float64 and x.dtype is not torch.float64
    like = x.new_empty((), dtype=whole.dtype).expand(x.shape) if is_wider else x
    return fit_matrix(whole, like, "metric")


def is_sparse(matrix: AnyMatrix | None) -> bool:
    return isinstance(matrix, Sparse) or (matrix is not None and matrix.layout is not torch.strided)


def values_of(matrix: AnyMatrix) -> Tensor:
    return matrix.values if isinstance(matrix, Sparse) else matrix


def with_values(matrix: AnyMatrix, values: Tensor) -> AnyMatrix:
    return matrix._with(values) if isinstance(matrix, Sparse) else values


def batch_axes(matrix: AnyMatrix) -> int:
    return matrix.values.ndim - 1 if isinstance(matrix, Sparse) else matrix.ndim - 2


def padded(matrix: AnyMatrix, before: int, after: int) -> AnyMatrix:
    if isinstance(matrix, Sparse):
        return matrix._with(matrix.values, before, after)
    return torch.nn.functional.pad(matrix, (before, after))


def dense(matrix: AnyMatrix) -> Tensor:
    """For what only the dense kernels do."""
    if not isinstance(matrix, Sparse):
        return matrix
    if matrix.shape[0] * matrix.shape[1] > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"this needs the dense form of a sparse matrix of shape {matrix.shape}, and the limit "
            f"is {MAX_DENSE_ENTRIES} entries"
        )
    return matrix.to_dense()


def real(tensor: Tensor, like: Tensor) -> Tensor:
    """In a dtype that the engines read, without rounding, and on the device of `like`."""
    if tensor.dtype is not torch.float64 and tensor.dtype is not torch.float32:
        tensor = tensor.float() if tensor.is_floating_point() else tensor.double()
    return tensor if tensor.is_cpu and like.is_cpu else tensor.to(like.device)


def operator_of(matrix: AnyMatrix, like: Tensor) -> layout.Matrix:
    matrix = live(matrix)
    if isinstance(matrix, Tensor):
        return layout.Matrix(layout.DENSE, matrix.shape[-2], real(matrix, like))
    rows, columns = matrix.rows, matrix.columns
    if not (rows.is_cpu and like.is_cpu):
        rows, columns = rows.to(like.device), columns.to(like.device)
    return layout.Matrix(layout.SPARSE, matrix.shape[0], real(matrix.values, like), rows, columns)


def times(matrix: AnyMatrix, vector: Tensor) -> Tensor:
    """In the vector's dtype."""
    given = operator_of(matrix, vector)
    return given._replace(values=given.values.to(vector.dtype)).times(vector)
