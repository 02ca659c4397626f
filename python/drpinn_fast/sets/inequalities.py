"""Sets that are given by inequalities, and may be unbounded."""

from typing import Any, Literal

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faults import required
from drpinn_fast.sets.base import NativeSet
from drpinn_fast.sets.values import Values, as_rows, as_tensor, cast, fit, unit, width


class Polyhedron(NativeSet):
    """The points with A x <= b, for A of shape (..., m, d) and b of shape (..., m).

    Rows may be redundant, dependent, zero or badly scaled, and b may be +inf. An empty set is an
    error, or with on_empty="nan" a NaN row.

    >>> Polyhedron([[1.0, 0.0]], [-1.0]).project([2.0, 3.0]).tolist()
    [-1.0, 3.0]
    """

    def __init__(self, A: Values, b: Values, on_empty: Literal["raise", "nan"] = "raise") -> None:
        if on_empty not in ("raise", "nan"):
            raise ValueError(f"on_empty must be 'raise' or 'nan', got {on_empty!r}")
        self.A, self.b, self.on_empty = as_rows(A, "A", "m, d"), as_tensor(b, "b"), on_empty
        rows, self.dim = self.A.shape[-2:]
        if width(self.b) not in (None, rows):
            raise ValueError(
                f"b must have shape (..., {rows}), one entry for each row of A, "
                f"got {tuple(self.b.shape)}"
            )

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        kind = kinds.POLYHEDRON if self.on_empty == "raise" else kinds.POLYHEDRON_OR_NAN
        return kind, cast(self.A, x), fit(self.b, x, "b", self.A.shape[-2])

    def _support_point(self, direction: Tensor) -> Tensor:
        """The proximal point method, which ends after finitely many steps on a linear programme."""
        heading = unit(direction.double())
        with torch.no_grad():
            point = self._project(torch.zeros_like(heading))
            reach = (cast(self.b, point) / cast(self.A, point).norm(dim=-1)).abs()
            nearest = torch.where(reach > 0, reach, torch.inf).amin(-1, keepdim=True)
            stride = torch.where(nearest.isfinite(), nearest, 1.0)
            for _ in range(60):
                point, before = self._project(point + stride * heading), point
                moving = (point - before).norm(dim=-1, keepdim=True) > 1e-12 * stride
                if not moving.any():
                    break
                stride = torch.where(moving, 8 * stride, stride)
        point = required(point, ~moving[..., 0], "the polyhedron is unbounded in this direction")
        return self._project(point + stride * heading).to(direction.dtype)


class SecondOrderCone(NativeSet):
    """The points with x[0] >= |x[1:]|, in any dimension."""

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return (kinds.CONE,)
