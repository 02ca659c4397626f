"""tanh on stacked derivative channels: the value, the space derivatives, then the heat operator.

For h = tanh(a), s = 1 - h² and L = ∂t - Δ, the rules are ∂h = s ∂a and Lh = s (La + 2h |∇a|²).
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from drpinn_fast.ops import backend


class _FusedTanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inner: Tensor, bias: Tensor) -> Tensor:
        outer = torch.empty_like(inner)
        torch.add(inner[0], bias, out=outer[0]).tanh_()
        backend.cpu.tanh_forward(len(inner), backend.threads(), inner, outer)
        ctx.save_for_backward(inner, outer)
        return outer

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        inner, outer = ctx.saved_tensors
        gradient = torch.empty_like(inner)
        threads = backend.threads()
        backend.cpu.tanh_backward(len(inner), threads, inner, outer, upstream.contiguous(), gradient)
        return gradient, gradient[0].sum(0)


def tanh_channels(inner: Tensor, bias: Tensor) -> Tensor:
    """The channels of tanh(a + bias) from those of a, (channels, N, width), on the CPU."""
    return _FusedTanh.apply(inner.contiguous(), bias)
