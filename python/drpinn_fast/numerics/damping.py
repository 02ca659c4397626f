"""Marquardt's rule for the damping λ in (H + λD) s = −g: it falls after a success, and else rises.

The factors are fixed, and do not follow the ratio of the actual to the predicted decrease.
"""

from collections.abc import Callable
from typing import NamedTuple


class DampingRule(NamedTuple):
    """The caller keeps λ itself, which is part of its checkpoint."""

    down: float
    up: float
    least: float
    most: float

    def lowered(self, damping: float) -> float:
        return max(damping / self.down, self.least)

    def raised(self, damping: float, factor: float | None = None) -> float:
        return min(max(damping, self.least) * (factor or self.up), self.most)

    def search(
        self, damping: float, succeeds: Callable[[float], bool], tries: int = 1000
    ) -> tuple[float, bool]:
        """Raises λ until it succeeds. Returns the λ to go on with, and whether one did."""
        for _ in range(tries):
            if succeeds(damping):
                return damping, True
            if damping >= self.most:
                break
            damping = self.raised(damping)
        return damping, False
