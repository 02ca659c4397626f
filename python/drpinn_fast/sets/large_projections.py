"""Projects onto a large or sparse intersection as a programme: least ½ y'Qy - (Qx)'y.

The projection kernels are dense, and quickest where there are no more rows than coordinates. But
only they take masks and far points, so they get whatever the programme engines leave.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import backend, kinds, modes
from drpinn_fast.ops.faults import EMPTY_SET, required
from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.derivatives import run
from drpinn_fast.ops.programs.layout import Block
from drpinn_fast.sets import matrices, vouching
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.blocks import derived_blocks, identity, rounding_option
from drpinn_fast.sets.matrices import AnyMatrix, Sparse
from drpinn_fast.sets.values import finite_rows

LEAST_DIM = 16  # Below it, the kernels take even sparse matrices.
_LEAST_SPARSE = 160  # coordinates, below which zeros in dense matrices are not worth finding
_LEAST_WORK = 2**14  # points · rows · coordinates. Less does not repay the longer way in Python.
_INVALID = "the matrices must be finite, and no limit NaN"
_INDEFINITE = "metric must be positive definite"
_INACCURATE = "the projection did not converge"


def suits(parts: Sequence[ConvexSet], given: Sequence[Any], x: Tensor, metric: Any) -> bool:
    """Whether the engines are quicker than the kernels, on these parts and their matrices."""
    if type(metric) is Sparse:
        return True
    rows = 0
    for matrix in given:
        if type(matrix) is Sparse or matrix.layout is not torch.strided:
            return True
        rows += matrix.shape[-2]
    # A traced graph can neither look at the zeros nor hand back what the engines leave.
    if modes.is_recorded() or x.numel() * rows < _LEAST_WORK:
        return False
    dim = x.shape[-1]
    if rows < 2 or not x.is_cpu or max(dim, rows * dim // 10) >= layout.MAX_SIZE:
        return False
    bounds = [part for part in parts if not part._matrices()]
    if metric is None and any(matrix.ndim > 2 for matrix in given):
        if bounds and dim >= 24:
            return True
    elif metric is None and rows > 4 * dim:
        # With enough points the kernels' Gram matrix pays, unless much of it is of fixed variables.
        return rows + dim > min(24 * dim, x.numel() // dim, 3072) or _fixes_many(bounds, x)
    elif metric is None and bounds and dim > 100 + 12 * rows:
        return True
    if dim < _LEAST_SPARSE or (rows < 500 and not bounds and _is_flat(parts, x)):
        return False
    filled = sum([_filled(matrix) for matrix in (*given, metric) if matrix is not None])
    return filled < 0.1 * dim * (rows if metric is None else rows + dim)


def _is_flat(parts: Sequence[ConvexSet], x: Tensor) -> bool:
    blocks = [part._own_block(x) for part in parts]
    return all(block is not None and block.law == layout.EQUAL for block in blocks)


def _fixes_many(boxes: Sequence[ConvexSet], x: Tensor) -> bool:
    blocks = [box._own_block(x) for box in boxes]
    return any(
        modes.is_surely((block.lower == block.upper).float().mean() > 0.25)
        for block in blocks
        if block is not None
    )


def _filled(matrix: Tensor) -> float:
    """About how many entries of one of the matrices are not zero."""
    values = torch.func.debug_unwrap(matrix)
    size = matrix.shape[-2] * matrix.shape[-1]
    is_readable = values.is_cpu and values.dtype in (torch.float32, torch.float64)
    if not is_readable or not modes.is_plain_type(values):
        return size
    while values.ndim > 2 and len(values):
        values = values[0]
    values = values if values.is_contiguous() else values.mT
    return size * backend.cpu.density(modes.materialized(values))


def project(
    parts: Sequence[ConvexSet],
    x: Tensor,
    metric: AnyMatrix | None,
    distance: bool,
    gives_nan: bool,
    by_kernels: Callable[[Tensor, AnyMatrix | None, bool], Tensor],
) -> Tensor:
    """The projection, or the squared `distance`."""
    blocks, options = _blocks_of(parts, x)
    is_dense = all(block.matrix.form != layout.SPARSE for block in blocks)
    is_dense = is_dense and not isinstance(metric, Sparse)
    has_kernels = _fits_kernels(blocks, x.shape[-1], is_dense, metric)
    p, Q = (-x, identity(x)) if metric is None else _in_metric(x, metric)
    if is_dense and has_kernels:
        blocks, options = vouching.strictly(blocks, options)
    found = run(options, p, Q, blocks)
    y, status = found.point, found.status
    is_definite = None if metric is None else vouching.is_definite(Q)
    is_done = status == layout.SOLVED
    if has_kernels:
        is_done = is_done & vouching.is_near(x, y)
        is_done = is_done & vouching.is_well_held(p, Q, blocks, found)
        is_done = is_done if is_definite is None else is_done & is_definite
    elif is_definite is not None:
        y = required(y, is_definite, _INDEFINITE)
    if modes.is_surely(is_done):
        return ((x - y).square().sum(-1) if distance else y).to(x.dtype)
    if distance:  # A row without an answer must send no NaN back.
        y = torch.where(is_done[..., None], x - y, 0.0).square().sum(-1)
        y = torch.where(is_done, y, torch.nan)
    y, is_empty = y.to(x.dtype), status == layout.EMPTY
    if has_kernels:
        # A kernel would take long to find a sparse set empty. A NaN point costs it nothing.
        is_done = (is_done if is_dense else is_done | is_empty)[..., None]
        rest = by_kernels(torch.where(is_done, torch.nan, x), metric, distance)
        y = torch.where(is_done[..., 0] if distance else is_done, y, rest)
        return y if is_dense or gives_nan else required(y, ~is_empty, EMPTY_SET)
    y = required(y, status != layout.INACCURATE, _INACCURATE)
    if gives_nan:
        return y
    y = required(y, (status != layout.INVALID) | ~x.isfinite().all(-1), _INVALID)
    return required(y, ~is_empty, EMPTY_SET)


def _blocks_of(parts: Sequence[ConvexSet], x: Tensor) -> tuple[list[Block], int]:
    blocks, options = [], 0
    for part in parts:
        own = part._own_block(x)
        blocks += derived_blocks(part, x) if own is None else [own]
        if own is None or part._computes_limits():
            options |= rounding_option(part)
    return blocks, options


def _fits_kernels(blocks: list[Block], dim: int, is_dense: bool, metric: AnyMatrix | None) -> bool:
    rows = sum([block.matrix.height for block in blocks if block.matrix.form != layout.IDENTITY])
    if is_dense:
        return (min(rows, dim) if metric is None else dim) <= kinds.MAX_DIMENSION
    return not modes.is_recorded() and max(rows, dim) <= kinds.MAX_DIMENSION


def _in_metric(x: Tensor, metric: AnyMatrix) -> tuple[Tensor, layout.Matrix]:
    Q = matrices.operator_of(metric, x)
    own = Q.values.shape[: -1 if Q.form == layout.SPARSE else -2]
    kinds.broadcast_batch(tuple(x.shape[:-1]), tuple(own), "metric")
    wide, is_valid = Q._replace(values=Q.values.double()), finite_rows(x)
    x = torch.where(is_valid, x.double(), 0.0)  # or a NaN row would spoil the metric's gradient
    p = (wide.times(x) + wide.transposed(x.shape[-1]).times(x)) / -2
    return torch.where(is_valid, p, torch.nan), Q
