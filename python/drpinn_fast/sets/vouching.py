"""Where a programme's answer keeps the promises of a projection, which ask for more."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.derivatives import run
from drpinn_fast.ops.programs.layout import Block, Matrix
from drpinn_fast.sets.rounding import rounding_of

_FAR = 1e5  # sizes of the answer
_MOST_CANCELLED = 1e4


def strictly(blocks: list[Block], options: int) -> tuple[list[Block], int]:
    """The engines excuse every row by the coarsest part's rounding, which must not blur others."""
    if not any(b.matrix.values is not None and b.matrix.values.dtype.itemsize == 8 for b in blocks):
        return blocks, options | layout.STRICT

    def wide(tensor: Any) -> Any:
        return None if tensor is None else tensor.double()

    return [
        Block(matrix._replace(values=wide(matrix.values)), law, wide(lower), wide(upper))
        for matrix, law, lower, upper, _ in blocks
    ], layout.STRICT


def is_near(x: Tensor, y: Tensor) -> Tensor:
    """The engines are exact beside the point's own size, which must not drown the answer."""
    return x.detach().abs().amax(-1) <= _FAR * y.detach().abs().amax(-1)


def is_well_held(p: Tensor, Q: Matrix, blocks: Sequence[Block], found: layout.Found) -> Tensor:
    """Rows whose forces all but cancel may be dependent by their rounding, or cost digits."""
    p, y = p.detach(), found.point.detach()
    if Q.values is not None:
        Q = Q._replace(values=Q.values.detach().double())
        y = (Q.times(y) + Q.transposed(Q.height).times(y)) / 2
    most = _MOST_CANCELLED * (vector_norm(p + y, dim=-1) + 1e-12 * vector_norm(y, dim=-1))
    is_well = most >= 0
    pieces = found.multipliers.detach().split([block.matrix.height for block in blocks], -1)
    for block, multipliers in zip(blocks, pieces, strict=True):
        if block.matrix.values is not None:
            forces = multipliers * _lengths(block.matrix, y)
            is_well = is_well & (vector_norm(forces, dim=-1) <= most)
    return is_well


def _lengths(matrix: Matrix, like: Tensor) -> Tensor:
    values = matrix.values.detach()
    if matrix.form == layout.DENSE:
        return vector_norm(values, dim=-1)
    return matrix._replace(values=values.square()).times(like.new_ones(like.shape[-1])).sqrt()


def is_definite(Q: Matrix) -> Tensor:
    """The engines take a singular Q. One step of inverse iteration, with a factor as sparse as Q,
    finds the least eigenvalue of Q with its diagonal scaled to ones.
    """
    Q = Q._replace(values=Q.values.detach())
    counts = torch.arange(1, Q.height + 1, dtype=torch.float64, device=Q.values.device)
    if Q.form == layout.SPARSE:
        on_diagonal = torch.where(Q.rows == Q.columns, Q.values.double(), 0.0)
        diagonal = Q._replace(values=on_diagonal).times(torch.ones_like(counts))
    else:
        diagonal = Q.values.diagonal(dim1=-2, dim2=-1).double()
    found = run(0, diagonal.sqrt() * counts.square().sin(), Q, [])  # a heading with no pattern
    floor = 2 * rounding_of(Q.values) + Q.height * torch.finfo(torch.float64).eps
    is_curved = -2 * found.value > floor * (diagonal * found.point.square()).sum(-1)
    return is_curved & (diagonal > 0).all(-1)
