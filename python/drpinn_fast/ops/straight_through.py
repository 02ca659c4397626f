"""The straight-through estimator: a value from a kernel, with the derivatives of a formula."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.backend import library


def with_value(value: Tensor, formula: Tensor) -> Tensor:
    """`value`, with the derivatives of `formula`."""
    if modes.transformed() or modes.is_plain((value, formula)):
        return _by_arithmetic(value, formula)
    # A traced graph may lose its `detach`, and the two terms would then cancel.
    return torch.ops.drpinn_fast.with_value(value, formula)


def _by_arithmetic(value: Tensor, formula: Tensor) -> Tensor:
    return value.detach() + (formula - formula.detach())


class _StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, formula: Tensor) -> Tensor:
        ctx.shape = formula.shape
        with modes.below_autograd():
            return torch.ops.drpinn_fast.with_value(value, formula)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        return None, upstream.sum_to_size(ctx.shape)


def _differentiable(value: Tensor, formula: Tensor) -> Tensor:
    return (_by_arithmetic if modes.transformed() else _StraightThrough.apply)(value, formula)


library.define("with_value(Tensor value, Tensor formula) -> Tensor")
library.impl("with_value", _by_arithmetic, "CompositeExplicitAutograd")
library.impl("with_value", _differentiable, "Autograd")
library.impl("with_value", _by_arithmetic, "FuncTorchBatched")
torch.library.register_fake("drpinn_fast::with_value", _by_arithmetic, lib=library)
