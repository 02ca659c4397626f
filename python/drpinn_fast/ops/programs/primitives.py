"""The native search, backward pass and linear solve as torch ops, for tracers and vmap to see."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import self_adjoint
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.primitives import batch_axis_first
from drpinn_fast.ops.programs import launch, layout
from drpinn_fast.ops.programs.layout import Data, Forms, Found

_PROGRAMME = "Tensor?[] data, int[] forms, float smoothing"
_FOUND_AXES = [1, 1, 0, 1, 0]


def _define(name: str, schema: str, native: Any, fake: Any, batched: Any = None) -> Any:
    library.define(name + schema, tags=WAITS)
    library.impl(name, native, "CompositeExplicitAutograd")
    op = getattr(torch.ops.drpinn_fast, name).default
    torch.library.register_fake(op, fake, lib=library)
    if batched is not None:
        torch.library.register_vmap(op, batched, lib=library)
    return op


def _mapped(groups: Sequence[Data], dims: Sequence[Any], axes: list[int]) -> list[list[Any]]:
    """The lists of tensors with vmap's axis as their first batch axis."""
    places = [
        d for group, own in zip(groups, dims, strict=True) for d in own or [None] * len(group)
    ]
    supply = iter(
        batch_axis_first([t for group in groups for t in group], places, axes, "programme")
    )
    return [[next(supply) for _ in group] for group in groups]


def _search(data: Any, forms: Forms, smoothing: float, start: Data) -> tuple[Tensor, ...]:
    found = launch.minimize(data, forms, smoothing, start)
    if found.face is None:
        found = found._replace(
            face=found.status.new_empty((*found.status.shape, 0), dtype=torch.int8)
        )
    return tuple([tensor.to(data[0].device) for tensor in found])


def _search_fake(data: Any, forms: Forms, smoothing: float, start: Data) -> tuple[Tensor, ...]:
    batch = layout.batch_of(forms, [None if tensor is None else tensor.shape for tensor in data])
    rows = sum(layout.heights(forms))
    found = launch.allocate(batch, data[0].shape[-1], rows, False, data[0])
    shape = (*batch, rows if forms[0] & layout.FACES else 0)
    return tuple(found._replace(face=found.status.new_empty(shape, dtype=torch.int8)))


def _search_batched(
    info: Any, dims: Any, data: Any, forms: Forms, smoothing: float, start: Data
) -> Any:
    own = list(dims[0] or [None] * len(data))
    if own[0] is None:  # The start alone may be mapped.
        data, own[0] = [data[0].expand(info.batch_size, *data[0].shape), *data[1:]], 0
    data, start = _mapped([data, start], [own, dims[3]], layout.own_axes(forms) + [1] * len(start))
    return search(data, forms, smoothing, start), (0,) * 5


search = _define(
    "minimize",
    f"({_PROGRAMME}, Tensor?[] start) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _search,
    _search_fake,
    _search_batched,
)


def _pull_back(
    upstream: Data, wanted: list[bool], data: Data, forms: Forms, smoothing: float, found: Any
) -> list[Tensor]:
    return launch.pull_back(upstream, wanted, data, forms, smoothing, Found(*found))


def _pull_back_fake(upstream: Data, wanted: list[bool], data: Any, *rest: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, is_wanted in zip(data, wanted, strict=True) if is_wanted]


pull_back = _define(
    "pull_back_programme",
    f"(Tensor?[] upstream, bool[] wanted, {_PROGRAMME}, Tensor[] found) -> Tensor[]",
    _pull_back,
    _pull_back_fake,
)


def _solve(
    right: Tensor, data: Data, forms: Forms, smoothing: float, found: Any, unique: list[bool]
) -> Tensor:
    return launch.solve_faces(right, data, forms, smoothing, Found(*found), unique[:2])


def _solve_fake(
    right: Tensor, data: Data, forms: Forms, smoothing: float, found: Any, _: Any
) -> Any:
    batch = torch.broadcast_shapes(right.shape[:-1], found[0].shape[:-1])
    return right.new_empty(*batch, right.shape[-1])


def _solve_batched(
    info: Any, dims: Any, right: Tensor, data: Data, forms: Forms, *rest: Any
) -> Any:
    smoothing, found, unique = rest
    axes = [1, *layout.own_axes(forms), *_FOUND_AXES]
    (right,), data, found = _mapped([[right], data, found], [[dims[0]], dims[1], dims[4]], axes)
    return solve(right, data, forms, smoothing, found, unique), 0


# `unique` holds the two flags of `launch.solve_faces`, and then the two for the transpose.
solve = _define(
    "solve_programme_face",
    f"(Tensor right, {_PROGRAMME}, Tensor[] found, bool[] unique) -> Tensor",
    _solve,
    _solve_fake,
    _solve_batched,
)
self_adjoint.register(solve, lambda *given: (*given[:-1], [*given[-1][2:], *given[-1][:2]]))
