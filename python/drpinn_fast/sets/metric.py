"""Projection in the metric (y - x)' Q (y - x), for a set that does not take it by itself.

With the Cholesky factors Q = L L', it is L'⁻¹ times the Euclidean projection of L'x onto L' C.
"""

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.ops.rebuild import guarding_unanswered
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.intersections import Intersection
from drpinn_fast.sets.matrices import AnyMatrix, dense_metric


def project_in(C: ConvexSet, x: Tensor, metric: AnyMatrix) -> Tensor:
    structure = C._structure
    if structure.constrains and not structure.rounds:
        return Intersection(C)._project_in(x, metric)
    if not structure.maps:
        raise TypeError(
            f"there is no exact projection onto this {type(C).__name__} in a metric. What works: "
            "intersections and their parts, polytopes, l1 balls, ellipsoids and switching terms, "
            "and their shifts, multiples and linear images"
        )
    root = _root_of(dense_metric(metric, x)).mT
    image, inverse = C._image(root), torch.linalg.inv_ex(root)[0]
    y = guarding_unanswered(lambda x: apply(inverse, image._project(apply(root, x))), x.double(), x)
    return y.to(x.dtype)


def _root_of(metric: Tensor) -> Tensor:
    floor = 2 * torch.finfo(metric.dtype).eps + metric.shape[-1] * torch.finfo(torch.float64).eps
    metric = finite(metric.flatten(-2), "metric").reshape(metric.shape).double()
    root, failed = torch.linalg.cholesky_ex((metric + metric.mT) / 2)
    pivots, entries = (m.diagonal(dim1=-2, dim2=-1) for m in (root, metric))
    is_definite = (failed == 0) & (pivots.square() > floor * entries).all(-1)
    return required(root, is_definite, "metric must be positive definite")
