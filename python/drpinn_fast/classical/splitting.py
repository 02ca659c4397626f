"""Lie splitting for u_t - Δu ∈ -λ Sign(u) on a rectangle: u ← shrink((I - h Δ)⁻¹ u, h λ).

It is of first order, and its steps h are equal.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from drpinn_fast.ops.relay import check_grid, checked_values
from drpinn_fast.problems.calling import positive_number, whole_number
from drpinn_fast.sets.values import Values, as_points, as_tensor


def relay_flow(
    u0: Values,
    strength: Values,
    dt: float,
    steps: int,
    spacing: float | Sequence[float] | None = None,
    every: int = 1,
) -> Any:
    """Solves u_t - Δu ∈ -strength Sign(u) on a grid, with zero on the boundary.

    It alternates implicit 5-point diffusion with soft thresholding by strength * dt.

    Args:
        u0: the interior nodes, (..., nx, ny).
        strength: a number, or of the batch's shape (...).
        dt: the time step.
        steps: how many are taken.
        spacing: a number or a pair; by default 1 / (n + 1) on each axis.
        every: the steps between two frames. Default: 1.

    Returns:
        (..., steps // every + 1, nx, ny), starting with `u0`, and differentiable in `u0` and
        `strength`.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> dr.relay_flow(torch.ones(9, 9), 0.6, dt=0.01, steps=50, every=25).amax((1, 2)).tolist()
        [1.0, 0.0, 0.0]
    """
    field = as_points(u0, "u0")
    if field.ndim < 2 or 0 in field.shape[-2:]:
        raise ValueError(f"u0 must have shape (..., nx, ny), got {tuple(field.shape)}")
    dtype, grid = field.dtype, field.shape[-2:]
    check_grid(tuple(grid))
    field = field if dtype is torch.float64 else field.float()
    strengths = as_tensor(strength, "strength").to(field)
    while strengths.ndim > field.ndim - 2 and strengths.shape[-1] == 1:
        strengths = strengths[..., 0]
    try:
        batch = torch.broadcast_shapes(field.shape[:-2], strengths.shape)
    except RuntimeError:
        raise ValueError(
            f"strength must be a number or broadcast against u0's batch axes, "
            f"{tuple(field.shape[:-2])}; got shape {tuple(strengths.shape)}"
        ) from None
    field, strengths = checked_values(field, strengths)
    field = field.expand(*batch, *grid).reshape(math.prod(batch), *grid)
    spacings = _spacings(spacing, grid)
    # The dense transform runs along the last axis, so that should be the shorter one.
    turned = grid[1] > grid[0]
    frames = torch.ops.drpinn_fast.relay_flow(
        field.mT if turned else field,
        strengths.expand(batch).flatten(),
        _step(dt, "dt"),
        spacings[::-1] if turned else spacings,
        whole_number(steps, "steps", 0),
        whole_number(every, "every", 1),
    )
    frames = frames.mT.contiguous() if turned else frames
    frames = frames.reshape(*batch, *frames.shape[1:]).to(dtype)
    return frames.numpy() if isinstance(u0, np.ndarray) and not frames.requires_grad else frames


def _step(value: Any, name: str) -> float:
    if isinstance(value, torch.Tensor) and value.requires_grad:
        raise TypeError(f"{name} must be a plain number: relay_flow has no derivative in it")
    if isinstance(value, float) and 0 < value < math.inf:
        return value
    return positive_number(value, name)


def _spacings(spacing: Any, grid: Sequence[int]) -> list[float]:
    if spacing is None:
        return [1 / (n + 1) for n in grid]
    is_sequence = isinstance(spacing, Sequence) or getattr(spacing, "ndim", 0) > 0
    pair = list(spacing) if is_sequence else [spacing, spacing]
    if len(pair) != 2:
        raise ValueError(f"spacing must be a number or a pair, got {spacing!r}")
    return [_step(value, "spacing") for value in pair]
