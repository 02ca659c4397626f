"""The settings of the graph residual, as they travel down a set's algebra.

With a time scale γ, w ∈ Sign(s) exactly where w - clamp(w + s/γ, -1, 1) = 0, and w ∈ N_C(x) exactly
where x - Π_C(x + γw) = 0. Unlike the distance to those sets, these residuals are continuous.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor


def _unchanged(argument: Tensor) -> Tensor:
    return argument


@dataclass(frozen=True)
class Graph:
    gamma: Tensor | float
    # Brings each switching function, in the order met, to the units of the state.
    gauge: Callable[[Tensor], Tensor] = _unchanged

    def times(self, gain: Tensor) -> Graph:
        """The settings for a term that is then multiplied by `gain`."""
        return replace(self, gamma=self.gamma * gain)
