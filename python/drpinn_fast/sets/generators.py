"""A set as a zonotope, offset + G u for lower <= u <= upper. The columns of G are its generators.

Zonotopes are closed under sums, products and matrices. G is kept as blocks of columns, so that a
box's identity matrix is not formed before a matrix has been applied to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.projections import run
from drpinn_fast.sets.values import check_dense, join, unit


class Block(NamedTuple):
    """Some columns of G, which are zero outside the `height` rows from `first` on."""

    matrix: Tensor
    height: int
    first: int = 0
    is_diagonal: bool = False  # The matrix is then (..., 1, 1), and multiplies the identity.

    @staticmethod
    def dense(matrix: Tensor) -> Block:
        return Block(matrix, matrix.shape[-2])

    @staticmethod
    def diagonal(entry: float, like: Tensor) -> Block:
        return Block(like.new_full((1, 1), entry), like.shape[-1], is_diagonal=True)

    def after(self, left: Tensor) -> Tensor:
        """`left` times these columns."""
        left = left[..., self.first : self.first + self.height]
        return left * self.matrix if self.is_diagonal else left @ self.matrix


class Generators(NamedTuple):
    """offset + G u for lower <= u <= upper.

    In a graph residual, u_j is also drawn to its upper bound where `push`_j is positive and to its
    lower where it is negative. `push` is a velocity: the switching function over γ.
    """

    offset: Tensor
    blocks: tuple[Block, ...]
    lower: Tensor
    upper: Tensor
    push: Tensor

    @staticmethod
    def of_blocks(
        blocks: Sequence[Block], lower: Tensor, upper: Tensor, push: Tensor | None = None
    ) -> Generators:
        push = lower.new_zeros(lower.shape[-1]) if push is None else push
        return Generators(lower.new_zeros(blocks[0].height), tuple(blocks), lower, upper, push)

    @staticmethod
    def of_box(lower: Tensor, upper: Tensor, push: Tensor | None = None) -> Generators:
        return Generators.of_blocks([Block.diagonal(1.0, lower)], lower, upper, push)

    @staticmethod
    def sum(terms: Sequence[Generators]) -> Generators:
        offsets, blocks, *vectors = zip(*terms, strict=True)
        return Generators(sum(offsets[1:], offsets[0]), sum(blocks, ()), *map(join, vectors))

    def padded(self, before: int, after: int) -> Generators:
        """The same set, with that many coordinates of zero on either side."""
        blocks = [block._replace(first=block.first + before) for block in self.blocks]
        offset = torch.nn.functional.pad(self.offset, (before, after))
        return self._replace(offset=offset, blocks=tuple(blocks))

    def mapped(self, matrix: Tensor) -> Generators:
        columns = Block.dense(self._after(matrix))
        return self._replace(offset=apply(matrix, self.offset), blocks=(columns,))

    def scaled(self, factor: Tensor) -> Generators:
        blocks = [block._replace(matrix=factor[..., None] * block.matrix) for block in self.blocks]
        return self._replace(offset=factor * self.offset, blocks=tuple(blocks))

    def _after(self, left: Tensor) -> Tensor:
        products = [block.after(left) for block in self.blocks]
        return products[0] if len(products) == 1 else join([p.mT for p in products], -2).mT

    def matrix(self) -> Tensor:
        """G itself, as the kernel takes it."""
        block, dim = self.blocks[0], self.offset.shape[-1]
        if len(self.blocks) == 1 and block.height == dim and not block.is_diagonal:
            return block.matrix
        check_dense(dim, "for a sum of boxes or a normal cone")
        return self._after(torch.eye(dim, dtype=self.offset.dtype, device=self.offset.device))

    def graph_residual(self, z: Tensor) -> Tensor:
        """z - offset - G u for the u that minimises half its square, less Σ |G_j| push_j u_j."""
        matrix = self.matrix()
        tilt = (matrix.mT * unit(matrix.mT)).sum(-1) * self.push
        z = z - self.offset
        return z - run(kinds.ZONOTOPE, z, matrix, self.lower, self.upper, tilt)
