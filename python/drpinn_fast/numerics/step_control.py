"""The elementary step-size controller, h ← h · safety · (error / tolerance)^(−1 / order).

It has no memory of earlier steps, as a PI controller would.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class StepController(NamedTuple):
    """A step's error grows as its length to the `order`. An `excess` is error / tolerance."""

    order: int
    least: float  # factor of the length
    most: float = 1.0
    safety: float = 0.85

    def factor(self, excess: float) -> float:
        """Returns the next length over the last. A NaN gives the least."""
        wanted = self.safety * (excess + 1e-12) ** (-1 / self.order)
        return min(self.most, max(self.least, wanted))

    def pieces(self, excesses: Tensor) -> Tensor:
        """Returns into how many equal pieces each of several steps must be split."""
        counts = [1 / self.factor(excess) if excess > 1 else 1 for excess in excesses.tolist()]
        return torch.tensor(counts, dtype=torch.float64).ceil().long()


def split(knots: Tensor, counts: Tensor) -> Tensor:
    """Returns the knots with each step cut into its count of equal pieces."""
    step = torch.repeat_interleave(counts)
    piece = torch.arange(len(step)) - (counts.cumsum(0) - counts)[step]
    return torch.cat([knots[step] + (knots.diff() / counts)[step] * piece, knots[-1:]])
