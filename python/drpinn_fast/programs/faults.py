"""Finds what is wrong in a tree of sets, where the op would see only rows and limits."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops.kinds import Shape, broadcast_batch
from drpinn_fast.programs.soft import Soft
from drpinn_fast.sets import matrices
from drpinn_fast.sets.algebra import Scaled, Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Singleton

# These sets raise if that attribute is not finite.
_CHECKED = {Shifted: "shift", Scaled: "factor", Singleton: "point"}
_MATRICES = "A", "E", "M", "Q"


def spared(part: Any, p: Tensor) -> tuple[Any, Tensor]:
    """A copy of a set that does not raise; and p, with NaN for each point where it would have."""
    if type(part) is tuple:
        items = []
        for given in part:
            item, p = spared(given, p)
            items.append(item)
        return tuple(items), p
    if not isinstance(part, ConvexSet):
        return part, p
    copy = object.__new__(type(part))
    for name, given in part.__dict__.items():
        value, p = spared(given, p)
        if name == _CHECKED.get(type(part)):
            is_valid = (1 / value if isinstance(part, Scaled) and part.divide else value).isfinite()
            value = torch.where(is_valid, value, 1)
            broadcast_batch(tuple(p.shape[:-1]), tuple(value.shape[:-1]), f"the {name}")
            p = torch.where(is_valid.all(-1, keepdim=True).to(p.device), p, torch.nan)
        setattr(copy, name, value)
    return copy, p


def check_batches(given: Any, name: str, batch: Shape) -> Shape:
    """Raises with the name of the first argument whose batch axes do not fit."""
    if isinstance(given, Tensor | matrices.Sparse):
        is_matrix = isinstance(given, Tensor) and name in _MATRICES
        own = matrices.values_of(given).shape[: -2 if is_matrix else -1]
        return broadcast_batch(batch, tuple(own), name)
    if isinstance(given, ConvexSet | Soft):
        for key, item in vars(given).items():
            batch = check_batches(item, key, batch)
    elif isinstance(given, tuple | list):
        for item in given:
            batch = check_batches(item, name, batch)
    return batch
