"""Which of torch's transforms and tracers are at work. All use of its private state is here."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN_TYPES = (Tensor, torch.nn.Parameter, type(None))
_PRE_DISPATCH = torch._C.DispatchKey.PreDispatch

below_autograd = torch._C._AutoDispatchBelowAutograd
autocasting = torch._C._is_any_autocast_enabled


def transformed() -> bool:
    """Whether forward mode or a `torch.func` transform is active."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether this comes from `autograd.grad(..., is_grads_batched=True)`."""
    return torch._C._functorch.is_legacy_batchedtensor(gradient)


def is_plain(tensors: Iterable[Tensor | None]) -> bool:
    """Whether these are real tensors that nothing traces, so the dispatcher can be skipped."""
    if torch.compiler.is_compiling() or transformed():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._get_tracing_state():
        return False
    if torch._C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH):
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or (tensor is not None and tensor.is_meta):
            return False
    return True


def is_materialized(tensor: Tensor) -> bool:
    """Contiguous, and with its values in memory: torch may keep a sign, or all zeros, as a flag."""
    return tensor.is_contiguous() and not tensor.is_neg() and not tensor._is_zerotensor()


def materialized(tensor: Tensor) -> Tensor:
    if is_materialized(tensor):
        return tensor
    if tensor._is_zerotensor():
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


def is_cut_off(result: Tensor, source: Tensor) -> bool:
    """Whether `source` is being differentiated and `result` carries no derivative at all."""
    if wants_gradient((source,)) and not result.requires_grad:
        return True
    return has_tangent(source) and not has_tangent(result)


def has_tangent(tensor: Tensor) -> bool:
    if forward_ad._current_level < 0:
        return False
    while torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return forward_ad.unpack_dual(tensor).tangent is not None


def holds_throughout(flags: Tensor) -> bool:
    """`flags.all()`, also over the axes that `vmap` hides."""
    while torch._C._functorch.is_functorch_wrapped_tensor(flags):
        flags = torch._C._functorch.get_unwrapped(flags)
    return bool(flags.all())
