"""A projection as a layer of a torch model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.ops import modes
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.matrices import Sparse, as_matrix
from drpinn_fast.sets.provenance import Watch, negated_parameter
from drpinn_fast.sets.values import as_tensor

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
    if isinstance(value, ConvexSet | Sparse) and not isinstance(value, nn.Module):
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
    are changed or replaced, the layer raises. Build such a set in your model's `forward` instead.

    Args:
        C: a set.
        metric: as for `ConvexSet.project`, (..., d, d); by default the identity.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> dr.Projection(dr.Box(0, 1))(torch.tensor([2.0, 0.5])).tolist()
        [1.0, 0.5]
    """

    _metric: Any = None
    _watches: tuple[Watch, ...] = ()
    _followed: tuple[str, ...] = ()
    # Averaging two models turns an infinite bound into inf - inf. The average is a copy, or has
    # been loaded, so such a layer notes the infinite entries of its tensors, with NaN for the rest.
    _infinities: dict[str, Tensor] | None = None

    def __init__(self, C: ConvexSet, metric: Any = None) -> None:
        super().__init__()
        if not isinstance(C, ConvexSet):
            raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
        self._template = _mapped(C, "", self._adopt)
        if metric is not None:
            self._metric = _mapped(as_matrix(metric, "metric", as_tensor), "metric", self._adopt)
        _mapped([self._template, self._metric], "", self._trace)
        self._hold_sources()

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

    def _hold_sources(self) -> None:
        for watch in self._watches:
            self._parameters.update(watch.aliases() | self._parameters)

    def _aliases(self) -> list[str]:
        return [name for watch in self._watches for name in watch.aliases()]

    def _fill(self, slot: Any, _: str) -> Any:
        if not isinstance(slot, _Slot):
            return slot
        name = slot.name
        held: Any = self._buffers.get(name)  # several times quicker than the attribute
        held = self._parameters.get(name) if held is None else held
        held = getattr(self, name) if held is None else held
        if self._infinities and name in self._infinities:
            held = _with_infinities(held, self._infinities[name])
        for watch in self._watches:
            if watch.name == name:
                held = watch.checked(held, self._parameters)
        return -held if slot.is_negated else held

    @property
    def set(self) -> ConvexSet:
        """The set, with the layer's current parameters and buffers."""
        return _mapped(self._template, "", self._fill)

    def forward(self, x: Tensor) -> Tensor:
        C = _mapped(self._template, "", self._fill)
        if self._metric is None:
            return C.project(x)
        return C.project(x, metric=_mapped(self._metric, "", self._fill))

    def __getattr__(self, name: str) -> Any:
        if self._infinities and name in self._infinities:
            self._restore_infinities()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        for watch in self._watches:
            if watch.name == name:  # The user has put another tensor in a computed one's place.
                self._watches = tuple(other for other in self._watches if other is not watch)
                for alias in watch.aliases():
                    del self._parameters[alias]

    def _note_infinities(self) -> None:
        self._infinities = {
            name: torch.where(tensor.isinf(), tensor.detach(), torch.nan)
            for name, tensor in (self._buffers | self._parameters).items()
            if tensor is not None and tensor.layout is torch.strided
            if modes.is_plain((tensor,)) and tensor.isinf().any()
        }

    def _restore_infinities(self) -> None:
        for name, infinities in (self._infinities or {}).items():
            tensor = (self._buffers | self._parameters).get(name)
            if tensor is not None and modes.is_plain((tensor,)) and tensor.isnan().any():
                tensor.data.copy_(_with_infinities(tensor.data, infinities))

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

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._restore_infinities()
        super()._save_to_state_dict(state, prefix, *rest)
        for alias in self._aliases():
            del state[prefix + alias]

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, *rest: Any
    ) -> None:
        for key in [key for key in state if key.startswith(prefix)]:
            name = key.removeprefix(prefix)
            is_retired = name.endswith(_RETIRED) and not self._keeps(name)
            if name in self._followed or is_retired:
                del state[key]
        self._restore_infinities()
        watches, aliases = self._watches, [prefix + alias for alias in self._aliases()]
        assigns = metadata.get("assign_to_params_buffers", False)
        for watch in watches:
            watch.note_load(getattr(self, watch.name), state.get(prefix + watch.name), assigns)
        self._watches = ()  # so that an assignment by the load is not taken for the user's
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        self._watches, missing = watches, rest[1]
        for name in [watch.name for watch in watches if prefix + watch.name in state]:
            self._buffers[name] = getattr(self, name).detach()  # Its graph is of the old value.
        missing[:] = [key for key in missing if key not in aliases]
        self._note_infinities()

    def _keeps(self, name: str) -> bool:
        return hasattr(self, name) and name not in self._non_persistent_buffers_set

    def __getstate__(self) -> dict[str, Any]:
        self._restore_infinities()
        # A tensor with a graph cannot be copied.
        computed = {k: v.detach() for k, v in self._buffers.items() if v is not None and v.grad_fn}
        return super().__getstate__() | {"_buffers": self._buffers | computed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        retired = [name for name in self._buffers if name.endswith(_RETIRED)]
        self._non_persistent_buffers_set.update(retired)
        for watch in self._watches:  # A pickle keeps no graph.
            self._buffers[watch.name] = getattr(self, watch.name).detach()
        self._hold_sources()
        self._note_infinities()

    def extra_repr(self) -> str:
        return type(self._template if type(self._template) is not _Slot else self.set).__name__


def _with_infinities(tensor: Tensor, infinities: Tensor) -> Tensor:
    if tensor.shape != infinities.shape:
        return tensor
    return torch.where(tensor.isnan(), infinities.to(tensor), tensor)
