"""A set as the constraints that define it, which is closed under intersection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply
from drpinn_fast.sets.values import join


class Constraints(NamedTuple):
    """A y <= b, E y = e, lower <= y <= upper and an ellipsoid. Any of the four may be absent."""

    A: Any = None
    b: Any = None
    E: Any = None
    e: Any = None
    lower: Any = None
    upper: Any = None
    semi_axes: Any = None
    rotation: Any = None
    center: Any = None

    @staticmethod
    def of_all(parts: Sequence[Constraints]) -> Constraints:
        """At most one of them is round."""
        A, b, E, e, lower, upper, *round_part = parts[0]
        for part in parts[1:]:
            if part.A is not None:
                A, b = _stacked(A, b, part.A, part.b)
            if part.E is not None:
                E, e = _stacked(E, e, part.E, part.e)
            if part.lower is not None:
                lower = part.lower if lower is None else torch.maximum(lower, part.lower)
                upper = part.upper if upper is None else torch.minimum(upper, part.upper)
            if part.semi_axes is not None:
                round_part = [*part[-3:]]
        return Constraints(A, b, E, e, lower, upper, *round_part)

    def shifted(self, shift: Tensor) -> Constraints:
        A, b, E, e, lower, upper, axes, rotation, center = self
        b, e = (None if v is None else v + apply(rows, shift) for rows, v in ((A, b), (E, e)))
        lower, upper = (None if bound is None else bound + shift for bound in (lower, upper))
        center = None if axes is None else shift if center is None else center + shift
        return Constraints(A, b, E, e, lower, upper, axes, rotation, center)

    def negated(self) -> Constraints:
        A, e, upper, lower, center = (
            None if v is None else -v for v in (self.A, self.e, self.lower, self.upper, self.center)
        )
        return self._replace(A=A, e=e, lower=lower, upper=upper, center=center)

    def scaled(self, factor: Tensor, like: Tensor) -> Constraints:
        """`factor` is (..., 1). It may be negative, or zero, where bounds hold the set at 0."""
        A, b, E, e, lower, upper, axes, rotation, center = self
        if lower is None:
            upper = like.new_full(like.shape[-1:], torch.inf)
            lower = -upper
        ends = [_times(factor, bound) for bound in (lower, upper)]
        lower, upper = torch.where(factor < 0, ends[1], ends[0]), torch.where(factor < 0, *ends)
        if A is not None:
            A, b = torch.where(factor[..., None] < 0, -A, A), _times(factor.abs(), b)
        e, center = (None if v is None else factor * v for v in (e, center))
        axes = None if axes is None else factor.abs() * axes
        return Constraints(A, b, E, e, lower, upper, axes, rotation, center)

    def padded(self, before: int, after: int) -> Constraints:
        """With that many free coordinates on either side."""

        def pad(tensor: Tensor | None, value: float) -> Tensor | None:
            return (
                None
                if tensor is None
                else torch.nn.functional.pad(tensor, (before, after), value=value)
            )

        A, b, E, e, lower, upper, axes, rotation, center = self
        if rotation is not None:
            others = pad(rotation.new_zeros(rotation.shape[-1]), 1.0)
            assert others is not None
            rotation = torch.nn.functional.pad(rotation, (before, after) * 2) + torch.diag(others)
        rows, bounds = (
            (pad(A, 0.0), b, pad(E, 0.0), e),
            (pad(lower, -torch.inf), pad(upper, torch.inf)),
        )
        return Constraints(*rows, *bounds, pad(axes, torch.inf), rotation, pad(center, 0.0))

    def arguments(self, metric: Tensor | None, rounding: Tensor | None) -> tuple[Any, ...]:
        """Of the kernel, in its order."""
        return (*self[:6], metric, *self[6:], rounding)


def _stacked(rows: Any, side: Any, more: Tensor, their_side: Tensor) -> tuple[Tensor, Tensor]:
    if rows is None:
        return more, their_side
    return join([rows, more], -2), join([side, their_side])


def _times(factor: Tensor, limit: Tensor) -> Tensor:
    """A limit that may be infinite. Zero times it is zero, and it spoils no gradient."""
    endless = limit.isinf()
    return torch.where(
        endless & (factor != 0),
        factor.sign().detach() * limit.detach(),
        factor * torch.where(endless, 0.0, limit),
    )
