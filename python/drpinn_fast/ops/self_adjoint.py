"""One derivative rule for an op that is linear and symmetric in its first argument.

All else is held constant, so the op is its own rule in reverse and in forward mode, to any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from drpinn_fast.ops import modes, private_state
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.faces import apply


def register(op: Any, transposed: Callable[..., tuple[Any, ...]] = lambda *given: given) -> None:
    """`transposed` gives the other arguments for reverse mode, if they differ there."""
    if not private_state.knows_levels:
        return

    def constants(ctx: Any) -> tuple[Any, ...]:
        supply = iter(ctx.saved_tensors)
        return pytree.tree_map_only(_Saved, lambda _: next(supply), ctx.arguments)

    class SelfAdjoint(private_state.SingleLevelFunction):
        """It serves one transform, as a built-in op's rule does, and lets the outer ones see it."""

        @staticmethod
        def forward(ctx: Any, right: Tensor, arguments: tuple[Any, ...]) -> Any:
            tensors = [leaf for leaf in pytree.tree_leaves(arguments) if isinstance(leaf, Tensor)]
            ctx.arguments = pytree.tree_map_only(Tensor, lambda _: _Saved(), arguments)
            ctx.shape = right.shape
            ctx.save_for_backward(*tensors)
            ctx.save_for_forward(*tensors)
            with (
                torch.enable_grad(),
                private_state.forward_mode(True),
                private_state.below_autograd(),
            ):
                return op(right, *arguments)

        @staticmethod
        def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
            return _call(op, upstream, transposed(*constants(ctx))).sum_to_size(ctx.shape), None

        @staticmethod
        def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
            with private_state.forward_mode(True):
                return _call(op, tangent, constants(ctx))

    def differentiable(right: Tensor, *arguments: Any) -> Tensor:
        with private_state.single_level():
            return SelfAdjoint.apply(right, arguments)

    library.impl(op, differentiable, "Autograd")


class _Saved:
    """Stands for a tensor that autograd keeps."""


# `is_grads_batched` can loop only over an op that takes no list of tensors. So this one takes a key
# to the real call, and is gone from any graph by the time that call is made.
_pending: dict[int, Callable[[Tensor], Tensor]] = {}
library.define("call_pending(Tensor right, int key) -> Tensor")
for _when in ("CompositeImplicitAutograd", "FuncTorchBatchedDecomposition"):
    library.impl("call_pending", lambda right, key: _pending[key](right), _when)


def _call(op: Any, right: Tensor, arguments: tuple[Any, ...]) -> Tensor:
    def call(right: Tensor) -> Tensor:
        return op(right, *arguments)

    if not modes.is_batched_gradient(right):
        return call(right)
    _pending[id(call)] = call
    try:
        return torch.ops.drpinn_fast.call_pending(right, id(call))
    finally:
        del _pending[id(call)]


def linear_map(
    solve: Callable[[Tensor], Tensor], like: Tensor, width: int
) -> Callable[[Tensor], Tensor]:
    """`solve`, a call of such an op on (..., width), with the batch axes of `like`."""
    if private_state.knows_levels:
        return solve
    # Without that rule the inverse is written out, which takes memory in the width's square.
    identity = torch.eye(width, dtype=torch.float64, device=like.device)
    columns = identity.view(width, *[1] * (like.ndim - 1), width)
    return functools.partial(apply, solve(columns).movedim(0, -1).detach())
