"""`on_empty="nearest"`: the least relaxation of A y <= b that leaves the set a point.

The least sum of squared distances to the rows is not strictly convex in y, so it is reached by
proximal steps. Each is a projection, with a slack variable for each row. A step leaves about
(weight / angle)² of the error, for the least angle between the rows that clash, and derivatives
converge as the values do.
"""

import torch
from torch import Tensor

from drpinn_fast.ops import kinds, modes
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import required
from drpinn_fast.ops.projections import run
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.values import join, unit

# Of the distance moved, against the slack. Small ones converge, and large ones round less.
_SEARCHING, _FINISHING = (1e-2, 1e-6, 1e-6, 1e-5), (1e-4, 1e-3, 1e-2)
_SETTLED = 1e-8  # of the sizes of the point and the slack, for the slack's change in the last step


def project_nearest(
    x: Tensor, given: Constraints, metric: Tensor | None, rounding: Tensor | None
) -> Tensor:
    if given.A is None:
        return run(kinds.INTERSECTION, x, *given.arguments(metric, rounding))
    y = run(kinds.INTERSECTION_OR_NAN, x, *given.arguments(metric, rounding))
    is_empty = y.isnan().any(-1, keepdim=True) & x.isfinite().all(-1, keepdim=True)
    if modes.is_plain((y,)) and not is_empty.any():
        return y
    dtype, x = x.dtype, x.double()
    given = Constraints(*[None if part is None else part.double() for part in given])
    metric = None if metric is None else metric.double()
    rounding = x.new_full((1,), torch.finfo(dtype).eps) if rounding is None else rounding.double()
    limits = _relaxed_limits(x, is_empty, given, rounding)
    # The first pass gave those rows NaN derivatives, so it must not be asked for any.
    relaxed = given._replace(b=torch.where(is_empty, limits, given.b))
    return run(kinds.INTERSECTION, x, *relaxed.arguments(metric, rounding)).to(dtype)


def _relaxed_limits(x: Tensor, is_empty: Tensor, given: Constraints, rounding: Tensor) -> Tensor:
    (count, dim), hard = given.A.shape[-2:], given._replace(A=None, b=None)
    normals = unit(given.A)
    lengths = (normals * given.A).sum(-1)
    # A zero row has no distance, so it is dropped if it fails.
    counts = (lengths > 0) & (given.b < torch.inf)
    offsets = torch.where(counts, given.b, 0.0) / torch.where(counts, lengths, 1.0)
    soft = hard.padded(0, count)._replace(b=torch.where(counts, offsets, torch.inf))
    identity = torch.eye(count, dtype=x.dtype, device=x.device)

    def step(y: Tensor, weight: float) -> Tensor:
        # A NaN point costs the kernel nothing.
        start = torch.where(is_empty, torch.nn.functional.pad(y, (0, count)), torch.nan)
        rows = soft._replace(
            A=join([normals, -weight * identity.expand(*normals.shape[:-1], count)])
        )
        moved = run(kinds.INTERSECTION, start, *rows.arguments(None, rounding))
        return torch.where(is_empty, moved[..., :dim], 0.0)

    def slack(y: Tensor) -> Tensor:
        return torch.where(counts, apply(normals, y) - offsets, 0.0).relu()

    y = x.new_zeros(dim)
    with torch.no_grad():
        for weight in _SEARCHING:
            y = step(y, weight)
    y = y.detach()
    for weight in _FINISHING:
        y, before = step(y, weight), y
    change, size = (slack(y) - slack(before)).norm(dim=-1), y.norm(dim=-1) + slack(y).norm(dim=-1)
    y = required(
        y, change <= _SETTLED * size, "the rows that clash are too nearly parallel to relax"
    )
    return torch.where(counts, torch.where(slack(y) > 0, apply(given.A, y), given.b), torch.inf)
