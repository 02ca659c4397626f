"""Lays tensors out for the native kernels and runs them. Nothing here is differentiable."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops import backend, modes
from drpinn_fast.ops.faults import native_error
from drpinn_fast.ops.kinds import Kind, Layout, Shape

Parameters = Sequence[Tensor | None]


class Found(NamedTuple):
    """What a search found, beside its value; the derivative rules start from it."""

    vector: Tensor  # the projection; for a squared distance, x minus it
    face: Tensor
    dual: Tensor


_measure = functools.lru_cache(maxsize=1024)(Kind.measure)


def _layout(kind: Kind, x: Tensor, parameters: Parameters) -> Layout:
    return _measure(kind, x.shape, tuple([None if p is None else p.shape for p in parameters]))


def _sizes(kind: Kind, layout: Layout) -> tuple[int, int, int, int]:
    return kind.code, layout.dim, layout.size, layout.equalities


def check_types(kind: Kind, x: Tensor, parameters: Parameters) -> None:
    dtype, device = x.dtype, x.device
    if dtype is not torch.float64 and dtype is not torch.float32:
        raise TypeError(f"x must be float32 or float64, got {dtype}")
    for spec, tensor in zip(kind.parameters, parameters, strict=True):
        if tensor is not None and (tensor.dtype is not dtype or tensor.device != device):
            raise TypeError(
                f"{spec.name} must be {dtype} on {device} like x, "
                f"got {tensor.dtype} on {tensor.device}"
            )


def _engine(x: Tensor) -> tuple[Any, tuple[int, int, int]]:
    if x.is_cpu:
        return backend.cpu, (backend.threads(), 0, 0)
    return backend.cuda, (1, x.device.index, torch.cuda.current_stream(x.device).cuda_stream)


def _needs_detour(x: Tensor) -> bool:
    if x.is_cpu or (x.is_cuda and backend.cuda is not None):
        return False
    _warn_of_detour(x.device.type)
    return True


@functools.cache
def _warn_of_detour(device: str) -> None:
    warnings.warn(
        f"this build of drpinn-fast has no {device} kernels, so projections go through the CPU",
        stacklevel=2,
    )


def _on_cpu(tensors: Parameters) -> list[Any]:
    return [None if tensor is None else tensor.cpu() for tensor in tensors]


def _spread(rows: Tensor, axes: int, batch: Shape) -> Tensor | tuple[Tensor, Tensor]:
    """Contiguous rows as an operand. Where points share rows they look them up."""
    own = rows.shape[:-axes]
    count = math.prod(own)
    if count == 1 or count == math.prod(batch):
        return rows
    return rows, torch.arange(count, device=rows.device).view(own).expand(batch).contiguous()


def _operands(kind: Kind, parameters: Parameters, batch: Shape) -> list[Any]:
    operands: list[Any] = []
    for spec, tensor in zip(kind.parameters, parameters, strict=True):
        if tensor is None:
            operands.append(None)
            continue
        axes = len(spec.axes)
        if not tensor.is_contiguous():
            # An expanded set is still one set.
            kept = tuple(slice(None if stride else 1) for stride in tensor.stride()[:-axes])
            tensor = tensor[kept].contiguous()
        tensor = tensor.resolve_neg() if tensor.dtype is torch.float64 else tensor.double()
        operands.append(tensor if tensor.ndim == axes else _spread(tensor, axes, batch))
    return operands


def _points(x: Tensor, layout: Layout) -> Tensor:
    if x.shape[:-1] != layout.batch:
        x = x.expand(*layout.batch, layout.dim)
    return modes.materialized(x)


def _empty(like: Tensor, shape: Shape, dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=like.device)


def evaluate(kind: Kind, distance: bool, x: Tensor, parameters: Parameters) -> Tensor:
    """The projection or the squared distance alone."""
    check_types(kind, x, parameters)
    if _needs_detour(x):
        return evaluate(kind, distance, x.cpu(), _on_cpu(parameters)).to(x.device)
    layout = _layout(kind, x, parameters)
    x = _points(x, layout)
    if distance:
        value = _empty(x, layout.batch, x.dtype)
        _forward(kind, layout, x, parameters, None, None, None, value)
    else:
        value = torch.empty_like(x)
        _forward(kind, layout, x, parameters, value, None, None, None)
    return value


def allocate(layout: Layout, distance: bool, faces: bool, x: Tensor) -> tuple[Tensor, ...]:
    batch = layout.batch
    return (
        _empty(x, batch if distance else (0,), x.dtype),
        _empty(x, (*batch, layout.dim), x.dtype),
        _empty(x, (*batch, layout.face if faces else 0), torch.int32),
        _empty(x, (*batch, layout.dual if faces else 0), torch.float64),
    )


def search(
    kind: Kind, distance: bool, faces: bool, x: Tensor, parameters: Parameters
) -> tuple[Tensor, ...]:
    """The squared distance, if asked for, then `Found`, whose last two fields need `faces`."""
    check_types(kind, x, parameters)
    if _needs_detour(x):
        results = search(kind, distance, faces, x.cpu(), _on_cpu(parameters))
        return tuple(result.to(x.device) for result in results)
    layout = _layout(kind, x, parameters)
    squared, vector, face, dual = results = allocate(layout, distance, faces, x)
    state = (face, dual) if faces else (None, None)
    x = _points(x, layout)
    _forward(kind, layout, x, parameters, vector, *state, squared if distance else None)
    return results


def _forward(
    kind: Kind, layout: Layout, x: Tensor, parameters: Parameters, *outputs: Tensor | None
) -> None:
    engine, place = _engine(x)
    operands = _operands(kind, parameters, layout.batch)
    failure = engine.forward(_sizes(kind, layout), place, x, operands, *outputs)
    if failure is not None:
        raise native_error(kind, failure, layout.batch, parameters)


def pull_back(
    kind: Kind,
    distance: bool,
    wanted: Sequence[bool],
    upstream: Tensor,
    found: Found,
    x: Tensor,
    parameters: Parameters,
) -> list[Tensor]:
    """The gradients of those among x and the parameters that are `wanted`."""
    if _needs_detour(x):
        moved = upstream.cpu(), Found(*_on_cpu(found)), x.cpu(), _on_cpu(parameters)
        return [result.to(x.device) for result in pull_back(kind, distance, wanted, *moved)]
    layout = _layout(kind, x, parameters)
    points = _points(x, layout)
    x_gradient = torch.empty_like(points) if wanted[0] else None
    sums: list[Tensor] = []
    targets: list[Any] = []
    for spec, tensor, is_wanted in zip(kind.parameters, parameters, wanted[1:], strict=True):
        if tensor is None or not is_wanted:
            targets.append(None)
            continue
        sums.append(torch.zeros(tensor.shape, dtype=torch.float64, device=x.device))
        targets.append(_spread(sums[-1], len(spec.axes), layout.batch))
    state = (found.face.contiguous(), found.dual.contiguous())
    engine, place = _engine(x)
    engine.backward(
        _sizes(kind, layout),
        place,
        points,
        _operands(kind, parameters, layout.batch),
        found.vector.contiguous(),
        *(state if sums or not distance else (None, None)),
        distance,
        modes.materialized(upstream),
        x_gradient,
        targets,
    )
    gradients = [total.to(x.dtype) for total in sums]
    if x_gradient is not None:
        gradients.insert(0, x_gradient if points is x else x_gradient.sum_to_size(x.shape))
    return gradients
