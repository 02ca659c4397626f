"""The settings of the graph residual, as they travel down a set's algebra.

It is the natural residual of a variational inequality. With a time scale γ, w ∈ Sign(s) exactly
where w - clamp(w + s/γ, -1, 1) = 0, and w ∈ N_C(x) exactly where x - Π_C(x + γw) = 0. Unlike the
distance to those sets, these residuals are continuous.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_MOST_AXES = 16


class Bands(enum.Enum):
    """Which steps with a band take the graph residual. The others take the distance."""

    NONE = enum.auto()
    MIXED = enum.auto()  # those that are exact in some coordinate
    ALL = enum.auto()


def _unit_slope(argument: Tensor) -> Tensor:
    return argument.new_ones(1)


@dataclass(frozen=True)
class Graph:
    gamma: Tensor | float
    # Gives each switching function's slope in the state, in the order met, to even their units.
    slope: Callable[[Tensor], Tensor] = _unit_slope
    margin: float = 0.0  # by which the sets beside the switching terms are shrunk, relatively
    # Only the gradient of the residual's squared length is wanted. That is the same with the
    # projection onto a fixed set held constant.
    squared_only: bool = False
    bands: Bands = Bands.MIXED

    def times(self, gain: Tensor) -> Graph:
        """The settings for a term that is then multiplied by `gain`."""
        return replace(self, gamma=self.gamma * gain)


def nudged_mean(residual: Callable[[Tensor], Tensor], z: Tensor, nudges: Tensor) -> Tensor:
    """The mean of z - Π(z) over nudges of z along each axis, both ways.

    It vanishes only at a mean of points of the set, so inside it; and as far as the nudges from the
    boundary, where there is room. In many dimensions a few diagonals stand in for the axes.
    """
    if len(nudges) <= _MOST_AXES:
        axes = torch.diag(nudges)
    else:
        bits = torch.arange(len(nudges)) >> torch.arange(len(nudges).bit_length() + 1)[:, None]
        axes = (1 - 2 * (bits & 1)) * nudges / len(nudges) ** 0.5
    return residual(z + torch.cat([axes, -axes]).view(-1, *[1] * (z.ndim - 1), len(nudges))).mean(0)
