"""A programme's constraints as the op's blocks, and the way of their multipliers to and fro."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.layout import Block, Found
from drpinn_fast.programs.faults import spared
from drpinn_fast.programs.optimum import Optimum
from drpinn_fast.programs.soft import Soft
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.blocks import derived_blocks, rounding_option
from drpinn_fast.sets.intersections import Intersection
from drpinn_fast.sets.matrices import real
from drpinn_fast.sets.values import as_tensor


class Parts:
    """Most parts are one block. The multiplier of any other is its whole normal, Σ M'λ.

    Unless a failure `raises`, `p` is NaN for each point whose derived parts are not finite.
    """

    def __init__(
        self, C: ConvexSet, soft: Sequence[Soft], p: Tensor, is_smoothed: bool, raises: bool
    ) -> None:
        self.p, self.options = p, layout.RAISES if raises else 0
        self.blocks: list[Block] = []
        self._dim = p.shape[-1]
        self._counts: list[int] = []  # of each part's blocks
        self._is_derived: list[bool] = []
        self._widths: list[int] = []  # of each part's multipliers
        for part in C.sets if type(C) is Intersection else (C,):
            self._add(part, None, is_smoothed)
        for price in soft:
            self._add(price.S, price, is_smoothed)

    def _add(self, part: ConvexSet, price: Soft | None, is_smoothed: bool) -> None:
        if part.dim is not None and part.dim != self._dim:
            raise ValueError(
                f"p must have shape (..., {part.dim}) for this {type(part).__name__}, "
                f"got {tuple(self.p.shape)}"
            )
        own = part._own_block(self.p)
        if own is None or part._computes_limits():
            self.options |= rounding_option(part)
        if own is None and not self.options & layout.RAISES:
            part, self.p = spared(part, self.p)
        blocks = derived_blocks(part, self.p) if own is None else [own]
        if price is not None:
            blocks = [one for hard in blocks for one in price._softened(hard, self.p, is_smoothed)]
        self.blocks += blocks
        self._counts.append(len(blocks))
        self._is_derived.append(own is None)
        self._widths.append(self._dim if own is None else own.matrix.height)

    def _are_blocks(self) -> bool:
        return len(self.blocks) == len(self._counts) and True not in self._is_derived

    def multipliers(self, found: Found, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """For each part, from those of all the blocks."""
        joined = found.multipliers
        if self._are_blocks():
            joined = joined if dtype is torch.float64 else joined.to(dtype)
            return joined.split_with_sizes(self._widths, -1) if len(self.blocks) > 1 else (joined,)
        # A row without an answer stays out of the matrices' gradients.
        is_solved = (found.status == layout.SOLVED)[..., None]
        heights = [block.matrix.height for block in self.blocks]
        pieces = torch.where(is_solved, joined, 0.0).split_with_sizes(heights, -1)
        supply, totals = iter(zip(self.blocks, pieces, strict=True)), []
        for count, is_derived in zip(self._counts, self._is_derived, strict=True):
            first, *rest = [
                block.matrix.transposed(self._dim).times(piece) if is_derived else piece
                for block, piece in [next(supply) for _ in range(count)]
            ]
            totals.append(torch.where(is_solved, sum(rest, first), torch.nan).to(dtype))
        return tuple(totals)

    def start(self, earlier: Optimum) -> list[Any]:
        """The point, and each block's multipliers if they are known."""
        if not isinstance(earlier, Optimum):
            raise TypeError(f"start must be a result of minimize, got {type(earlier).__name__}")
        given = [real(as_tensor(t, "start"), self.p) for t in (earlier.point, *earlier.multipliers)]
        shapes = [tensor.shape for tensor in given]
        *batch, _ = shapes[0] or (0,)
        if shapes != [(*batch, width) for width in (self._dim, *self._widths)]:
            raise ValueError(
                "start must be a result for a programme with the same parts and sizes, got a point "
                f"and multipliers of shapes {[tuple(shape) for shape in shapes]}"
            )
        if self._are_blocks():
            return given
        start: list[Any] = given[:1]
        for own, count, is_derived in zip(given[1:], self._counts, self._is_derived, strict=True):
            start += [own] if count == 1 and not is_derived else [None] * count
        return start
