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
from drpinn_fast.sets.matrices import Sparse

_FLOATS = torch.float16, torch.bfloat16, torch.float32, torch.float64
_ROUNDING = {dtype: torch.finfo(dtype).eps for dtype in _FLOATS}
_DOUBLE = _ROUNDING[torch.float64]
_TREES = ConvexSet, Sparse


def rounding_of(tensor: Tensor) -> float:
    return _ROUNDING.get(tensor.dtype, _DOUBLE)


def roundings_in(items: Iterable[Any]) -> list[float]:
    """The rounding of every tensor in a tree of sets."""
    found = []
    for item in items:
        if item is None or type(item) in (int, str):  # Asking about a class costs far more.
            continue
        if isinstance(item, Tensor):
            found.append(_ROUNDING.get(item.dtype, _DOUBLE))
        elif isinstance(item, _TREES):
            found += roundings_in(vars(item).values())
        elif type(item) is tuple:
            found += roundings_in(item)
    return found


def kernel_arguments(sets: Sequence[ConvexSet], x: Tensor, metric: Tensor | None) -> list[Any]:
    """The parameters of the intersection of `sets`, in the kernel's order."""
    least = bounds = round_part = _ROUNDING[x.dtype]
    is_plain = x.is_cpu and modes.is_plain((x,))
    wide, parts = wide_blank(x), []
    for C in sets:
        own = roundings_in(vars(C).values())
        part, coarsest = C._constraints(wide if _DOUBLE in own else x), max([least, *own])
        if coarsest > least:
            part = part.with_limits_rounding(coarsest)
            bounds = bounds if part.lower is None else max(bounds, coarsest)
            round_part = round_part if part.semi_axes is None else coarsest
        parts.append(part)
    given = Constraints.of_all(parts).dense()
    (inequalities, G), (equalities, E) = in_two_blocks(given[0]), in_two_blocks(given[1])
    stated = [bounds, round_part, least if metric is None else rounding_of(metric)]
    values = _with_runs(stated, [*inequalities, *equalities], least)
    rounding = (_remembered_numbers if is_plain else _numbers)(values, x.device) if values else None
    arguments = [*G[:2], *E[:2], given.lower, given.upper, metric, *given[4:], rounding]
    return arguments if G[2] is None and E[2] is None else [*arguments, *G[2:], *E[2:]]


def _with_runs(stated: list[float], blocks: list[Rows], least: float) -> tuple[float, ...]:
    """Nothing, where the points' dtype says it all."""
    runs = [(rows.rounding or least, rows.limits_rounding or least) for rows in blocks]
    if len(set(runs)) > 1:
        for rows, run in zip(blocks, runs, strict=True):
            stated += [rows.matrix.shape[-2], *run]
    elif runs and {*stated, *runs[0]} != {least}:
        stated += [0, *runs[0]]  # The last run takes all the rows that are left.
    elif {*stated} == {least}:
        return ()
    return tuple(stated)


def wide_blank(x: Tensor) -> Tensor:
    """Stands for the points in float64. Only its shape is read."""
    if x.dtype is torch.float64:
        return x
    return (_remembered_blank if x.is_cpu and modes.is_plain((x,)) else _blank)(x.shape, x.device)


def _blank(shape: torch.Size, device: torch.device) -> Tensor:
    return torch.empty_strided(shape, (0,) * len(shape), dtype=torch.float64, device=device)


def _numbers(values: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=device)


_remembered_blank = functools.lru_cache(maxsize=256)(torch.inference_mode(False)(_blank))
_remembered_numbers = functools.lru_cache(maxsize=256)(torch.inference_mode(False)(_numbers))
