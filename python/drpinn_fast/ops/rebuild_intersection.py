"""The formula of an intersection, for rebuild.py."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops.faces import NEWTON_STEPS, apply, combination, dot, rows_of
from drpinn_fast.ops.grafting import with_value
from drpinn_fast.ops.launch import Found

_LEAST_SLOPE = 1e-14  # under this a face leaves an ellipsoid no way to move the answer


def _face_rows(x: Tensor, face: Tensor, *parts: Any) -> tuple[Tensor, Tensor]:
    """The normals and limits that the face of an intersection lists."""
    A, b, E, e, lower, upper = parts
    rows, limits, first = x.new_zeros(1), x.new_zeros(1), 0
    for normals, bounds in ((A, b), (E, e), (None, upper), (None, lower)):
        if bounds is None:
            continue
        index, first = face - first, first + bounds.shape[-1]
        own = (index >= 0) & (index < bounds.shape[-1])
        index = torch.where(own, index, 0)
        if normals is None:
            listed = (index[..., None] == torch.arange(x.shape[-1], device=x.device)).to(x.dtype)
        else:
            listed = rows_of(normals, index)
        rows = torch.where(own[..., None], listed, rows)
        limits = torch.where(own, rows_of(bounds[..., None], index)[..., 0], limits)
    return rows, limits


def _on_face(x: Tensor, face: Tensor, parts: Any, metric: Tensor | None) -> Callable[..., Tensor]:
    """The map from v to the point of the face nearest v, or with `limits=0` to the nearest move."""
    if not any(part is not None for part in parts):
        return lambda v, limits=1: v
    rows, bounds = _face_rows(x, face, *parts)
    if metric is None:
        return lambda v, limits=1: (
            v - combination(rows, face >= 0, apply(rows, v) - limits * bounds)[0]
        )
    root = torch.linalg.inv_ex(torch.linalg.cholesky_ex(metric).L)[0].mT
    turned = rows @ root
    return lambda v, limits=1: (
        v - apply(root, combination(turned, face >= 0, apply(rows, v) - limits * bounds)[0])
    )


def intersection(x: Tensor, found: Found, *parameters: Any) -> Tensor:
    """See kernels/intersection.hpp. Newton's steps in μ start from its root."""
    *parts, metric, axes, rotation, center, _ = parameters
    metric = None if metric is None else (metric + metric.mT) / 2
    if axes is None:
        return _on_face(x, found.face, parts, metric)(x)
    radius = torch.where(axes.isfinite(), axes, 0.0).detach().amax(-1, keepdim=True)
    ratios = torch.where(
        axes.isfinite(), radius / torch.where(axes.isfinite() & (axes > 0), axes, 1.0), 0.0
    )
    shape = torch.diag_embed(torch.where(radius > 0, ratios.square(), 1.0))
    shape = shape if rotation is None else rotation @ shape @ rotation.mT
    center = 0.0 if center is None else center
    touches = found.dual.isinf()
    own = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device) if metric is None else metric
    own = torch.where(touches[..., None], 0.0, own)
    mu = root = torch.where(touches, 1.0, found.dual)
    for _ in range(NEWTON_STEPS + 1):
        weighed = own + mu[..., None] * shape
        nearest, inverse = _on_face(x, found.face, parts, weighed), torch.linalg.inv_ex(weighed)[0]
        y = nearest(center + apply(inverse, apply(own, x - center)))
        outward = apply(shape, y - center)
        pull = apply(inverse, outward)
        slope = dot(outward, nearest(pull, limits=0))
        moves = (root > 0) & ~touches & (slope > _LEAST_SLOPE * dot(outward, pull))
        excess = dot(outward, y - center) - radius.square()
        mu = with_value(
            root, mu + torch.where(moves, excess / torch.where(moves, 2 * slope, 1.0), 0.0)
        )
    return y
