"""The rounding of each part of an intersection, as kernels/parts.hpp reads it.

Every part keeps its own dtype. So a float32 box does not blur float64 rows, and float32 points do
not round them.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.constraints import Constraints, Rows, in_two_blocks

_FLOATS = torch.float16, torch.bfloat16, torch.float32, torch.float64
_ROUNDING = {dtype: torch.finfo(dtype).eps for dtype in _FLOATS}
_DOUBLE = _ROUNDING[torch.float64]


def rounding_of(tensor: Tensor) -> float:
    return _ROUNDING.get(tensor.dtype, _DOUBLE)


def _roundings(items: Iterable[Any]) -> list[float]:
    """The rounding of every tensor in a tree of sets."""
    found = []
    for item in items:
        if isinstance(item, Tensor):
            found.append(_ROUNDING.get(item.dtype, _DOUBLE))
        elif isinstance(item, ConvexSet):
            found += _roundings(vars(item).values())
        elif type(item) is tuple:
            found += _roundings(item)
    return found


def kernel_arguments(sets: Sequence[ConvexSet], x: Tensor, metric: Tensor | None) -> list[Any]:
    """The parameters of the intersection of `sets`, in the kernel's order."""
    least = bounds = round_part = _ROUNDING[x.dtype]
    wide, parts = x, []
    for C in sets:
        own = _roundings(vars(C).values())
        if wide.dtype is not torch.float64 and _DOUBLE in own:
            wide = torch.empty_strided(x.shape, (0,) * x.ndim, dtype=torch.float64, device=x.device)
        part, coarsest = C._constraints(wide if _DOUBLE in own else x), max([least, *own])
        if coarsest > least:
            part = part.with_limits_rounding(coarsest)
            bounds = bounds if part.lower is None else max(bounds, coarsest)
            round_part = round_part if part.semi_axes is None else coarsest
        parts.append(part)
    given = Constraints.of_all(parts)
    (inequalities, G), (equalities, E) = in_two_blocks(given[0]), in_two_blocks(given[1])
    stated = [bounds, round_part, least if metric is None else rounding_of(metric)]
    rounding = _as_tensor(stated, [*inequalities, *equalities], least, x)
    arguments = [*G[:2], *E[:2], given.lower, given.upper, metric, *given[4:], rounding]
    return arguments if G[2] is None and E[2] is None else [*arguments, *G[2:], *E[2:]]


def _as_tensor(stated: list[float], blocks: list[Rows], least: float, x: Tensor) -> Tensor | None:
    """None where the points' dtype says it all."""
    runs = [(rows.rounding or least, rows.limits_rounding or least) for rows in blocks]
    if len(set(runs)) > 1:
        for rows, run in zip(blocks, runs, strict=True):
            stated += [rows.matrix.shape[-2], *run]
    elif runs and {*stated, *runs[0]} != {least}:
        stated += [0, *runs[0]]  # The last run takes all the rows that are left.
    elif {*stated} == {least}:
        return None
    if x.is_cpu and modes.is_plain((x,)):
        return _remembered(*stated)
    return torch.tensor(stated, dtype=torch.float64, device=x.device)


@functools.lru_cache(maxsize=256)
def _remembered(*values: float) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
