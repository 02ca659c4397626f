"""Cell averages of a switch that pushes a scalar state away, as Heaviside(u - 1) does.

The graph residual would let the state rest on one. So beside it γ is as good as zero, and since the
switch then crosses the cell of a point gradually, the residual is a mean over that cell's states.
"""

from collections.abc import Callable

import torch
from torch import Tensor

SHARP = 1e-12  # γ there, of its usual value
_SCANNED, _SPREAD = 9, 48  # states in which a jump is looked for, and across a cell
_STANDS_OUT = 4  # times the usual change between two of them

Sharp = Callable[[Tensor], Tensor]  # the residual at K states for each row, (K, N, 1)


def _across(count: int, width: Tensor) -> Tensor:
    return ((torch.arange(count, dtype=width.dtype)[:, None, None] + 0.5) / count - 0.5) * width


def repels(sharp: Sharp, u: Tensor, width: Tensor) -> Tensor:
    """Says for each row whether such a switch, and none that attracts, lies in that range."""
    values = sharp(u + _across(_SCANNED, width))[..., 0]
    changes = values.diff(dim=0)
    usual = _STANDS_OUT * changes.abs().median(0).values + 1e-5 * values.abs().amax(0)
    return (changes < -usual).any(0) & ~(changes > usual).any(0)


def mean_across(sharp: Sharp, u: Tensor, width: Tensor) -> Tensor:
    return sharp(u + _across(_SPREAD, width)).mean(0)
