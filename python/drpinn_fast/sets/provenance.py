"""Notices when a tensor no longer matches the parameters that it was computed from."""

from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import required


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
            if isinstance(getattr(node, "variable", None), nn.Parameter):
                found.append(node.variable)
    return found


class Watch:
    """Of the buffer `name`, which holds `value`."""

    @staticmethod
    def is_needed(value: Tensor) -> bool:
        return modes.is_plain((value,)) and value.grad_fn is not None

    def __init__(self, name: str, value: Tensor) -> None:
        self.name, self._sources = name, _sources(value)
        self._seen: list[Tensor] | None = [source.detach().clone() for source in self._sources]

    def expect_load(self) -> None:
        """A state dict sets the buffer and its sources together, so their next values are right."""
        self._seen = None

    def checked(self, x: Tensor, value: Tensor) -> Tensor:
        if not value.requires_grad:  # the user has put a constant in its place
            return x
        if self._seen is None:
            self._seen = [source.detach().clone() for source in self._sources]
        for now, then in zip(self._sources, self._seen, strict=True):
            x = required(
                x,
                torch.isclose(now, then.to(now), 0, 0, equal_nan=True).all().to(x.device),
                f"Projection's {self.name} was computed from a parameter that has changed since, "
                "and cannot follow it. Build the set in your model's forward, as in "
                "dr.Ball(self.p.exp()).project(x), or pass the nn.Parameter itself",
            )
        return x
