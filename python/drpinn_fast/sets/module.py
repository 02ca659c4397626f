"""A projection as a layer of a torch model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.provenance import Watch, negated_parameter
from drpinn_fast.sets.values import Values, as_tensor

# An Ellipse of the first release kept these copies of its numbers, which went stale.
_RETIRED = ("_fixed_0", "_fixed_1")


class _Slot:
    """Stands in a set for a tensor or module that the layer owns under this name."""

    is_negated = False

    def __init__(self, name: str) -> None:
        self.name = name


def _mapped(value: Any, name: str, convert: Callable[[Any, str], Any]) -> Any:
    """A copy of a tree of sets, with its leaves converted."""
    if value is None or type(value) in (int, str, bool):
        return value
    if type(value) is _Slot:
        return convert(value, name)
    if isinstance(value, ConvexSet) and not isinstance(value, nn.Module):
        copy = object.__new__(type(value))
        slots = [(key, getattr(value, key)) for key in getattr(type(value), "__slots__", ())]
        for key, item in [*value.__dict__.items(), *slots]:
            # Past a frozen dataclass's guard.
            object.__setattr__(copy, key, _mapped(item, f"{name}_{key}" if name else key, convert))
        return copy
    if type(value) in (tuple, list):
        return type(value)([_mapped(v, f"{name}_{i}", convert) for i, v in enumerate(value)])
    if type(value) is dict:
        return {key: _mapped(item, f"{name}_{key}", convert) for key, item in value.items()}
    return convert(value, name or "inner")


class Projection(nn.Module):
    """A layer that projects its input, (..., d), onto `C`.

    The set's `nn.Parameter`s become the layer's parameters and its other tensors become buffers,
    under the names of the set's attributes. `set` is the set with their current values.

    A tensor that was computed from parameters cannot follow them, except `-p` beside `p`. Once they
    change, the layer raises. Build such a set in your model's `forward` instead.

    Args:
        C: a set.
        metric: as for `ConvexSet.project`, (..., d, d); by default the identity.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> dr.Projection(dr.Box(0, 1))(torch.tensor([2.0, 0.5])).tolist()
        [1.0, 0.5]
    """

    _metric: _Slot | None = None
    _watches: tuple[Watch, ...] = ()
    _followed: tuple[str, ...] = ()

    def __init__(self, C: ConvexSet, metric: Values | None = None) -> None:
        super().__init__()
        if not isinstance(C, ConvexSet):
            raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
        self._template = _mapped(C, "", self._adopt)
        if metric is not None:
            self._metric = self._adopt(as_tensor(metric, "metric"), "metric")
        _mapped([self._template, self._metric], "", self._trace)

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

    def _trace(self, slot: Any, _: str) -> Any:
        """Follows or watches a buffer that was computed from parameters."""
        value = self._buffers.get(slot.name) if isinstance(slot, _Slot) else None
        if value is None or not Watch.is_needed(value):
            return slot
        names = {id(parameter): name for name, parameter in self._parameters.items()}
        if source := names.get(id(negated_parameter(value))):
            delattr(self, slot.name)
            self._followed += (slot.name,)
            slot.name, slot.is_negated = source, True
        else:
            self._watches += (Watch(slot.name, value),)
        return slot

    def _fill(self, value: Any, name: str) -> Any:
        if not isinstance(value, _Slot):
            return value
        held = self._buffers.get(value.name)  # several times quicker than the attribute
        held = getattr(self, value.name) if held is None else held
        return -held if value.is_negated else held

    @property
    def set(self) -> ConvexSet:
        """The set, with the layer's current parameters and buffers."""
        return _mapped(self._template, "", self._fill)

    def forward(self, x: Tensor) -> Tensor:
        for watch in self._watches:
            x = watch.checked(x, getattr(self, watch.name))
        C = _mapped(self._template, "", self._fill)
        return (
            C.project(x)
            if self._metric is None
            else C.project(x, metric=self._fill(self._metric, ""))
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                # The device has no float64, so the set's numbers stay where it will project.
                if tensor.dtype is torch.float64 and not isinstance(tensor, nn.Parameter):
                    return tensor
                raise

        return super()._apply(moved, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for key in [key for key in state if key.startswith(prefix)]:
            name = key.removeprefix(prefix)
            is_retired = name.endswith(_RETIRED) and not self._keeps(name)
            if name in self._followed or is_retired:
                del state[key]
        super()._load_from_state_dict(state, prefix, *rest)
        for watch in self._watches:
            watch.expect_load()

    def _keeps(self, name: str) -> bool:
        return hasattr(self, name) and name not in self._non_persistent_buffers_set

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        retired = [name for name in self._buffers if name.endswith(_RETIRED)]
        self._non_persistent_buffers_set.update(retired)

    def extra_repr(self) -> str:
        return type(self.set).__name__
