"""Lays a programme out for the native engines and runs them. Nothing here is differentiable."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops import backend, modes
from drpinn_fast.ops.faults import InvalidSetError, unravel
from drpinn_fast.ops.kinds import Shape, broadcast_batch
from drpinn_fast.ops.launch import operand, spread
from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.layout import Data, Forms, Found

_NAN = "; on_failure='nan' gives a NaN row and a status instead"
_BY_STATUS = {
    layout.EMPTY: "the programme's set is empty" + _NAN,
    layout.UNBOUNDED: "the programme is unbounded: its cost falls without end" + _NAN,
    layout.INACCURATE: "no answer could be vouched for: the programme is too badly conditioned, "
    "or nearly empty or unbounded, or has smoothing and no interior" + _NAN,
}
# In the order of `Cause` in programs/program.hpp.
_BY_CAUSE = (
    "",
    "p must be finite",
    "Q must be finite",
    "Q must be positive semidefinite, and is indefinite",
    "the matrices (A, E and M) must be finite",
    "a limit (b, e, lower, upper, offset or total) is NaN, an equality's is infinite, or a Soft's "
    "lower one exceeds its upper one",
    "the weight of a Soft must be finite and non-negative",
    "the answer is not unique, so it has no derivative; smoothing= or a definite Q gives it one",
    "the multipliers are not unique, so they have no derivative; smoothing= gives them one",
    "the answer's face is too badly conditioned for a derivative",
)
_FLOATS = torch.float32, torch.float64
_WIDE = torch.empty((), dtype=torch.float64, device="cpu")


class _Plan(NamedTuple):
    batch: Shape
    sizes: list[int]  # as the engines take them
    rows: int
    axes: list[int]
    looks_up: bool  # whether some tensor has neither one row nor one for each point


@functools.lru_cache(maxsize=1024)
def _plan(forms: tuple[int, ...], more: Shape, *kinds: tuple[Shape, torch.dtype] | None) -> _Plan:
    """`kinds` has the shape and the dtype of each tensor."""
    for place, kind in enumerate(kinds):
        if kind and kind[1] not in ((torch.int64,) if _is_pattern(place) else _FLOATS):
            raise TypeError(f"numbers must be float32 or float64 and indices int64, got {kind[1]}")
    shapes = [None if kind is None else kind[0] for kind in kinds]
    batch = broadcast_batch(layout.batch_of(forms, shapes), more, "the answers")
    axes, points = layout.own_axes(forms), math.prod(batch)
    counts = {math.prod(s[:-own]) for s, own in zip(shapes, axes, strict=True) if s is not None}
    sizes = [points, (shapes[0] or ())[-1], *forms[1:]]
    return _Plan(batch, sizes, sum(layout.heights(forms)), axes, not counts <= {1, points})


def _prepare(data: Data, forms: Forms, more: Shape = ()) -> tuple[_Plan, list[Any]]:
    plan = _plan(tuple(forms), more, *[None if t is None else (t.shape, t.dtype) for t in data])
    if not plan.looks_up and modes.are_readable(data):
        return plan, list(data)
    return plan, [
        None if tensor is None else _operand(tensor.cpu(), axes, plan.batch, place)
        for place, (tensor, axes) in enumerate(zip(data, plan.axes, strict=True))
    ]


def _is_pattern(place: int) -> bool:
    return place in (2, 3) or (place > 3 and (place - 4) % 6 in (1, 2))


def _operand(tensor: Tensor, axes: int, batch: Shape, place: int) -> Any:
    return tensor.contiguous() if _is_pattern(place) else operand(tensor, axes, batch)


def _error(trouble: tuple[int, int, int], batch: Shape) -> InvalidSetError:
    point, status, cause = trouble
    return InvalidSetError(_BY_CAUSE[cause] or _BY_STATUS[status], unravel(point, batch))


def allocate(batch: Shape, dim: int, rows: int, faces: bool, like: Tensor | None = None) -> Found:
    """On the device of `like`, or else the CPU. Torch parses this form of the call the quickest."""
    wide = _WIDE if like is None else like.new_empty((), dtype=torch.float64)
    return Found(
        wide.new_empty(size=(*batch, dim)),
        wide.new_empty(size=(*batch, rows)),
        wide.new_empty(size=batch),
        wide.new_empty(size=(*batch, rows), dtype=torch.int8) if faces else None,
        wide.new_empty(size=batch, dtype=torch.int64),
    )


def _earlier(start: Sequence[Any], batch: Shape) -> list[Any]:
    """A start only guides the search, so it must not add to the batch."""
    own = start[0].shape[:-1]
    if own == batch and modes.are_readable(start):
        return list(start)
    if broadcast_batch(batch, tuple(own), "start") != batch:
        raise ValueError(f"start has the batch axes {tuple(own)}, and the programme has {batch}")
    return [None if tensor is None else operand(tensor.cpu(), 1, batch) for tensor in start]


def minimize(data: Data, forms: Forms, smoothing: float, start: Data) -> Found:
    """The answers are on the CPU. Without the option for it, the face is None."""
    plan, operands = _prepare(data, forms)
    options = forms[0]
    found = allocate(plan.batch, plan.sizes[1], plan.rows, options & layout.FACES != 0)
    trouble, factors = backend.cpu.minimize(
        plan.sizes,
        smoothing,
        backend.threads(),
        operands,
        options & layout.STRICT != 0,
        options & layout.COARSE != 0,
        _earlier(start, plan.batch) if start else [],
        found,
    )
    if trouble is not None and options & layout.RAISES:
        raise _error(trouble, plan.batch)
    if factors is not None:
        # They live as long as the face's memory does, which a compiled graph saves like any other.
        found.face.untyped_storage().factors = factors, found.point.data_ptr(), plan.sizes
    return found


def _factors(found: Found, plan: _Plan) -> Any:
    """The forward pass's own, if these are still its very answers."""
    factors, *made_for = getattr(found.face.untyped_storage(), "factors", (None,))
    return factors if made_for == [found.point.data_ptr(), plan.sizes] else None


