"""Balls, ellipsoids, and their linear images."""

import functools
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.native import NativeSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    are_numbers,
    as_rows,
    as_scalar,
    as_tensor,
    cast,
    common_dimension,
    fit,
    fit_size,
    fit_to_read,
    join,
    unit,
    width,
)


class Round(NativeSet):
    """center + frame @ (the unit ball)."""

    _structure = Structure(constrains=True, rounds=1, maps=True)
    center: Tensor | None = None

    def _stretch(self, rows: Tensor) -> Tensor:
        """rows @ frame, for rows of shape (..., n, d)."""
        given = self._constraints(rows[..., 0, :])
        turned = rows if given.rotation is None else rows @ given.rotation
        return turned * given.semi_axes[..., None, :]

    def _constraints(self, like: Tensor) -> Constraints:
        _, axes, rotation, center = self._native(like)
        return Constraints(semi_axes=finite(axes, "semi_axes"), rotation=rotation, center=center)

    def _center(self, x: Tensor) -> Tensor | None:
        return None if self.center is None else fit(self.center, x, "center")

    def _checked_center(self, like: Tensor) -> Tensor:
        """The centre, by way of the kernel, which refuses invalid parameters."""
        center = self._center(like)
        return self._project(like.new_zeros(like.shape[-1]) if center is None else center)

    def _frame(self, like: Tensor) -> Tensor:
        return self._stretch(torch.eye(like.shape[-1], dtype=like.dtype, device=like.device))

    def _image(self, matrix: Tensor) -> ConvexSet:
        center = self._checked_center(matrix[..., 0, :])
        return BallImage(self._stretch(matrix)) + apply(matrix, center)

    def _support_point(self, direction: Tensor) -> Tensor:
        center, given = self._checked_center(direction), self._constraints(direction)
        if given.rotation is None:
            return center + given.semi_axes * unit(given.semi_axes * direction)
        frame = self._frame(direction)
        return center + apply(frame, unit(apply(frame.mT, direction)))


class Ball(Round):
    """The points within `radius` of `center`, in any dimension.

    Args:
        radius: a number or (..., 1), at least 0.
        center: (..., d), or a number for every coordinate; by default the origin.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Ball(5.0).project([6.0, 8.0]).tolist()
        [3.0, 4.0]
    """

    _structure = Structure(constrains=True, rounds=1, maps=True, ball=True)

    def __init__(self, radius: Values, center: Values | None = None) -> None:
        self.radius = as_scalar(radius, "radius")
        self.center = None if center is None else as_tensor(center, "center")
        self.dim = width(self.center)

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return kinds.BALL, fit_to_read(self.radius, x, "radius", 1), self._center(x)

    def _constraints(self, like: Tensor) -> Constraints:
        radius = fit_size(self.radius, like, "radius")
        axes = radius.expand(*radius.shape[:-1], like.shape[-1])
        return Constraints(semi_axes=axes, center=self._center(like))

    def _stretch(self, rows: Tensor) -> Tensor:
        return rows * cast(self.radius, rows)[..., None]

    def _support_point(self, direction: Tensor) -> Tensor:
        radius = fit(self.radius, direction, "radius", 1)
        return self._checked_center(direction) + radius * unit(direction)


class Ellipsoid(Round):
    """center + rotation @ (semi_axes * u) for |u| <= 1.

    Args:
        semi_axes: (..., d), at least 0.
        rotation: (..., d, d), orthogonal, with the axes as its columns; by default the identity.
        center: (..., d); by default the origin.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Ellipsoid([2.0, 1.0]).project([3.0, 0.0]).tolist()
        [2.0, 0.0]
    """

    def __init__(
        self, semi_axes: Values, rotation: Values | None = None, center: Values | None = None
    ) -> None:
        self.semi_axes = as_rows(semi_axes, "semi_axes", "d")
        self.rotation = None if rotation is None else as_rows(rotation, "rotation", "d, d")
        self.center = None if center is None else as_tensor(center, "center")
        self.dim = common_dimension(
            semi_axes=width(self.semi_axes),
            rotation=width(self.rotation),
            center=width(self.center),
        )

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        rotation = None if self.rotation is None else cast(_restored(self.rotation), x)
        return kinds.ELLIPSOID, cast(self.semi_axes, x), rotation, self._center(x)


def _restored(rotation: Tensor) -> Tensor:
    """The orthogonal matrix that a rotation in half precision stands for, if there is one."""
    if rotation.dtype not in (torch.float16, torch.bfloat16):
        return rotation
    blur, near = 2 * torch.finfo(rotation.dtype).eps, rotation.double()
    identity = torch.eye(near.shape[-1], dtype=near.dtype, device=near.device)
    is_near = ((near.mT @ near - identity).abs() <= blur).flatten(-2).all(-1)
    for _ in range(3):  # Newton–Schulz steps, each of which squares the error
        near = near @ (3 * identity - near.mT @ near) / 2
    return torch.where(is_near[..., None, None], near, rotation.double())


class Ellipse(Round):
    """The planar ellipse around the origin. `center + Ellipse(...)` moves it.

    Args:
        a: the first semi-axis, a number or (..., 1), at least 0.
        b: the second, likewise.
        angle: of the first axis, anticlockwise in radians; a number or (..., 1). Default: 0.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Ellipse(2.0, 1.0).project([0.0, 3.0]).round(decimals=12).tolist()
        [0.0, 1.0]
    """

    dim = 2

    def __init__(self, a: Values, b: Values, angle: Values = 0.0) -> None:
        self.a, self.b = as_scalar(a, "a"), as_scalar(b, "b")
        self.angle = as_scalar(angle, "angle")

    def _assemble(self, x: Tensor) -> tuple[Tensor, Tensor]:
        angle = finite(fit(self.angle, x, "angle", 1), "angle")
        cosine, sine = angle.cos(), angle.sin()
        rotation = torch.cat([cosine, -sine, sine, cosine], -1).unflatten(-1, (2, 2))
        return join([fit(self.a, x, "a", 1), fit(self.b, x, "b", 1)]), rotation

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        numbers = self.a, self.b, self.angle
        if are_numbers(x, *numbers):
            return kinds.ELLIPSOID, *_fixed_ellipse(x.dtype, *[v.item() for v in numbers]), None
        return kinds.ELLIPSOID, *self._assemble(x), None


@functools.lru_cache(maxsize=256)
def _fixed_ellipse(dtype: torch.dtype, a: float, b: float, angle: float) -> tuple[Tensor, Tensor]:
    """Assembling it would triple a small call. It is found by value, so an edit is never missed."""
    with torch.inference_mode(False), torch.device("cpu"):
        return Ellipse(a, b, angle)._assemble(torch.zeros(2, dtype=dtype))


class BallImage(ConvexSet):
    """matrix @ (the unit ball)."""

    _structure = Structure()

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.dim = matrix.shape[-2]

    def _project(self, x: Tensor) -> Tensor:
        return torch.ops.drpinn_fast.project_ball_image(x, self.matrix)
