"""All that we read of torch's private state, each item tried once at import.

An item that is missing, or no longer answers as it did, is None or gives its cautious answer.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad

missing: list[str] = []


def _find(path: str, works: Callable[[Any], object]) -> Any:
    try:
        found = operator.attrgetter(path)(torch)
        if works(found):
            return found
    except (AttributeError, TypeError, RuntimeError):
        pass
    missing.append(path)
    return None


def _question(path: str, *arguments: Any) -> Any:
    return _find(path, lambda ask: isinstance(ask(*arguments), int))


def _opens(guard: Any) -> bool:
    with guard():
        return True


def _counts_levels(level: Any) -> bool:
    if level != -1:
        return isinstance(level, int) and level >= 0
    with forward_ad.dual_level():
        return bool(forward_ad._current_level >= 0)


_sample = torch.zeros(1, device="cpu")

below_autograd = _find("_C._AutoDispatchBelowAutograd", _opens)
functorch_is_active = _question("_C._are_functorch_transforms_active")
has_dual_level = _find("autograd.forward_ad._current_level", _counts_levels) is not None
knows_transforms = not missing

pre_dispatch = _find("_C.DispatchKey.PreDispatch", lambda key: True)
is_key_included = _question("_C._dispatch_tls_is_dispatch_key_included", pre_dispatch)
dispatch_modes = _question("_C._len_torch_dispatch_stack")
knows_tracers = not missing

is_legacy_batched = _question("_C._functorch.is_legacy_batchedtensor", _sample)
is_batched = _question("_C._functorch.is_batchedtensor", _sample)
autocasting = _question("_C._is_any_autocast_enabled")
is_zero_tensor = _question("Tensor._is_zerotensor", _sample)
tracing_state = _find("_C._get_tracing_state", lambda ask: ask() is None)
transform_depth = _question("_C._functorch.get_dynamic_layer_stack_depth")

# What it takes for an op to have one rule that serves every transform.
SingleLevelFunction = _find("autograd.function._SingleLevelFunction", lambda base: base.apply)
single_level = _find("_functorch.utils.enable_single_level_autograd_function", _opens)
forward_mode = _find(
    "autograd.forward_ad._set_fwd_grad_enabled", lambda on: _opens(lambda: on(True))
)
knows_levels = None not in (below_autograd, SingleLevelFunction, single_level, forward_mode)


def dual_level() -> int:
    return forward_ad._current_level
