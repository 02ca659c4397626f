"""The settings of the graph residual, as they travel down a set's algebra.

With a time scale γ, w ∈ Sign(s) exactly where w - clamp(w + s/γ, -1, 1) = 0, and w ∈ N_C(x) exactly
where x - Π_C(x + γw) = 0. Unlike the distance to those sets, these residuals are continuous.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


def _unchanged(argument: Tensor) -> Tensor:
    return argument


@dataclass(frozen=True)
class Graph:
    gamma: Tensor | float
    # Brings each switching function, in the order met, to the units of the state.
    gauge: Callable[[Tensor], Tensor] = _unchanged
    margin: float = 0.0  # by which the sets beside the switching terms are shrunk, relatively
    # Only the gradient of the residual's squared length is wanted. That is the same with the
    # projection onto a fixed set held constant.
    squared_only: bool = False

    def times(self, gain: Tensor) -> Graph:
        """The settings for a term that is then multiplied by `gain`."""
        return replace(self, gamma=self.gamma * gain)


def nudged_mean(residual: Callable[[Tensor], Tensor], z: Tensor, nudges: Tensor) -> Tensor:
    """The mean of z - Π(z) over nudges of z along each axis, both ways.

    It vanishes only at a mean of points of the set, so inside it; and as far as the nudges from the
    boundary, where there is room.
    """
    axes = torch.diag(nudges)
    return residual(z + torch.cat([axes, -axes]).view(-1, *[1] * (z.ndim - 1), len(axes))).mean(0)
