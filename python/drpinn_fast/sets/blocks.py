"""A polyhedral set as the blocks of rows that the op `minimize` takes."""

import torch
from torch import Tensor

from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.layout import Block, Matrix
from drpinn_fast.sets import matrices
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.rounding import roundings_in, wide_blank

_SINGLE = torch.finfo(torch.float32).eps


def identity(like: Tensor) -> Matrix:
    return Matrix(layout.IDENTITY, like.shape[-1])


def rounding_option(C: ConvexSet) -> int:
    """What its dtypes call for, once its blocks no longer show them."""
    return layout.COARSE if any(rounding >= _SINGLE for rounding in roundings_in([C])) else 0


def derived_blocks(C: ConvexSet, like: Tensor) -> list[Block]:
    """Of a set that is no block itself, in float64."""
    structure = C._structure
    if not structure.constrains or structure.rounds:
        raise TypeError(
            f"minimize cannot take this {type(C).__name__}. What works: any mix of Affine, "
            "Polyhedron, Preimage, Box, Simplex and Singleton, with their shifts, multiples and "
            "products"
        )
    given = C._constraints(wide_blank(like))
    blocks = [
        Block(matrices.operator_of(rows.matrix, like), law, None, rows.limits)
        for law, kind in ((layout.HARD, given.inequalities), (layout.EQUAL, given.equalities))
        for rows in kind
    ]
    if given.lower is not None:
        blocks.append(Block(identity(like), layout.HARD, given.lower, given.upper))
    return blocks
