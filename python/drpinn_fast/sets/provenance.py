"""Notices when a tensor no longer matches the parameters that it was computed from."""

from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import InvalidSetError, required
from drpinn_fast.sets.opaque import Constant

_STALE = (
    "Projection's {} was computed from a parameter that has been changed, replaced or copied "
    "since, and cannot follow it. Build the set in your model's forward, as in "
    "dr.Ball(self.p.exp()).project(x), or pass the nn.Parameter itself"
)


def negated_parameter(value: Tensor) -> Tensor | None:
    """p, if the value is -p."""
    node: Any = value.grad_fn
    if node is None or node.name() != "NegBackward0":
        return None
    return getattr(node.next_functions[0][0], "variable", None)


def _sources(value: Tensor) -> list[Tensor]:
    found, seen, nodes = [], set(), [value.grad_fn]
    while nodes:
        node: Any = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                found.append(node.variable)
    return found


class Watch:
    """Guards the layer's buffer `name`, whose `value` was computed from other tensors."""

    is_blind = False  # The model may hold other sources now, which cannot be seen from here.

    @staticmethod
    def is_needed(value: Tensor) -> bool:
        return modes.is_plain((value,)) and value.grad_fn is not None

    def __init__(self, name: str, value: Tensor) -> None:
        self.name, self._sources = name, _sources(value)
        self._seen: list[Tensor | None] = [source.detach().clone() for source in self._sources]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _seen=state["_seen"] or [None] * len(state["_sources"]))

    def aliases(self) -> dict[str, nn.Parameter]:
        """The layer holds these too, so that whatever swaps a model's parameters shows there."""
        named = {f"{self.name}_source_{i}": source for i, source in enumerate(self._sources)}
        return {name: source for name, source in named.items() if isinstance(source, nn.Parameter)}

    def note_load(self, before: Tensor, loaded: Tensor | None, assigns: bool) -> None:
        """A new value for the buffer comes with its sources, some of which may be loaded later."""
        self.is_blind |= assigns or (loaded is None and any(then is None for then in self._seen))
        if loaded is not None and not self.is_blind and not _is_same(before, loaded):
            self._seen = [
                None if then is None or _is_same(now, then) else now.detach().clone()
                for now, then in zip(self._sources, self._seen, strict=True)
            ]

    def checked(self, value: Tensor, parameters: dict[str, Any]) -> Tensor:
        """The buffer's `value`, once it is known to match the layer's `parameters`."""
        cause = _STALE.format(self.name)
        is_swapped = any(parameters[name] is not p for name, p in self.aliases().items())
        if self.is_blind or (is_swapped and not torch.compiler.is_exporting()):
            raise InvalidSetError(cause)
        is_severed = not value.requires_grad  # by a load, a copy or a cast
        for i, now in enumerate(self._sources):
            if (then := self._seen[i]) is None:
                then = self._seen[i] = now.detach().clone()
            value = required(value, _is_same(now, then).to(value.device), cause)
            if is_severed and modes.wants_gradient((now,)):
                value = value + Constant.apply(now, torch.zeros_like(value), cause)
        return value


def _is_same(now: Tensor, then: Tensor) -> Tensor:
    return torch.isclose(now, then.to(now), 0, 0, equal_nan=True).all()
