"""The native search and its backward rule as torch ops, so that tracers and vmap can see them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import launch
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.kinds import KINDS, Kind, Layout
from drpinn_fast.ops.launch import Found, Parameters


def fake_layout(kind: Kind, x: Tensor, parameters: Parameters) -> Layout:
    launch.check_types(kind, x, parameters)
    return kind.measure(x.shape, [None if p is None else p.shape for p in parameters])


def lead_with_batch(
    kind: Kind, tensors: Parameters, dims: Sequence[int | None], points: int = 1
) -> list[Any]:
    """Makes vmap's axis the first broadcast axis. The first `points` tensors have a row a point."""
    own = [1] * points + [len(parameter.axes) for parameter in kind.parameters]
    return batch_axis_first(tensors, dims, own, kind.name)


def batch_axis_first(
    tensors: Parameters, dims: Sequence[int | None], own: Sequence[int], name: str
) -> list[Any]:
    """`own` says how many trailing axes of each tensor are not batch axes."""
    ranks = [
        0 if tensor is None else tensor.ndim - axes - (dim is not None)
        for tensor, dim, axes in zip(tensors, dims, own, strict=False)
    ]
    if min(ranks) < 0:
        raise ValueError(f"vmap cannot map over the coordinate axes of a {name} or its points")
    return [
        tensor
        if tensor is None or dim is None
        else tensor.movedim(dim, 0)[(slice(None), *(None,) * (max(ranks) - rank))]
        for tensor, dim, rank in zip(tensors, dims, ranks, strict=True)
    ]


def _search(kind: str, *arguments: Any) -> tuple[Tensor, ...]:
    return launch.search(KINDS[kind], *arguments)


def _search_fake(
    kind: str, distance: bool, faces: bool, x: Tensor, parameters: Parameters
) -> tuple[Tensor, ...]:
    return launch.allocate(fake_layout(KINDS[kind], x, parameters), distance, faces, x)


def _search_batched(
    info: Any, dims: Any, kind: str, distance: bool, faces: bool, x: Tensor, parameters: Parameters
) -> Any:
    mapped = [dims[3], *(dims[4] or [None] * len(parameters))]
    x, *parameters = lead_with_batch(KINDS[kind], [x, *parameters], mapped)
    results = torch.ops.drpinn_fast.search(kind, distance, faces, x, parameters)
    return results, (0 if distance else None, 0, 0, 0)


library.define(
    "search(str kind, bool distance, bool faces, Tensor x, Tensor?[] parameters)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    tags=WAITS,
)
library.impl("search", _search, "CompositeExplicitAutograd")
torch.library.register_fake("drpinn_fast::search", _search_fake, lib=library)
torch.library.register_vmap("drpinn_fast::search", _search_batched, lib=library)


def _pull_back(
    kind: str,
    distance: bool,
    wanted: list[bool],
    upstream: Tensor,
    found: list[Tensor],
    x: Tensor,
    parameters: Parameters,
) -> list[Tensor]:
    return launch.pull_back(KINDS[kind], distance, wanted, upstream, Found(*found), x, parameters)


def _pull_back_fake(kind: str, distance: bool, wanted: list[bool], *rest: Any) -> list[Tensor]:
    _, _, x, parameters = rest
    inputs = zip((x, *parameters), wanted, strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, is_wanted in inputs if is_wanted]


library.define(
    "pull_back(str kind, bool distance, bool[] wanted, Tensor upstream, Tensor[] found, Tensor x,"
    " Tensor?[] parameters) -> Tensor[]",
    tags=WAITS,
)
library.impl("pull_back", _pull_back, "CompositeExplicitAutograd")
torch.library.register_fake("drpinn_fast::pull_back", _pull_back_fake, lib=library)
