"""Keeps a row that gets no answer out of the gradients of a set's parameters.

The kernels do this for their own parameters. Where the algebra combines a parameter with the points
in torch, the chain rule would add that row's NaN to the gradient of the whole batch. So there the
row is given a constant in the parameter's place.
"""

import math

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.matrices import AnyMatrix
from drpinn_fast.sets.values import finite_rows


def answered_rows(C: ConvexSet, x: Tensor, metric: AnyMatrix | None = None) -> Tensor | None:
    """Which rows of x have a projection onto C, as (..., 1); None if all are known to."""
    structure = C._structure
    may_be_empty = "nan" in structure.on_empty
    if not may_be_empty and modes.is_plain((x,)) and math.isfinite(x.detach().sum()):
        return None
    x, finite = x.detach(), finite_rows(x)
    if not (may_be_empty or structure.masks):
        return finite
    # Only a projection tells. A NaN point costs a kernel nothing, so it stands in for a sure row.
    is_sure = finite & (structure.constrains and not may_be_empty)
    x = torch.where(is_sure, torch.nan, x)
    return is_sure | finite_rows(C._project_in(x, metric))


def shifted_back(
    x: Tensor, shift: Tensor, C: ConvexSet, metric: AnyMatrix | None = None
) -> tuple[Tensor, Tensor]:
    """x - shift, which is then projected onto C; and the shift to add to that projection."""
    point = x - shift
    answered = answered_rows(C, point, metric) if modes.may_be_differentiated((shift,)) else None
    if answered is None:
        return point, shift
    shift = torch.where(answered, shift, torch.nan)
    return x - torch.where(x.isinf(), 0.0, shift), shift


def unless_masked(point: Tensor, x: Tensor, C: ConvexSet) -> Tensor:
    """`point`, to be measured against C. A masked row is infinitely far whatever has moved it."""
    if not (C._structure.masks and modes.may_be_differentiated((point,))):
        return point
    return torch.where(finite_rows(x), point, x.abs() * point.sign())
