"""Errors for sets whose values are invalid, raised at the call since parameters drift."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.kinds import Kind, Shape, broadcast_batch

EMPTY_SET = (
    "the set is empty (on_empty='nan' gives a NaN row instead, and 'nearest' relaxes A x <= b)"
)
# In the order of `Fault` in kernels/common.hpp.
_WORDING = (
    "",
    "{name} must be finite",
    "{name} must be non-negative",
    "lower must not exceed upper, and each must leave room for a finite number",
    "rotation must be finite and orthogonal (R'R = I to 1e-5)",
    EMPTY_SET,
    "the switching terms contradict each other, so their graph is empty",
    "metric must be positive definite",
    "an ellipsoid in an intersection must not be flat; write its flat directions as an Affine",
    "the set is empty even without its Polyhedron rows, which are all that 'nearest' relaxes",
)
_UNSOLVED = (
    "did not converge",
    "cannot be told from rounding, since the point is too far or the set too badly conditioned,",
)


class InvalidSetError(ValueError):
    """A set's values are invalid. It is a `ValueError`.

    Args:
        cause: what is wrong, with the argument's name.
        index: the first bad batch index, which is () for a single set. Default: ().

    Examples:
        >>> import drpinn_fast as dr
        >>> try:
        ...     dr.Ball([[1.0], [-1.0]]).project([0.0])
        ... except dr.InvalidSetError as error:
        ...     print(error.index)
        (1,)
    """

    def __init__(self, cause: str, index: Shape = ()) -> None:
        super().__init__(cause, index)
        self.cause, self.index = cause, index

    def __str__(self) -> str:
        if not self.index:
            return self.cause
        shown = self.index[0] if len(self.index) == 1 else self.index
        return f"{self.cause}; first at batch index {shown}"


def native_error(
    kind: Kind, failure: tuple[int, int, int], batch: Shape, parameters: Sequence[Tensor | None]
) -> Exception:
    fault, culprit, point = failure
    where = unravel(point, batch)
    if fault >= len(_WORDING):
        cause = _UNSOLVED[fault - len(_WORDING)]
        return RuntimeError(
            f"the {kind.name} projection {cause} for the point at batch index {where}"
        )
    own: Shape = ()
    for (name, axes, _), tensor in zip(kind.parameters, parameters, strict=False):
        if tensor is not None:
            own = broadcast_batch(own, tuple(tensor.shape[: -len(axes)]), name)
    index = tuple(i % size for i, size in zip(where[len(where) - len(own) :], own, strict=True))
    name = kind.parameters[culprit].name.removesuffix("2")  # Blocks are not the caller's concern.
    return InvalidSetError(_WORDING[fault].format(name=name), index)


def unravel(flat: int, shape: Sequence[int]) -> Shape:
    return tuple(int(i) for i in np.unravel_index(flat, shape))


def _require(holds: Tensor, cause: str) -> Tensor:
    if not holds.all():
        raise InvalidSetError(cause, unravel(int(holds.flatten().int().argmin()), holds.shape))
    return holds.new_ones(())


def _require_batched(info: Any, dims: tuple[int, None], holds: Tensor, cause: str) -> Any:
    return torch.ops.drpinn_fast.require(holds.movedim(dims[0], 0), cause), None


library.define("require(Tensor holds, str cause) -> Tensor", tags=WAITS)
library.impl("require", _require, "CompositeExplicitAutograd")
torch.library.register_fake(
    "drpinn_fast::require", lambda holds, cause: holds.new_empty(()), lib=library
)
torch.library.register_vmap("drpinn_fast::require", _require_batched, lib=library)


def required(value: Tensor, holds: Tensor, cause: str) -> Tensor:
    """`value`, once `holds` is true throughout. Depending on the check keeps it in a graph."""
    return value * torch.ops.drpinn_fast.require(holds, cause)


def finite(value: Tensor, name: str) -> Tensor:
    """`value`, of shape (..., n), once it is known to be finite."""
    if modes.is_plain((value,)) and math.isfinite(value.detach().sum()):
        return value
    return required(value, value.isfinite().all(-1), f"{name} must be finite")
