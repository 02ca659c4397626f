"""Parts of the ansatzes whose derivatives are known, which spares autograd each step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drpinn_fast.models.networks import Jet, jet_by_autograd
from drpinn_fast.problems.domains import Domain
from drpinn_fast.problems.operators import Coefficients


@dataclass(frozen=True)
class Constant:
    value: Tensor  # (d,)

    def __call__(self, points: Tensor) -> Tensor:
        return self.value.to(points).expand(len(points), -1)

    def jet(self, points: Tensor, local: Coefficients) -> Jet:
        channels = 1 + local.spread.shape[-1]
        zeros = points.new_zeros(()).expand(channels, len(points), len(self.value))
        return Jet(self(points), zeros[1:], zeros[0])


@dataclass(frozen=True)
class Line:
    """The function value + (t - start) slope, for an ODE."""

    value: Tensor
    slope: Tensor
    start: float

    def __call__(self, t: Tensor) -> Tensor:
        return self.value + (t - self.start) * self.slope

    def jet(self, t: Tensor, local: Coefficients) -> Jet:
        value = self(t)
        return Jet(value, value.new_empty(0, *value.shape), self.slope.expand_as(value))


@dataclass(frozen=True)
class Arch:
    """The line from `first` to `last` over the horizon, plus t (horizon - t) height."""

    first: Tensor
    last: Tensor
    height: Tensor
    horizon: float

    def __call__(self, t: Tensor) -> Tensor:
        return self.first.lerp(self.last, t / self.horizon) + t * (self.horizon - t) * self.height

    def jet(self, t: Tensor, local: Coefficients) -> Jet:
        value, slope = self(t), (self.last - self.first) / self.horizon
        rate = slope + (self.horizon - 2 * t) * self.height
        return Jet(value, value.new_empty(0, *value.shape), rate)


@dataclass(frozen=True)
class GrowingBubble:
    """The function size t b(x), with b zero on the boundary.

    A source builds up in proportion to t only until diffusion balances it, so given that `time`
    the growth levels off.
    """

    region: Domain
    size: Tensor  # (d,)
    time: float | None

    def _growth(self, t: Tensor) -> Tensor:
        if self.time is None:
            return self.size * t
        return -self.size * self.time * (t / -self.time).expm1()

    def __call__(self, points: Tensor) -> Tensor:
        return self._growth(points[:, :1]) * self.region.bubble(points[:, 1:])

    def jet(self, points: Tensor, local: Coefficients) -> Jet:
        if not (self.region.is_box and (diffusivity := local.diffusivity) and len(self.size) == 1):
            return jet_by_autograd(self, points, local)
        x = points[:, 1:].T.contiguous()[..., None]
        below = x - self.region.lower.to(x)[:, None, None]
        above = self.region.upper.to(x)[:, None, None] - x
        factors, others = below * above, torch.ones_like(x)
        for shift in range(1, len(x)):
            others *= factors.roll(shift, 0)
        bubble, growth = factors[0] * others[0], self._growth(points[:, :1])
        slope = self.size - growth / (self.time or math.inf)
        gradient = math.sqrt(diffusivity) * growth * (above - below) * others
        rate = slope * bubble + 2 * diffusivity * growth * others.sum(0)
        return Jet(growth * bubble, gradient, rate)
