"""A projection as a layer of a torch model."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from drpinn_fast.sets.base import ConvexSet


class _Slot:
    """Stands in a set for a tensor or module that the layer owns under this name."""

    def __init__(self, name: str) -> None:
        self.name = name


def _mapped(value: Any, name: str, convert: Callable[[Any, str], Any]) -> Any:
    """A copy of a tree of sets, with its leaves converted."""
    if isinstance(value, ConvexSet) and not isinstance(value, nn.Module):
        copy = object.__new__(type(value))
        for key, item in value.__dict__.items():
            setattr(copy, key, _mapped(item, f"{name}_{key}" if name else key, convert))
        return copy
    if type(value) in (tuple, list):
        return type(value)([_mapped(v, f"{name}_{i}", convert) for i, v in enumerate(value)])
    if type(value) is dict:
        return {key: _mapped(item, f"{name}_{key}", convert) for key, item in value.items()}
    return convert(value, name or "inner")


class Projection(nn.Module):
    """Projects its input onto `C`.

    The set's `nn.Parameter`s become the layer's parameters and its other tensors become buffers,
    under the names of the set's attributes. `set` is the set with their current values.
    """

    def __init__(self, C: ConvexSet) -> None:
        super().__init__()
        if not isinstance(C, ConvexSet):
            raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
        self._template = _mapped(C, "", self._adopt)

    def _adopt(self, value: Any, name: str) -> Any:
        if not isinstance(value, Tensor | nn.Module):
            return value
        while hasattr(self, name):
            name += "_"
        if isinstance(value, nn.Parameter | nn.Module):
            setattr(self, name, value)
        else:
            self.register_buffer(name, value)
        return _Slot(name)

    def _fill(self, value: Any, name: str) -> Any:
        return getattr(self, value.name) if isinstance(value, _Slot) else value

    @property
    def set(self) -> ConvexSet:
        return _mapped(self._template, "", self._fill)

    def forward(self, x: Tensor) -> Tensor:
        return _mapped(self._template, "", self._fill).project(x)

    def extra_repr(self) -> str:
        return type(self.set).__name__
