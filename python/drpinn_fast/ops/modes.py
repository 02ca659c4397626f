"""Which of torch's transforms and tracers are at work.

Where torch no longer says, the answer is the cautious one: calls then go through the registered
ops, and derivatives through formulas. That is slower, and gives the same results.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling, is_exporting

from drpinn_fast.ops import private_state as state

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_is_tracing = state.tracing_state or torch.jit.is_tracing
_is_zero_tensor = state.is_zero_tensor or (lambda t: t.numel() > 0 and t.data_ptr() == 0)

below_autograd = state.below_autograd  # None only where `transformed()` is always true
autocasting = state.autocasting or (lambda: True)


def transformed() -> bool:
    """Whether forward mode or a `torch.func` transform may be active."""
    return not state.knows_transforms or state.dual_level() >= 0 or state.functorch_is_active()


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether this may come from `autograd.grad(..., is_grads_batched=True)`."""
    return state.is_legacy_batched is None or state.is_legacy_batched(gradient)


def is_plain(tensors: Iterable[Tensor | None]) -> bool:
    """Whether these are real tensors that nothing traces, so the dispatcher can be skipped."""
    if is_compiling() or not state.knows_tracers:
        return False
    if state.dual_level() >= 0 or state.functorch_is_active():  # `transformed()`, without the call
        return False
    if state.dispatch_modes() or _is_tracing() or state.is_key_included(state.pre_dispatch):
        return False
    for tensor in tensors:
        if tensor is not None and (type(tensor) not in _PLAIN_TYPES or tensor.is_meta):
            return False
    return True


def is_plain_type(tensor: Tensor) -> bool:
    return type(tensor) in _PLAIN_TYPES


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a transform is following this tensor."""
    return transformed() and (
        is_compiling() or _unwrapped(tensor) is not tensor or has_tangent(tensor)
    )


def _unwrapped(tensor: Tensor) -> Tensor:
    return torch.func.debug_unwrap(tensor, recurse=False)


def is_materialized(tensor: Tensor) -> bool:
    """Contiguous, and with its values in memory: torch may keep a sign, or all zeros, as a flag."""
    return tensor.is_contiguous() and not tensor.is_neg() and not _is_zero_tensor(tensor)


def are_readable(tensors: Iterable[Tensor | None]) -> bool:
    """Whether all are materialized on the CPU, at the cost of one call."""
    for t in tensors:
        if t is not None and (
            not (t.is_cpu and t.is_contiguous()) or t.is_neg() or _is_zero_tensor(t)
        ):
            return False
    return True


def materialized(tensor: Tensor) -> Tensor:
    if is_materialized(tensor):
        return tensor
    if _is_zero_tensor(tensor):
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    return tensor.resolve_neg().contiguous()


def may_be_differentiated(tensors: Iterable[Tensor | None]) -> bool:
    """Now, or later by whoever runs what is being traced."""
    return wants_gradient(tensors) or not is_plain(tensors)


def wants_gradient(tensors: Iterable[Tensor | None]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return False


def _layers(tensor: Tensor) -> list[Tensor]:
    """The tensor as each transform holds it, down to the plain one."""
    inner = _unwrapped(tensor)
    return [tensor] if inner is tensor else [tensor, *_layers(inner)]


def is_recorded() -> bool:
    """Whether what runs now may be run again on other tensors."""
    return (
        is_compiling() or not state.knows_tracers or bool(state.dispatch_modes() or _is_tracing())
    )


def _shows_its_use() -> bool:
    """Whether tensors tell how they will be differentiated. The compiler guards on that."""
    return not is_recorded() or (is_compiling() and state.knows_tracers and not is_exporting())


def are_constant(tensors: Iterable[Tensor | None]) -> bool:
    """Whether it is certain that no derivative is taken in any of these."""
    if not _shows_its_use() or state.dual_level() >= 0:
        return False
    return not any(layer.requires_grad for t in tensors if t is not None for layer in _layers(t))


def order_in_sight(tensors: Iterable[Tensor | None]) -> int | None:
    """A bound on the order of derivatives in these; None if plain autograd may take any number."""
    if not _shows_its_use() or state.transform_depth is None:
        return None
    if any(_layers(t)[-1].requires_grad for t in tensors if t is not None):
        return None
    return max(1, state.transform_depth() + (state.dual_level() >= 0))


def is_surely(flags: Tensor) -> bool:
    """Whether all the flags can be seen to hold, also over the axes that `vmap` hides."""
    return not is_recorded() and not flags.is_meta and holds_throughout(flags)


def is_cut_off(result: Tensor, source: Tensor) -> bool:
    """Whether `source` is being differentiated and `result` carries no derivative at all."""
    if wants_gradient((source,)) and not result.requires_grad:
        return True
    return has_tangent(source) and not has_tangent(result)


def has_tangent(tensor: Tensor) -> bool:
    if state.has_dual_level and state.dual_level() < 0:
        return False
    while state.is_batched is not None and state.is_batched(tensor):
        tensor = _unwrapped(tensor)
    try:
        return forward_ad.unpack_dual(tensor).tangent is not None
    except RuntimeError:  # `vmap` has no rule for it
        if _unwrapped(tensor) is tensor:
            raise
        return has_tangent(_unwrapped(tensor))


def holds_throughout(flags: Tensor) -> bool:
    """`flags.all()`, also over the axes that `vmap` hides."""
    return bool(torch.func.debug_unwrap(flags).all())
