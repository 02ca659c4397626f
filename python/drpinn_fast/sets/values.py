"""Turns what users pass for points and parameters into tensors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.ops.kinds import MAX_DIMENSION, broadcast_batch

Values: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float

_LONGEST_SHARED_ROW = 2**15


def _holds_live_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_live_tensor(item) for item in value)
    return isinstance(value, Tensor) and (value.requires_grad or modes.is_wrapped(value))


def as_tensor(value: Values, name: str) -> Tensor:
    """A tensor stays itself, so that it can be learned; anything else becomes float64."""
    if isinstance(value, Tensor):
        if (dtype := value.dtype).is_complex or dtype is torch.bool:
            raise TypeError(f"{name} must hold real numbers, got {dtype}")
        return value
    if isinstance(value, int | float):
        if torch.compiler.is_compiling():  # `full` would compile again for each value
            return torch.ones((), dtype=torch.float64) * value
        return torch.full((), value, dtype=torch.float64)
    if _holds_live_tensor(value):
        raise TypeError(
            f"{name} is a list of tensors, which loses their gradients; use torch.stack"
        )
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must hold real numbers, got {type(value).__name__} of {array.dtype}"
        )
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def as_points(x: Values, name: str) -> Tensor:
    if isinstance(x, Tensor):
        if not x.is_floating_point():
            raise TypeError(f"{name} must have a floating-point dtype, got {x.dtype}")
        return x
    if isinstance(x, np.ndarray) and x.dtype in (np.float16, np.float32, np.float64):
        # An axis of length one may run backwards and still count as contiguous.
        x = x.copy() if min(x.strides, default=0) < 0 else x
        return torch.from_numpy(np.require(x, requirements=["C", "W", "A"]))
    return as_tensor(x, name)


def as_scalar(value: Values, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.ndim and tensor.shape[-1] != 1:
        raise ValueError(
            f"{name} must be a number or have shape (..., 1), got {tuple(tensor.shape)}; "
            f"for one value a point, pass {name}[..., None]"
        )
    return tensor


def as_rows(value: Values, name: str, axes: str) -> Tensor:
    """A parameter whose last axes are `axes`, such as "K, d", none of them empty."""
    tensor = as_tensor(value, name)
    count = len(axes.split(","))
    if tensor.ndim < count or 0 in tensor.shape[-count:]:
        raise ValueError(
            f"{name} must have shape (..., {axes}) and not be empty, got {tuple(tensor.shape)}"
        )
    return tensor


def check_dense(dim: int, when: str) -> None:
    """Refuses a dimension whose d × d matrix no kernel would take, before that is formed."""
    if dim > MAX_DIMENSION:
        raise ValueError(f"x has d = {dim}; {when}, the limit is d <= {MAX_DIMENSION}")


def width(vector: Tensor | None) -> int | None:
    """The dimension that a vector fixes; a plain number serves every coordinate."""
    return vector.shape[-1] if vector is not None and vector.ndim else None


def common_dimension(**dims: int | None) -> int | None:
    first, common = "", None
    for name, dim in dims.items():
        if common is None:
            first, common = name, dim
        elif dim is not None and dim != common:
            raise ValueError(f"{name} must have {common} coordinates like {first}, got {dim}")
    return common


def cast(parameter: Tensor, x: Tensor) -> Tensor:
    is_here = (parameter.is_cpu and x.is_cpu) or parameter.device == x.device
    return parameter if is_here and parameter.dtype is x.dtype else parameter.to(x)


def fit(parameter: Tensor, x: Tensor, name: str, size: int | None = None) -> Tensor:
    """A vector parameter (or, with size=1, a scalar one) as torch operations on x need it."""
    parameter = cast(parameter, x)
    if parameter.ndim == 0:
        return parameter.expand(x.shape[-1] if size is None else size)
    if parameter.ndim > 1:
        broadcast_batch(tuple(x.shape[:-1]), tuple(parameter.shape[:-1]), name)
    return parameter


def fit_size(parameter: Tensor, x: Tensor, name: str) -> Tensor:
    """`fit` for a radius or a total that no kernel is going to check."""
    size = finite(fit(parameter, x, name, 1), name)
    return required(size, size[..., 0] >= 0, f"{name} must be non-negative")


def fit_to_read(parameter: Tensor, x: Tensor, name: str, size: int | None = None) -> Tensor:
    """`fit`, for a result that is only read and not kept, which lets calls share a number's row."""
    if parameter.ndim == 1:
        return cast(parameter, x)
    if are_numbers(x, parameter):
        return shared_row(parameter.item(), x, size)
    return fit(parameter, x, name, size)


def are_numbers(x: Tensor, *parameters: Tensor) -> bool:
    """Whether, in this call, the parameters are constants whose values may be read."""
    for parameter in parameters:
        if parameter.ndim or parameter.requires_grad or not parameter.is_cpu:
            return False
    return x.is_cpu and modes.is_plain((x, *parameters))


def shared_row(number: float, x: Tensor, size: int | None = None) -> Tensor:
    """A number for each coordinate of x, where `are_numbers`. It must not be kept or changed."""
    size = x.shape[-1] if size is None else size
    make = _remembered_row if size <= _LONGEST_SHARED_ROW else _row
    return make(number, math.copysign(1, number), x.dtype, size)


def _row(number: float, sign: float, dtype: torch.dtype, size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.full((size,), number, dtype=torch.float64, device="cpu").to(dtype)


# Found by value, so an edit is never missed. `sign` tells the two zeros apart.
_remembered_row = functools.lru_cache(maxsize=64)(_row)


def fit_matrix(matrix: Tensor, x: Tensor, name: str) -> Tensor:
    broadcast_batch(tuple(x.shape[:-1]), tuple(matrix.shape[:-2]), name)
    return cast(matrix, x)


def join(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Concatenates along `axis`, broadcasting the axes before it."""
    batch: tuple[int, ...] = ()
    for part in parts:
        batch = broadcast_batch(batch, tuple(part.shape[:axis]), "a parameter")
    return torch.cat([part.expand(*batch, *part.shape[axis:]) for part in parts], axis)


def unit(vector: Tensor) -> Tensor:
    """The direction of a vector, and zero for zero."""
    largest = vector.detach().abs().amax(-1, keepdim=True)
    zero = largest == 0
    scaled = torch.where(zero, 1.0, vector / torch.where(zero, 1.0, largest))
    return torch.where(zero, 0.0, scaled / scaled.square().sum(-1, keepdim=True).sqrt())


def magnitude(vector: Tensor) -> Tensor:
    """The largest entry's size, (..., 1), as a constant that it is safe to divide by."""
    limits = torch.finfo(vector.dtype)
    return vector.detach().abs().amax(-1, keepdim=True).clamp(limits.tiny, limits.max)


def length(vector: Tensor) -> Tensor:
    """The Euclidean norm, (...), also where its square is out of range."""
    scale = magnitude(vector)
    return scale[..., 0] * torch.linalg.vector_norm(vector / scale, dim=-1)


def finite_rows(points: Tensor) -> Tensor:
    return points.isfinite().all(-1, keepdim=True)


def like_given(answer: Tensor, *given: Any) -> Any:
    """NumPy arrays in, and no tensor, give a NumPy array out."""
    is_numpy = any(isinstance(v, np.ndarray) for v in given)
    if is_numpy and not any(isinstance(v, Tensor) for v in given):
        return answer.detach().numpy()
    return answer
