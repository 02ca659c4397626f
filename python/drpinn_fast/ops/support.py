"""A farthest point of a set that is known by its projection, by the proximal point method.

On a linear programme that ends after finitely many steps, and on a round part it converges fast.
"""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import launch
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.faults import required
from drpinn_fast.ops.kinds import KINDS, Kind
from drpinn_fast.ops.launch import Parameters
from drpinn_fast.ops.primitives import fake_layout, lead_with_batch
from drpinn_fast.ops.projections import run
from drpinn_fast.ops.straight_through import with_value

_MOST_STEPS, _GROWTH = 60, 8
_STILL = 1e-12  # of the stride
_FAR = 1e8  # sizes of the set, from where a round part's derivatives are those of the limit


def _climb(kind: str, heading: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
    """The point, and the size of the set as seen on the way; infinite if it has no end."""

    def project(x: Tensor) -> Tensor:
        return launch.evaluate(KINDS[kind], False, x, parameters)

    first = point = project(torch.zeros_like(heading))
    size = point.norm(dim=-1, keepdim=True)
    stride = torch.where(size > 0, size, 1.0)
    for _ in range(_MOST_STEPS):
        point, before = project(point + stride * heading), point
        moving = (point - before).norm(dim=-1, keepdim=True) > _STILL * stride
        if not moving.any():
            break
        stride = torch.where(moving, _GROWTH * stride, stride)
    size = size + (point - first).norm(dim=-1, keepdim=True)
    size = torch.where(size > 0, size, 1.0)
    # From close by, where the rounding is that of the set's own size.
    return project(point + size * heading), torch.where(moving, torch.inf, size)


def _climb_fake(kind: str, heading: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
    layout = fake_layout(KINDS[kind], heading, parameters)
    return heading.new_empty(*layout.batch, heading.shape[-1]), heading.new_empty(*layout.batch, 1)


def _climb_batched(info: Any, dims: Any, kind: str, heading: Tensor, parameters: Parameters) -> Any:
    mapped = [dims[1], *(dims[2] or [None] * len(parameters))]
    heading, *parameters = lead_with_batch(KINDS[kind], [heading, *parameters], mapped)
    return torch.ops.drpinn_fast.climb(kind, heading, parameters), (0, 0)


library.define(
    "climb(str kind, Tensor heading, Tensor?[] parameters) -> (Tensor, Tensor)", tags=WAITS
)
library.impl("climb", _climb, "CompositeExplicitAutograd")
torch.library.register_fake("drpinn_fast::climb", _climb_fake, lib=library)
torch.library.register_vmap("drpinn_fast::climb", _climb_batched, lib=library)


def support_point(kind: Kind, heading: Tensor, parameters: Parameters, *, is_round: bool) -> Tensor:
    """For a unit `heading` in float64."""
    constants = [None if p is None else p.detach() for p in parameters]
    point, size = torch.ops.drpinn_fast.climb(kind.name, heading.detach(), constants)
    point = required(point, ~size[..., 0].isinf(), "the set is unbounded in this direction")
    return with_value(
        point, run(kind, point + size * (_FAR if is_round else 1) * heading, *parameters)
    )
