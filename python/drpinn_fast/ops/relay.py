"""Implicit diffusion and soft thresholding as a torch op, with its discrete adjoint."""

import math
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import backend, modes
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.derivatives import formula_gradients, needs_formula
from drpinn_fast.ops.faults import finite, required

_MOST_BYTES = 2**34
_MOST_WORK = 1e13  # which takes days
_MOST_NODES = 8192


def _check_shapes(
    u0: Tensor, strength: Tensor, spacing: list[float], steps: int, every: int
) -> None:
    if u0.ndim != 3 or strength.shape != u0.shape[:1] or len(spacing) != 2:
        raise ValueError("expected u0 (fields, nx, ny), strength (fields,) and two spacings")
    if u0.dtype not in (torch.float32, torch.float64) or strength.dtype != u0.dtype:
        raise TypeError("u0 and strength must both be float32 or both be float64")
    if steps < 0 or every < 1:
        raise ValueError("expected steps >= 0 and every >= 1")


def _check_size(u0: Tensor, steps: int, every: int) -> None:
    size = u0.numel() * (steps // every + 1) * u0.element_size()
    if size > _MOST_BYTES:
        raise ValueError(
            f"relay_flow would return {size / 2**30:.3g} GiB of frames, over the limit of "
            f"{_MOST_BYTES // 2**30}; keep fewer with every=, or split the batch"
        )
    if u0.numel() * steps > _MOST_WORK:
        raise ValueError(
            f"steps={steps} on {u0.numel()} nodes is over the limit of {_MOST_WORK:.0e} node steps"
        )


def check_grid(shape: tuple[int, ...]) -> None:
    if min(shape) > _MOST_NODES:
        raise ValueError(
            f"u0 must have at most {_MOST_NODES} nodes along its shorter axis: {shape}"
        )


def checked_values(u0: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The fields (..., nx, ny) and their strengths (...), once they are known to be valid."""
    valid = (strength >= 0) & (strength < math.inf)
    return (
        finite(u0.flatten(-2), "u0").reshape(u0.shape),
        required(strength, valid, "strength must be finite and non-negative"),
    )


def _sine_basis(n: int, spacing: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors and eigenvalues of the negated three-point Laplacian."""
    index = torch.arange(1, n + 1, dtype=torch.float64)
    angles = index * (math.pi / (n + 1))
    vectors = math.sqrt(2 / (n + 1)) * torch.sin(index[:, None] * angles)
    return vectors.to(like), (2 / spacing * torch.sin(angles / 2)).square().to(like)


def flow_in_torch(
    u0: Tensor, strength: Tensor, dt: float, spacing: list[float], steps: int, every: int
) -> Tensor:
    """The same scheme by dense sine matrices: any device, any derivative."""
    if u0.dtype is not torch.float64 and (u0.is_cpu or modes.autocasting()):
        # Autocast leaves float64 alone, also in a backward pass that it is entered for later.
        return flow_in_torch(u0.double(), strength.double(), dt, spacing, steps, every).to(u0.dtype)
    rows, row_values = _sine_basis(u0.shape[-2], spacing[0], u0)
    columns, column_values = _sine_basis(u0.shape[-1], spacing[1], u0)
    damping = 1 / (1 + dt * (row_values[:, None] + column_values))
    threshold = dt * strength[:, None, None]
    u, frames = u0, [u0]
    for step in range(1, steps // every * every + 1):
        u = rows @ (rows @ u @ columns * damping) @ columns
        u = torch.where((u.abs() > threshold) | (threshold == 0), u - threshold * u.sign(), 0.0)
        if step % every == 0:
            frames.append(u)
    return torch.stack(frames, 1)


def _flow_fake(
    u0: Tensor, strength: Tensor, dt: float, spacing: list[float], steps: int, every: int
) -> Tensor:
    _check_shapes(u0, strength, spacing, steps, every)
    return u0.new_empty(u0.shape[0], steps // every + 1, *u0.shape[1:])


def _flow(
    u0: Tensor, strength: Tensor, dt: float, spacing: list[float], steps: int, every: int
) -> Tensor:
    _check_shapes(u0, strength, spacing, steps, every)
    _check_size(u0, steps, every)
    frames = _flow_fake(u0, strength, dt, spacing, steps, every)
    if not u0.is_cpu:
        return flow_in_torch(u0, strength, dt, spacing, steps, every)
    frames[:, 0] = u0
    if frames.numel():
        grid = (u0.shape[1], u0.shape[2], spacing[0], spacing[1], dt)
        backend.cpu.relay_forward(grid, every, backend.threads(), strength.contiguous(), frames)
    return frames


def _adjoint_fake(
    upstream: Tensor, frames: Tensor, strength: Tensor, *_: Any
) -> tuple[Tensor, ...]:
    return frames.new_empty(frames.shape[0], *frames.shape[2:]), strength.new_empty(strength.shape)


def _adjoint(
    upstream: Tensor, frames: Tensor, strength: Tensor, dt: float, spacing: list[float], every: int
) -> tuple[Tensor, ...]:
    to_u0, to_strength = _adjoint_fake(upstream, frames, strength)
    if frames.numel():
        grid = (frames.shape[2], frames.shape[3], spacing[0], spacing[1], dt)
        inputs = strength.contiguous(), frames.contiguous(), modes.materialized(upstream)
        backend.cpu.relay_backward(grid, every, backend.threads(), *inputs, to_u0, to_strength)
    return to_u0, to_strength


class _Adjoint(torch.autograd.Function):
    """Saves nothing but the frames, which serve as checkpoints."""

    @staticmethod
    def forward(ctx: Any, u0: Tensor, strength: Tensor, scheme: tuple[Any, ...]) -> Tensor:
        with modes.below_autograd():
            frames = torch.ops.drpinn_fast.relay_flow(u0, strength, *scheme)
        ctx.scheme = scheme
        ctx.save_for_backward(u0, strength, frames)
        return frames

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        u0, strength, frames = ctx.saved_tensors
        dt, spacing, _, every = ctx.scheme
        if needs_formula(upstream):
            wanted = ctx.needs_input_grad[:2]
            supply = iter(
                formula_gradients(
                    lambda *both: flow_in_torch(both[0], both[1], *ctx.scheme),
                    (u0, strength),
                    wanted,
                    upstream,
                )
            )
            return (*[next(supply) if is_wanted else None for is_wanted in wanted], None)
        with modes.below_autograd():
            op = torch.ops.drpinn_fast.relay_adjoint
            return (*op(upstream, frames, strength, dt, spacing, every), None)


def _flow_differentiable(u0: Tensor, strength: Tensor, *scheme: Any) -> Tensor:
    if modes.transformed() or not u0.is_cpu:
        return flow_in_torch(u0, strength, *scheme)
    return _Adjoint.apply(u0, strength, scheme)


def _flow_batched(info: Any, dims: Any, u0: Tensor, strength: Tensor, *scheme: Any) -> Any:
    u0, strength = (
        tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip((u0, strength), dims, strict=False)
    )
    frames = torch.ops.drpinn_fast.relay_flow(u0.flatten(0, 1), strength.flatten(), *scheme)
    return frames.unflatten(0, strength.shape), 0


library.define(
    "relay_flow(Tensor u0, Tensor strength, float dt, float[] spacing, int steps, int every)"
    " -> Tensor",
    tags=torch.Tag.pt2_compliant_tag,
)
library.impl("relay_flow", _flow, "CompositeExplicitAutograd")
library.impl("relay_flow", _flow_differentiable, "Autograd")
torch.library.register_fake("drpinn_fast::relay_flow", _flow_fake, lib=library)
torch.library.register_vmap("drpinn_fast::relay_flow", _flow_batched, lib=library)

library.define(
    "relay_adjoint(Tensor upstream, Tensor frames, Tensor strength, float dt, float[] spacing,"
    " int every) -> (Tensor, Tensor)"
)
library.impl("relay_adjoint", _adjoint, "CPU")
torch.library.register_fake("drpinn_fast::relay_adjoint", _adjoint_fake, lib=library)
