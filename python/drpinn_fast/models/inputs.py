"""What a network is given in place of (t, x), and the derivatives of that."""

import torch
from torch import Tensor

from drpinn_fast.problems import Problem
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.scales import Scales


class Inputs:
    """With `rescale` they lie about in [-1, 1]. `root_from` is that of a `TrialForm`."""

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        root_from: float | None,
        dtype: torch.dtype,
        *,
        rescale: bool,
    ) -> None:
        self._root_from = root_from
        lower, upper = self._warped(torch.stack(problem.corners(scales.start, scales.length)))
        self._middle = ((lower + upper) / 2 * rescale).to(dtype)
        self._stretch = (2 / (upper - lower) if rescale else torch.ones_like(lower)).to(dtype)

    def _warped(self, points: Tensor) -> Tensor:
        if self._root_from is None:
            return points
        return torch.cat([(points[:, :1] + self._root_from).sqrt(), points[:, 1:]], 1)

    def __call__(self, points: Tensor) -> Tensor:
        return (self._warped(points) - self._middle) * self._stretch

    def channels(self, points: Tensor, local: Coefficients, dtype: torch.dtype) -> Tensor:
        """The inputs, their gradient and their rate, (k + 2, N, inputs), as a `Jet` has them."""
        stretch, spread = self._stretch, local.spread[:, 0]
        channels = points.new_empty(spread.shape[-1] + 2, *points.shape, dtype=dtype)
        channels[0], channels[1:-1, :, 0] = self(points), 0
        channels[1:-1, :, 1:] = spread.permute(2, 0, 1) * stretch[1:]
        pace = 1.0 if self._root_from is None else 0.5 / self._warped(points[:, :1])[:, 0]
        channels[-1, :, 0] = pace * stretch[0]
        channels[-1, :, 1:] = -local.drift[:, 0] * stretch[1:]
        return channels
