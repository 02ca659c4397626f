"""A set as the image of a box, which is closed under sums, products and matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.projections import run
from drpinn_fast.sets.values import join, unit


class Generators(NamedTuple):
    """offset + matrix @ u for lower <= u <= upper.

    In a graph residual, u_j is also drawn to its upper bound where `push`_j is positive and to its
    lower where it is negative. `push` is a velocity: the switching function over γ.
    """

    offset: Tensor
    matrix: Tensor
    lower: Tensor
    upper: Tensor
    push: Tensor

    @staticmethod
    def of_columns(
        matrix: Tensor, lower: Tensor, upper: Tensor, push: Tensor | None = None
    ) -> Generators:
        push = matrix.new_zeros(matrix.shape[-1]) if push is None else push
        return Generators(matrix.new_zeros(matrix.shape[-2]), matrix, lower, upper, push)

    @staticmethod
    def of_box(lower: Tensor, upper: Tensor, push: Tensor | None = None) -> Generators:
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        return Generators.of_columns(identity, lower, upper, push)

    @staticmethod
    def sum(terms: Sequence[Generators]) -> Generators:
        offsets, matrices, *vectors = zip(*terms, strict=True)
        batch = join([matrix.mT for matrix in matrices], -2).mT
        return Generators(sum(offsets[1:], offsets[0]), batch, *[join(v) for v in vectors])

    def mapped(self, matrix: Tensor) -> Generators:
        return self._replace(offset=apply(matrix, self.offset), matrix=matrix @ self.matrix)

    def scaled(self, factor: Tensor) -> Generators:
        return self._replace(offset=factor * self.offset, matrix=factor[..., None] * self.matrix)

    def graph_residual(self, z: Tensor) -> Tensor:
        """z - offset - G u for the u that minimises half its square, less Σ |G_j| push_j u_j."""
        columns = self.matrix.mT
        tilt = (columns * unit(columns)).sum(-1) * self.push
        z = z - self.offset
        return z - run(kinds.ZONOTOPE, z, self.matrix, self.lower, self.upper, tilt)
