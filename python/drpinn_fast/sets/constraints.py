"""A set as the constraints that define it, which is closed under intersection."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.sets import matrices
from drpinn_fast.sets.values import join


class Rows(NamedTuple):
    """A matrix (..., m, d) and its limits (..., m), with the relative rounding of each."""

    matrix: Any  # dense, or a `Sparse`
    limits: Tensor
    rounding: float | None = None  # None stands for that of the points.
    limits_rounding: float | None = None


class Constraints(NamedTuple):
    """A y <= b, E y = e, lower <= y <= upper and an ellipsoid. Any of the four may be absent."""

    inequalities: tuple[Rows, ...] = ()
    equalities: tuple[Rows, ...] = ()
    lower: Any = None
    upper: Any = None
    semi_axes: Any = None
    rotation: Any = None
    center: Any = None

    @staticmethod
    def of_all(parts: Sequence[Constraints]) -> Constraints:
        """At most one of them is round."""
        inequalities, equalities, lower, upper, *round_part = parts[0]
        for part in parts[1:]:
            inequalities, equalities = (
                inequalities + part.inequalities,
                equalities + part.equalities,
            )
            if part.lower is not None:
                lower = part.lower if lower is None else torch.maximum(lower, part.lower)
                upper = part.upper if upper is None else torch.minimum(upper, part.upper)
            if part.semi_axes is not None:
                round_part = [*part[-3:]]
        return Constraints(inequalities, equalities, lower, upper, *round_part)

    def _rows(self, change: Callable[[Rows], Rows]) -> list[tuple[Rows, ...]]:
        return [tuple([change(rows) for rows in blocks]) for blocks in self[:2]]

    def dense(self) -> Constraints:
        for rows in self.inequalities + self.equalities:
            if type(rows.matrix) is matrices.Sparse:
                whole = self._rows(lambda rows: rows._replace(matrix=matrices.dense(rows.matrix)))
                return Constraints(whole[0], whole[1], *self[2:])
        return self

    def with_limits_rounding(self, rounding: float) -> Constraints:
        inequalities, equalities = self._rows(lambda rows: rows._replace(limits_rounding=rounding))
        return Constraints(inequalities, equalities, *self[2:])

    def shifted(self, shift: Tensor) -> Constraints:
        def move(rows: Rows) -> Rows:
            # A NaN among one point's own entries must not reach the gradient of a shared shift.
            matrix = rows.matrix
            if matrices.batch_axes(matrix):
                matrix = matrices.with_values(
                    matrix, matrices.values_of(matrix).nan_to_num(0, 0, 0)
                )
            return rows._replace(limits=rows.limits + matrices.times(matrix, shift))

        _, _, lower, upper, axes, rotation, center = self
        lower, upper = (None if bound is None else bound + shift for bound in (lower, upper))
        center = None if axes is None else shift if center is None else center + shift
        inequalities, equalities = self._rows(move)
        return Constraints(inequalities, equalities, lower, upper, axes, rotation, center)

    def negated(self) -> Constraints:
        upper, lower, center = (
            None if v is None else -v for v in (self.lower, self.upper, self.center)
        )
        inequalities, equalities = self._rows(lambda rows: rows._replace(matrix=-rows.matrix))
        return Constraints(inequalities, equalities, lower, upper, *self[4:6], center)

    def scaled(self, factor: Tensor, like: Tensor) -> Constraints:
        """`factor` is (..., 1). It may be negative, or zero, where bounds hold the set at 0."""
        inequalities, equalities, lower, upper, axes, rotation, center = self
        if lower is None:
            upper = like.new_full(like.shape[-1:], torch.inf)
            lower = -upper
        ends = [_times(factor, bound) for bound in (lower, upper)]
        lower, upper = torch.where(factor < 0, ends[1], ends[0]), torch.where(factor < 0, *ends)
        inequalities = tuple([one for rows in inequalities for one in _scaled_rows(rows, factor)])
        equalities = tuple([r._replace(limits=_times(factor, r.limits)) for r in equalities])
        center = None if center is None else factor * center
        axes = None if axes is None else factor.abs() * axes
        return Constraints(inequalities, equalities, lower, upper, axes, rotation, center)

    def padded(self, before: int, after: int) -> Constraints:
        """With that many free coordinates on either side. It must have no round part."""

        def pad(tensor: Tensor, value: float) -> Tensor:
            return torch.nn.functional.pad(tensor, (before, after), value=value)

        inequalities, equalities = self._rows(
            lambda rows: rows._replace(matrix=matrices.padded(rows.matrix, before, after))
        )
        if self.lower is None:
            return Constraints(inequalities, equalities)
        return Constraints(
            inequalities, equalities, pad(self.lower, -torch.inf), pad(self.upper, torch.inf)
        )


def _scaled_rows(rows: Rows, factor: Tensor) -> list[Rows]:
    """Of inequalities."""
    matrix, limits, is_negative = rows.matrix, _times(factor.abs(), rows.limits), factor < 0
    is_sparse, values = isinstance(matrix, matrices.Sparse), matrices.values_of(matrix)
    if factor.ndim <= matrices.batch_axes(matrix) + 1:
        turned = torch.where(is_negative if is_sparse else is_negative[..., None], -values, values)
        return [rows._replace(matrix=matrices.with_values(matrix, turned), limits=limits)]
    # Each point takes the rows of its own sign, and so none needs a copy of the matrix.
    sides = [torch.where(is_idle, torch.inf, limits) for is_idle in (is_negative, ~is_negative)]
    if is_sparse:
        return [rows._replace(limits=sides[0]), rows._replace(matrix=-matrix, limits=sides[1])]
    return [rows._replace(matrix=torch.cat([matrix, -matrix], -2), limits=torch.cat(sides, -1))]


def _times(factor: Tensor, limit: Tensor) -> Tensor:
    """A limit that may not be finite. Zero times it is zero, and it spoils no gradient."""
    endless = ~limit.isfinite()
    return torch.where(
        endless & (factor != 0),
        factor.sign().detach() * limit.detach(),
        factor * torch.where(endless, 0.0, limit),
    )


def in_two_blocks(blocks: Sequence[Rows]) -> tuple[Sequence[Rows], tuple[Any, ...]]:
    """The blocks in their new order, and the two matrices and limits that the kernel takes.

    Those that differ by the most points go second, so that the others are not copied for each.
    """
    if len(blocks) <= 2:
        one, other, *_ = [*blocks, (None, None), (None, None)]
        return blocks, (one[0], one[1], other[0], other[1])
    copies = [math.prod(rows.matrix.shape[:-2]) for rows in blocks]
    if min(copies) == max(copies):
        copies = [math.prod(rows.limits.shape[:-1]) for rows in blocks]
    first = [rows for rows, count in zip(blocks, copies, strict=True) if count < max(copies)]
    second = [rows for rows, count in zip(blocks, copies, strict=True) if count == max(copies)]
    joined = [
        Rows(join([rows.matrix for rows in group], -2), join([rows.limits for rows in group]))
        for group in (first, second)
        if group
    ]
    return first + second, in_two_blocks(joined)[1]
