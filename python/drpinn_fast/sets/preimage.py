"""The preimage of a set under an affine map."""

from typing import Any

from torch import Tensor

from drpinn_fast.ops.kinds import broadcast_batch
from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.layout import Block
from drpinn_fast.sets import matrices
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.intersections import (
    Constrained,
    OnEmpty,
    as_constraint_matrix,
    as_side,
    fitted_rows,
)
from drpinn_fast.sets.values import Values


class Preimage(Constrained):
    """The points y with M y + offset in C. With a `Box`, those are rows with two sides.

    Args:
        C: a `Box`.
        M: (..., m, d), dense or sparse.
        offset: (..., m), or a number for all rows. Default: 0.0.
        on_empty: "raise", "nan" or "nearest", as for an `Intersection`. Default: "raise".

    Examples:
        >>> import drpinn_fast as dr
        >>> band = dr.Preimage(dr.Box(-1, 1), [[1.0, -1.0]])
        >>> band.project([3.0, 0.0]).round(decimals=12).tolist()
        [2.0, 1.0]
    """

    def __init__(
        self, C: ConvexSet, M: Any, offset: Values = 0.0, *, on_empty: OnEmpty = "raise"
    ) -> None:
        if not isinstance(C, Box):
            raise TypeError(f"Preimage takes a Box, got {type(C).__name__}")
        self.C = C
        self.M, height, self.dim = as_constraint_matrix(M, "M")
        is_centred = isinstance(offset, (int, float)) and offset == 0
        self.offset = None if is_centred else as_side(offset, "offset", height, "M")
        if C.dim is not None and C.dim != height:
            raise ValueError(
                f"M must have {C.dim} rows, one for each coordinate of C, got {height}"
            )
        self._choose(on_empty)

    def _matrices(self) -> list[matrices.AnyMatrix]:
        return [self.M, self.M]

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = matrices.real(self.C.lower, like), matrices.real(self.C.upper, like)
        if self.offset is None:
            return lower, upper
        for limit in (lower, upper):
            broadcast_batch(tuple(limit.shape[:-1]), tuple(self.offset.shape[:-1]), "offset")
        offset = matrices.real(self.offset, like).double()
        return lower.double() - offset, upper.double() - offset

    def _computes_limits(self) -> bool:
        return self.offset is not None

    def _constraints(self, like: Tensor) -> Constraints:
        M, (lower, upper) = matrices.live(self.M), self._limits(like)
        sides = fitted_rows(M, upper, like, "upper") + fitted_rows(-M, -lower, like, "lower")
        return Constraints(inequalities=sides)

    def _own_block(self, like: Tensor) -> Block:
        return Block(matrices.operator_of(self.M, like), layout.HARD, *self._limits(like))
