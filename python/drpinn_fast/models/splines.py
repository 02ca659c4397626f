"""A network of one layer of B-splines, u(t, x) = Σ w(t) B(x), with weights polynomial in time.

Each polynomial is in Lagrange's form at Radau's points, and serves one window.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from drpinn_fast.models.basis import Basis, contracted
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.scales import Scales

_FADING = 1e-2  # of the first window, over which what the splines miss of u0 goes


@dataclass(frozen=True)
class Splines:
    """The default network of a PDE in up to three dimensions: a layer of cubic B-splines for each
    window of time, whose knots follow the solution.

    Args:
        most_units: the most B-splines in a window. The default keeps a step to about a second:
            4,000 in one dimension, 10,000 in two and 4,500 in three, and fewer for a system.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Splines(20_000).most_units
        20000
    """

    most_units: int | None = None

    def __post_init__(self) -> None:
        if self.most_units is not None:
            whole_number(self.most_units, "most_units", 8)


@functools.cache
def stages_of(degree: int) -> Tensor:
    """The shares of a window at which its weights are given: 0, then Radau's points."""
    roots = np.polynomial.legendre.legroots([0] * (degree - 1) + [-1, 1])
    with torch.inference_mode(False):
        return torch.tensor([0, *(roots[:-1] + 1) / 2, 1], dtype=torch.float64, device="cpu")


def lagrange(nodes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of values at the nodes in their polynomial and its slope, (N, nodes)."""
    inverse = torch.linalg.inv(torch.linalg.vander(nodes))
    powers = [torch.ones_like(shares)]
    for _ in range(len(nodes) - 1):
        powers.append(powers[-1] * shares)
    slopes = [0 * shares, *(k * power for k, power in enumerate(powers[:-1], 1))]
    return torch.cat(powers, 1) @ inverse, torch.cat(slopes, 1) @ inverse


def operator_terms(local: Coefficients) -> list[tuple[tuple[int, ...], Tensor]]:
    """Writes L as a sum of derivatives, each with its orders and coefficient (N, components)."""
    conductivity, dim = local.conductivity, local.drift.shape[-1]
    terms = [([i], local.drift[..., i]) for i in range(dim)]
    for i, j in itertools.combinations_with_replacement(range(dim), 2):
        terms.append(([i, j], conductivity[..., i, j] * (1 if i == j else 2)))
    return [(tuple(map(axes.count, range(dim))), c.double()) for axes, c in terms if c.any()]


class SplineNetwork(nn.Module):
    """`weights` is (n_basis, stages, components)."""

    weights: Tensor

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("weights", weights)
        for axis, knots in enumerate(basis.knots):
            self.register_buffer(f"knots{axis}", knots)

    @staticmethod
    def from_state(state: dict[str, Tensor]) -> "SplineNetwork":
        knots = [state[f"knots{axis}"] for axis in range(len(state) - 1)]
        return SplineNetwork(Basis(knots), state["weights"])

    @property
    def stages(self) -> Tensor:
        return stages_of(self.weights.shape[1] - 1)

    def at_stages(self, x: Tensor) -> Tensor:
        """The state at each stage of the window, (N, stages, components)."""
        first, factors = self.basis.locate(x, 1)
        local = self.weights.flatten(1)[first[:, None] + self.basis.offsets]
        return contracted(local, factors).reshape(len(x), *self.weights.shape[1:])

    def forward(self, shares: Tensor, x: Tensor) -> Tensor:
        return (self.at_stages(x) * lagrange(self.stages, shares)[0][..., None]).sum(1)

    def derivatives(self, shares: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives in space by order, (N, 3, ..., 3, components), and that in the share."""
        first, factors = self.basis.locate(x, 3)
        local = self.weights[first[:, None] + self.basis.offsets].unbind(2)

        def mixed(weights: Tensor) -> Tensor:
            columns: Sequence[Tensor] = weights[:, None, :, None].unbind(2)
            return functools.reduce(torch.add, map(torch.mul, local, columns))

        now, pace = map(mixed, lagrange(self.stages, shares))
        return contracted(now, factors), contracted(pace, [f[:, :1] for f in factors]).flatten(1)


class SplineTrial(Trial):
    """It computes in float64. The first window starts at u0 exactly."""

    tag = "SplineNetwork"
    network: SplineNetwork
    problem: SpatialProblem

    @classmethod
    def restored(
        cls, problem: Any, weights: dict[str, Tensor], scales: Scales, dtype: torch.dtype
    ) -> "SplineTrial":
        return cls(problem, SplineNetwork.from_state(weights), scales, dtype)

    @functools.cached_property
    def truncation(self) -> float:  # type: ignore[override]
        x = self.problem.even_places(8192)
        return self._remainder(x).abs().max().item()

    def _remainder(self, x: Tensor) -> Tensor:
        return self.problem.initial_values(x.to(self.dtype)) - self.network.at_stages(x)[:, 0]

    def _shares(self, points: Tensor) -> Tensor:
        # Past its end, where the steps ran out, a window stays about as it is.
        return ((points[:, :1] - self.scales.start) / self.scales.length).clamp(-0.1, 1.1)

    def __call__(self, points: Tensor) -> Tensor:
        shares, x = self._shares(points.double()), points[:, 1:].double()
        state = self.network(shares, x)
        if not self.scales.start:
            state = state + self._remainder(x) * (-(shares / _FADING).square().clamp(max=100)).exp()
        return state.to(points.dtype)

    def state_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        shares = self._shares(points.double())
        in_space, pace = self.network.derivatives(shares, points[:, 1:].double())
        rate = pace / self.scales.length * (shares < 1.1)
        for orders, coefficient in operator_terms(self.problem.local(points)):
            rate = rate - coefficient * in_space.movedim(0, -2)[orders]
        return in_space.flatten(1, -2)[:, 0].to(points.dtype), rate.to(points.dtype)
