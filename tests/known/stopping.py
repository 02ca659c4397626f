"""Optimal stopping as parabolic inclusions, in the time to maturity and the assets' logarithms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import drpinn_fast as dr


class Option(NamedTuple):
    """On assets that start at `spot`, with dx = drift dt + volatility dW."""

    payoff: Callable[[Tensor], Tensor]
    spot: list[float]
    rate: float
    drift: float
    volatility: Tensor  # (n, n)
    maturity: float
    price: float
    target: float  # relative error

    def problem(self) -> dr.ParabolicInclusion:
        operator = dr.Ito(self.drift, self.volatility)
        return american(self.payoff, self.rate, dr.WholeSpace(self.spot), self.maturity, operator)


def american(payoff: Any, rate: float, space: Any, maturity: float, operator: Any) -> Any:
    def reaction(t: Tensor, x: Tensor, u: Tensor) -> dr.ConvexSet:
        return -rate * u - dr.NormalCone(dr.Box(payoff(x), math.inf), u)

    return dr.ParabolicInclusion(reaction, payoff, space, maturity, operator=operator)


def put_by_tree(rate: float, drift: float, volatility: float, steps: int = 20_000) -> float:
    """On one asset at the money, for a year."""
    hop, values = volatility / math.sqrt(steps), np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        x = drift * step / steps + hop * np.arange(-step, step + 1, 2)
        values = np.maximum(-np.expm1(x), math.exp(-rate / steps) * (values[1:] + values[:-1]) / 2)
    return values.item()


def put_on_product(assets: int) -> Option:
    known = {5: 0.107376, 10: 0.129968, 20: 0.151082}
    price = known.get(assets) or put_by_tree(0.05, 0.03 * assets, 0.2 * math.sqrt(assets))
    volatility = 0.2 * torch.eye(assets, dtype=torch.float64)
    return Option(
        lambda x: (-x.sum(1, True).expm1()).relu(),
        [0.0] * assets,
        0.05,
        0.03,
        volatility,
        1,
        price,
        2e-3,
    )


def call_on_mean(assets: int = 100) -> Option:
    correlation = 0.75 + 0.25 * torch.eye(assets, dtype=torch.float64)
    volatility, spot = 0.25 * torch.linalg.cholesky(correlation), [math.log(100)] * assets
    return Option(
        lambda x: (x.mean(1, True).exp() - 100).relu(),
        spot,
        0.0,
        -0.02 - 0.25**2 / 2,
        volatility,
        2,
        9.935,
        5e-3,
    )


def call_on_maximum() -> Option:
    """Without dividends early exercise is worthless, so quadrature gives the price.

    Nothing reduces the solution itself to fewer dimensions.
    """
    z = torch.linspace(-9, 9, 200_001, dtype=torch.float64)
    density = 5 * torch.special.ndtr(z) ** 4 * (-z * z / 2).exp() / math.sqrt(2 * math.pi)
    price = math.exp(-0.05) * torch.trapezoid(density * (0.03 + 0.2 * z).expm1().relu(), z).item()
    volatility = 0.2 * torch.eye(5, dtype=torch.float64)
    return Option(
        lambda x: x.amax(1, True).expm1().relu(), [0.0] * 5, 0.05, 0.03, volatility, 1, price, 5e-3
    )


HESTON_SPOTS = torch.tensor([[math.log(s), 0.0625] for s in range(8, 13)], dtype=torch.float64)
HESTON_PRICES = [2.0, 1.10763, 0.520038, 0.213681, 0.082046]


def heston() -> dr.ParabolicInclusion:
    mixing = torch.tensor([[1, 0], [0.9 * 0.1, 0.9 * math.sqrt(0.99)]], dtype=torch.float64)
    operator = dr.Ito(
        lambda t, x: torch.cat([0.1 - x[:, 1:] / 2, 5 * (0.16 - x[:, 1:])], 1),
        lambda t, x: x[:, 1:, None].relu().sqrt() * mixing,
    )
    near = dr.WholeSpace(dr.Box(HESTON_SPOTS[0], HESTON_SPOTS[-1]))
    return american(lambda x: (10 - x[:, :1].exp()).relu(), 0.1, near, 0.25, operator)


def in_a_ball(dim: int = 10) -> tuple[dr.ParabolicInclusion, Callable[[Tensor, Tensor], Tensor]]:
    """A relay with zero boundary values, and its answer, which is made to order."""
    k = torch.linspace(1, -0.5, dim, dtype=torch.float64)[:, None]

    def exact(t: Tensor, x: Tensor) -> Tensor:
        return (1 - x.square().sum(1, True)) * (2 + (x @ k.to(x) + 4 * t).sin())

    def reaction(t: Tensor, x: Tensor, u: Tensor) -> dr.ConvexSet:
        bubble, along = 1 - x.square().sum(1, True), x @ k.to(x)
        wave = along + 4 * t
        laplacian = (
            -2 * dim * (2 + wave.sin())
            - 4 * along * wave.cos()
            - bubble * k.square().sum().item() * wave.sin()
        )
        return 4 * bubble * wave.cos() - 0.1 * laplacian + 0.5 - 0.5 * dr.Sign(u)

    ball = dr.Ball(1, [0] * dim)
    return dr.ParabolicInclusion(reaction, lambda x: exact(0, x), ball, 1, diffusivity=0.1), exact
