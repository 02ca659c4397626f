"""`minimize`."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.derivatives import run
from drpinn_fast.programs.faults import check_batches
from drpinn_fast.programs.optimum import Optimum
from drpinn_fast.programs.parts import Parts
from drpinn_fast.programs.soft import Soft
from drpinn_fast.sets import matrices
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.values import Values, as_points

_NUMBERS = float, int, np.floating, np.integer


def minimize(
    C: ConvexSet,
    p: Values,
    Q: Any = None,
    *,
    soft: Sequence[Soft] | Soft = (),
    start: Optimum | None = None,
    smoothing: float = 0.0,
    on_failure: Literal["raise", "nan"] = "raise",
) -> Optimum:
    """The least ½ y'Qy + p'y over C, for a batch of programmes.

    Args:
        C: any mix of affine sets, polyhedra, preimages, boxes and simplices.
        p: (..., d). Its leading axes broadcast against those of Q and of the sets.
        Q: (..., d, d), dense or sparse. It counts by its symmetric part, which must be positive
            semidefinite. By default the cost is linear.
        soft: constraints that may be violated, at a price. Default: ().
        start: an earlier result, to begin from. It changes the time, and not a unique answer. By
            default there is none.
        smoothing: μ. The answer is then the point of the central path, where each inequality's
            slack times its multiplier is μ, and so it is smooth in p. Default: 0.0.
        on_failure: "raise" makes a programme that is not solved an `InvalidSetError`. With "nan" it
            gets NaN rows, which add nothing to any gradient. Default: "raise".

    Returns:
        An `Optimum`, in the dtype of p, and differentiable in every tensor given. A NumPy p gives
        NumPy arrays.

    Examples:
        >>> import drpinn_fast as dr
        >>> best = dr.minimize(dr.Polyhedron([[1, 1]], [1]) & dr.Box(0, 0.75), [-1.0, -2.0])
        >>> best.point.round(decimals=12).tolist(), round(best.value.item(), 12)
        ([0.25, 0.75], -1.75)
    """
    if not isinstance(C, ConvexSet):
        raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
    if on_failure not in ("raise", "nan"):
        raise ValueError(f"on_failure must be 'raise' or 'nan', got {on_failure!r}")
    if not (isinstance(smoothing, _NUMBERS) and 0 <= smoothing < math.inf):
        raise ValueError(f"smoothing must be a finite number, at least 0, got {smoothing!r}")
    if getattr(C, "on_empty", None) == "nearest":
        raise ValueError("on_empty='nearest' is for projections; give those rows to soft= instead")
    soft = soft if isinstance(soft, (tuple, list)) else (soft,)
    for price in soft:
        if not isinstance(price, Soft):
            raise TypeError(f"soft must hold dr.Soft objects, got {type(price).__name__}")
    linear = as_points(p, "p")
    if linear.ndim == 0 or linear.shape[-1] == 0:
        raise ValueError(f"p must have shape (..., d) with d >= 1, got {tuple(linear.shape)}")
    if modes.autocasting() and not linear.is_meta:
        with torch.autocast(linear.device.type, enabled=False):
            linear = linear if linear.dtype is torch.float64 else linear.float()
            best = _minimize(C, linear, Q, soft, start, float(smoothing), on_failure)
    else:
        best = _minimize(C, linear, Q, soft, start, float(smoothing), on_failure)
    if not isinstance(p, np.ndarray):
        return best
    point, value, *multipliers = [t.detach().numpy() for t in (*best[:2], *best.multipliers)]
    return Optimum(point, value, tuple(multipliers), best.status.numpy())


def _minimize(
    C: ConvexSet,
    p: Tensor,
    Q: Any,
    soft: Sequence[Soft],
    start: Optimum | None,
    smoothing: float,
    failure: str,
) -> Optimum:
    parts = Parts(C, soft, p, smoothing > 0, failure == "raise")
    earlier, cost = () if start is None else parts.start(start), _cost(Q, p)
    try:
        found = run(
            parts.options, matrices.real(parts.p, p), cost, parts.blocks, smoothing, earlier
        )
    except ValueError:
        try:
            check_batches((C, soft), "C", check_batches(Q, "Q", tuple(p.shape[:-1])))
        except ValueError as named:
            raise named from None
        raise
    point, value, dtype = found.point, found.value, p.dtype
    if dtype is not torch.float64:
        point, value = point.to(dtype), value.to(dtype)
    return Optimum(point, value, parts.multipliers(found, dtype), found.status)


def _cost(Q: Any, p: Tensor) -> layout.Matrix:
    dim = p.shape[-1]
    if Q is None:
        return layout.Matrix(layout.ZERO, dim)
    Q = matrices.as_matrix(Q, "Q")
    if len(shape := Q.shape) < 2 or shape[-1] != dim or shape[-2] != dim:
        raise ValueError(
            f"Q must have shape (..., {dim}, {dim}), got {tuple(Q.shape)}; "
            "torch.diag_embed or dr.Sparse makes one from a diagonal"
        )
    return matrices.operator_of(Q, p)
