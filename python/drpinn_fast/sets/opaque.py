"""Derivatives for a user's set whose `project` torch cannot differentiate.

By the envelope theorem the squared distance has the gradient 2 (x - Π(x)), as if the projection
were constant. That would give a wrong Hessian, so the Hessian raises.
"""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.sets.values import unit


def _cause(name: str, x: Tensor) -> str:
    """Why a derivative is refused. In forward mode it is refused at once."""
    cause = (
        f"{name}.project is not differentiable, so its squared distance has only a first "
        "derivative, in reverse mode; write project in torch operations on x"
    )
    if modes.has_tangent(x):
        raise RuntimeError(cause)
    return cause


class Constant(torch.autograd.Function):
    """y, which depends on x in a way that is not known. That derivative raises with the `cause`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, cause: str) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.shape, ctx.cause = inputs[0].shape, inputs[2]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if not modes.holds_throughout(upstream == 0):
            raise RuntimeError(ctx.cause)
        # A branch that was not taken asks for nothing.
        return Constant.apply(upstream, upstream.new_zeros(ctx.shape), ctx.cause), None, None


class _Gap(Constant):
    """x - y with y held, which by the envelope theorem is right for the gradient of its length."""

    @staticmethod
    def forward(x: Tensor, y: Tensor, cause: str) -> Tensor:
        return x - y

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return Constant.apply(upstream, upstream.detach(), ctx.cause), None, None


def projection(x: Tensor, y: Tensor, name: str) -> Tensor:
    return Constant.apply(x, y, _cause(name, x))


def gap(x: Tensor, y: Tensor, name: str) -> Tensor:
    return _Gap.apply(x, y, _cause(name, x))


def residual(x: Tensor, y: Tensor) -> Tensor:
    """x - y, differentiable as if the set were the half-space that touches it at y."""
    normal = unit(x.detach() - y)
    return normal * (normal * (x - y)).sum(-1, keepdim=True)