def _in_batch(found: Found, batch: Shape) -> Found:
    extra = found.status.ndim
    return Found(*[modes.materialized(t.cpu().expand((*batch, *t.shape[extra:]))) for t in found])


def solve_faces(
    right: Tensor, data: Data, forms: Forms, smoothing: float, found: Found, unique: Sequence[bool]
) -> Tensor:
    """`unique` says whether the point and the multipliers must be so, if `right` asks of them."""
    more = broadcast_batch(tuple(right.shape[:-1]), tuple(found.status.shape), "the answers")
    plan, operands = _prepare(data, forms, more)
    found, given = _in_batch(found, plan.batch), right
    right = modes.materialized(right.cpu().expand(*plan.batch, -1))
    unknowns = torch.empty_like(right)
    call = plan.sizes, smoothing, backend.threads(), operands, found, _factors(found, plan)
    if trouble := backend.cpu.solve_program_faces(*call, right, unknowns, unique[0], unique[1]):
        raise _error(trouble, plan.batch)
    return unknowns.to(given.device)


def pull_back(
    upstream: Data, wanted: Sequence[bool], data: Data, forms: Forms, smoothing: float, found: Found
) -> list[Tensor]:
    """The gradients of the `wanted` data, given those of the point, multipliers and value."""
    plan, operands = _prepare(data, forms)
    found = _in_batch(found, plan.batch)
    sums: list[tuple[Tensor, Tensor]] = []
    targets: list[Any] = [None] * len(data)
    for place, (tensor, is_wanted) in enumerate(zip(data, wanted, strict=True)):
        if is_wanted and tensor is not None:
            sums.append((torch.zeros(tensor.shape, dtype=torch.float64, device="cpu"), tensor))
            targets[place] = spread(sums[-1][0], plan.axes[place], plan.batch)
    given = tuple([None if part is None else modes.materialized(part.cpu()) for part in upstream])
    call = plan.sizes, smoothing, backend.threads(), operands, found, _factors(found, plan)
    if trouble := backend.cpu.pull_back_program(*call, given, targets):
        raise _error(trouble, plan.batch)
    return [total.to(tensor) for total, tensor in sums]
