"""Derivatives for a user's set whose `project` torch cannot differentiate.

Holding the projection constant gives the right gradient and a wrong Hessian, so the Hessian raises.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.sets.values import unit


def _refuse(name: str) -> NoReturn:
    raise RuntimeError(
        f"{name}.project is not differentiable, so its squared distance has only a first "
        "derivative, in reverse mode; write project in torch operations on x"
    )


class _Constant(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, name: str) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.name = inputs[2]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if not modes.holds_throughout(upstream == 0):
            _refuse(ctx.name)
        # A branch that was not taken asks for nothing.
        return _Constant.apply(upstream, torch.zeros_like(upstream), ctx.name), None, None


class _Gap(torch.autograd.Function):
    """x - y with y held, which by the envelope theorem is right for the gradient of its length."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, name: str) -> Tensor:
        return x - y

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.name = inputs[2]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Constant.apply(upstream, upstream.detach(), ctx.name), None, None


def projection(x: Tensor, y: Tensor, name: str) -> Tensor:
    if modes.has_tangent(x):
        _refuse(name)
    return _Constant.apply(x, y, name)


def gap(x: Tensor, y: Tensor, name: str) -> Tensor:
    if modes.has_tangent(x):
        _refuse(name)
    return _Gap.apply(x, y, name)


def residual(x: Tensor, y: Tensor) -> Tensor:
    """x - y, differentiable as if the set were the half-space that touches it at y."""
    normal = unit(x.detach() - y)
    return normal * (normal * (x - y)).sum(-1, keepdim=True)
