"""Lays tensors out for the native kernels and runs them. Nothing here is differentiable."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops import backend, gpu, modes
from drpinn_fast.ops.faults import native_error
from drpinn_fast.ops.kinds import Kind, Layout, Shape, broadcast_batch

Parameters = Sequence[Tensor | None]

_FLOATS = torch.float32, torch.float64


class Found(NamedTuple):
    """What a search found, beside its value; the derivative rules start from it."""

    vector: Tensor  # the projection; for a squared distance, x minus it
    face: Any  # this and `dual` are None, or empty, if the search did not keep them
    dual: Any


class _Plan(NamedTuple):
    layout: Layout
    sizes: tuple[int, ...]  # as the kernels take them
    spreads_points: bool  # whether x broadcasts against the sets
    looks_up: bool  # whether some parameter has neither one row nor one for each point


@functools.lru_cache(maxsize=1024)
def _plan(kind: Kind, x: Shape, *shapes: Shape | None) -> _Plan:
    layout = kind.measure(x, shapes)
    batches = {
        place: shape[: -len(spec.axes)]
        for place, (spec, shape) in enumerate(zip(kind.parameters, shapes, strict=False))
        if shape is not None
    }
    d, K, L, M, N, R = (layout.sizes[axis] for axis in "dKLMNR")
    own = sum(1 << place for place, batch in batches.items() if batch)
    sizes = kind.code, d, K + L, M + N, L, N, R, own
    looks_up = not {*map(math.prod, batches.values())} <= {1, math.prod(layout.batch)}
    return _Plan(layout, sizes, x[:-1] != layout.batch, looks_up)


def check_types(kind: Kind, x: Tensor, parameters: Parameters) -> None:
    dtype, device = x.dtype, x.device
    if dtype not in _FLOATS:
        raise TypeError(f"x must be float32 or float64, got {dtype}")
    allowed = _FLOATS if kind.is_intersection else (dtype,)
    for spec, tensor in zip(kind.parameters, parameters, strict=False):
        if tensor is not None and (tensor.dtype not in allowed or tensor.device != device):
            raise TypeError(
                f"{spec.name} must be {dtype} on {device} like x, "
                f"got {tensor.dtype} on {tensor.device}"
            )


def _engine(x: Tensor) -> tuple[Any, Any]:
    if x.is_cpu:
        return backend.cpu, (backend.threads(), 0, 0, None)
    return gpu.Engine(backend.cuda), None


def _needs_detour(x: Tensor) -> bool:
    if x.is_cpu or (x.is_cuda and backend.cuda is not None):
        return False
    warn_of_detour(x.device.type)
    return True


def lacks_float64(x: Tensor) -> bool:
    return not x.is_cpu and x.device.type == "mps"


def _returned(result: Tensor | None, x: Tensor) -> Tensor | None:
    """What the device cannot hold stays on the CPU, where the backward pass will want it."""
    if result is None or (result.dtype is torch.float64 and lacks_float64(x)):
        return result
    return result.to(x.device)


@functools.cache
def warn_of_detour(device: str, work: str = "projections") -> None:
    warnings.warn(
        f"this build of drpinn-fast has no {device} kernels, so {work} go through the CPU",
        stacklevel=2,
    )


def _on_cpu(tensors: Parameters) -> list[Any]:
    return [None if tensor is None else tensor.cpu() for tensor in tensors]


def spread(rows: Tensor, axes: int, batch: Shape) -> Tensor | tuple[Tensor, Tensor]:
    """Contiguous rows as an operand. Where points share rows they look them up."""
    own = rows.shape[:-axes]
    count = math.prod(own)
    if count == 1 or count == math.prod(batch):
        return rows
    return rows, torch.arange(count, device=rows.device).view(own).expand(batch).contiguous()


def operand(tensor: Tensor, axes: int, batch: Shape) -> Tensor | tuple[Tensor, Tensor]:
    if not tensor.is_contiguous():
        # An expanded set is still one set.
        tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride()[:-axes])]
    return spread(modes.materialized(tensor), axes, batch)


def _prepare(kind: Kind, x: Tensor, parameters: Parameters) -> tuple[_Plan, Tensor, list[Any]]:
    """The points and the parameters as the kernels read them."""
    dtype, is_ready = x.dtype, x.is_cpu and modes.are_readable(parameters)
    shapes: list[Shape | None] = []
    for tensor in parameters:
        if tensor is None:
            shapes.append(None)
            continue
        shapes.append(tensor.shape)
        if tensor.dtype is not dtype and not (kind.is_intersection and tensor.dtype in _FLOATS):
            is_ready = False
    if not is_ready or dtype not in _FLOATS:
        check_types(kind, x, parameters)
    plan = _plan(kind, x.shape, *shapes)
    if plan.spreads_points:
        x = x.expand(*plan.layout.batch, -1)
    if is_ready and not plan.looks_up:
        return plan, modes.materialized(x), list(parameters)
    operands = [
        None if tensor is None else operand(tensor, len(spec.axes), plan.layout.batch)
        for spec, tensor in zip(kind.parameters, parameters, strict=False)
    ]
    return plan, modes.materialized(x), operands


def _empty(like: Tensor, shape: Shape, dtype: torch.dtype) -> Tensor:
    return torch.empty(size=shape, dtype=dtype, device=like.device)


def find(
    kind: Kind, distance: bool, faces: bool, x: Tensor, parameters: Parameters, vector: bool = True
) -> tuple[Any, ...]:
    """The squared distance, then `Found`. What is not asked for is None."""
    if not x.is_cpu and _needs_detour(x):
        check_types(kind, x, parameters)
        results = find(kind, distance, faces, x.cpu(), _on_cpu(parameters), vector)
        return tuple(_returned(result, x) for result in results)
    plan, x, operands = _prepare(kind, x, parameters)
    batch, face, dual = plan.layout.batch, None, None
    found = torch.empty_like(x) if vector else None
    squared = _empty(x, batch, x.dtype) if distance else None
    if faces:
        face = _empty(x, (*batch, plan.layout.face), torch.int32)
        dual = _empty(x, (*batch, plan.layout.dual), torch.float64)
    engine, place = _engine(x)
    failure = engine.forward(plan.sizes, place, x, operands, found, face, dual, squared)
    if failure is not None:
        raise native_error(kind, failure, batch, parameters)
    return squared, found, face, dual


def evaluate(kind: Kind, distance: bool, x: Tensor, parameters: Parameters) -> Tensor:
    """The projection or the squared distance alone."""
    return find(kind, distance, False, x, parameters, not distance)[not distance]


def allocate(layout: Layout, distance: bool, faces: bool, x: Tensor) -> tuple[Tensor, ...]:
    batch = layout.batch
    return (
        _empty(x, batch if distance else (0,), x.dtype),
        _empty(x, (*batch, x.shape[-1]), x.dtype),
        _empty(x, (*batch, layout.face if faces else 0), torch.int32),
        _empty(x, (*batch, layout.dual if faces else 0), torch.float64),
    )


def search(
    kind: Kind, distance: bool, faces: bool, x: Tensor, parameters: Parameters
) -> tuple[Tensor, ...]:
    """`find` for the dispatcher, with empty tensors in place of None."""
    squared, vector, face, dual = find(kind, distance, faces, x, parameters)
    if not faces:
        nothing = (*vector.shape[:-1], 0)
        face, dual = _empty(x, nothing, torch.int32), _empty(x, nothing, torch.float64)
    return squared if distance else _empty(x, (0,), x.dtype), vector, face, dual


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
    if not x.is_cpu and _needs_detour(x):
        moved = upstream.cpu(), Found(*_on_cpu(found)), x.cpu(), _on_cpu(parameters)
        return [result.to(x.device) for result in pull_back(kind, distance, wanted, *moved)]
    plan, points, operands = _prepare(kind, x, parameters)
    layout = plan.layout
    x_gradient = torch.empty_like(points) if wanted[0] else None
    sums: list[tuple[Tensor, torch.dtype]] = []
    targets: list[Any] = []
    if any(wanted[1:]):
        for spec, tensor, is_wanted in zip(kind.parameters, parameters, wanted[1:], strict=False):
            if tensor is None or not is_wanted:
                targets.append(None)
                continue
            total = torch.zeros(tensor.shape, dtype=torch.float64, device=x.device)
            sums.append((total, tensor.dtype))
            targets.append(spread(total, len(spec.axes), layout.batch))
    vector, face, dual = found
    has_faces = face is not None and (face.shape[-1], dual.shape[-1]) == (layout.face, layout.dual)
    engine, place = _engine(x)
    engine.backward(
        plan.sizes,
        place,
        points,
        operands,
        vector.contiguous(),
        *((face.contiguous(), dual.contiguous()) if has_faces else (None, None)),
        distance,
        modes.materialized(upstream),
        x_gradient,
        targets,
    )
    gradients = [total.to(dtype) for total, dtype in sums]
    if x_gradient is not None:
        gradients.insert(0, x_gradient.sum_to_size(x.shape) if plan.spreads_points else x_gradient)
    return gradients


def solve_face(
    kind: Kind, relaxation: bool, right: Tensor, found: Found, parameters: Parameters
) -> Tensor:
    """The unknowns of kernels/face_system.hpp, for a float64 right-hand side."""
    if not right.is_cpu and _needs_detour(right):
        moved = right.cpu(), Found(*_on_cpu(found)), _on_cpu(parameters)
        return solve_face(kind, relaxation, *moved).to(right.device)
    batch = broadcast_batch(right.shape[:-1], found.vector.shape[:-1], "the answers")
    right, y, face, dual = (modes.materialized(t.expand(*batch, -1)) for t in (right, *found))
    plan, y, operands = _prepare(kind, y, parameters)
    unknowns = torch.empty_like(right)
    engine, place = _engine(y)
    engine.solve_face(plan.sizes, place, y, operands, face, dual, relaxation, right, unknowns)
    return unknowns
