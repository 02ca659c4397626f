"""A network inside its ansatz, and several of them joined in time."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from drpinn_fast.models.ansatz import Ansatz
from drpinn_fast.models.networks import Jet, TanhNetwork, Tap, jet_by_autograd
from drpinn_fast.problems import ParabolicInclusion, Problem
from drpinn_fast.problems.scales import Scales


def bounding_box(problem: Problem, start: float, length: float) -> tuple[Tensor, Tensor]:
    """The corners of the collocation points (t, x)."""
    lower, upper = torch.tensor([[start], [start + length]], dtype=torch.float64)
    if isinstance(problem, ParabolicInclusion):
        return torch.cat([lower, problem.region.lower]), torch.cat([upper, problem.region.upper])
    return lower, upper


class Trial:
    def __init__(
        self,
        problem: Problem,
        ansatz: Ansatz,
        network: nn.Module,
        scales: Scales,
        rescale: bool,
        dtype: torch.dtype,
    ) -> None:
        self.problem, self.ansatz, self.scales, self.rescale = problem, ansatz, scales, rescale
        self.network, self.dtype = network.to("cpu", dtype), dtype
        self.blend = ansatz.blend(problem, scales, rescale, dtype)
        lower, upper = bounding_box(problem, scales.start, scales.length)
        self._middle = ((lower + upper) / 2 * rescale).to(dtype)
        self._stretch = (2 / (upper - lower) if rescale else torch.ones_like(lower)).to(dtype)
        seeds = torch.diag(self._stretch)
        self._seeds = torch.cat([seeds[1:] * math.sqrt(self.blend.diffusivity), seeds[:1]])
        self._remembered: tuple[Tensor, Tensor, Jet, Jet] | None = None

    def _inputs(self, points: Tensor) -> Tensor:
        return (points - self._middle) * self._stretch

    def _outputs(self, points: Tensor) -> Tensor:
        outputs = self.network(self._inputs(points))
        if outputs.shape != (len(points), self.problem.dim):
            raise ValueError(
                f"the network must map shape {tuple(points.shape)} to "
                f"{(len(points), self.problem.dim)}, got {tuple(outputs.shape)}"
            )
        return outputs

    def __call__(self, points: Tensor) -> Tensor:
        """The state, in plain torch, so differentiable in the points to any order."""
        return self.blend.full_offset(points) + self.blend.gain(points) * self._outputs(points)

    def state_and_rate(
        self, points: Tensor, taps: list[Tap] | None = None
    ) -> tuple[Tensor, Tensor]:
        """x and x', or u and u_t - diffusivity Δu, differentiable in the weights."""
        if self._remembered is None or self._remembered[0] is not points:
            inputs, seeds = self._inputs(points.detach()), self._seeds[:, None]
            channels = torch.cat([inputs[None], seeds.expand(-1, len(points), -1)])
            self._remembered = points, channels, *self.blend.jets(points)
        _, channels, offset, gain = self._remembered
        if isinstance(self.network, TanhNetwork):
            net = self.network.jet(channels, taps)
        else:
            net = jet_by_autograd(self._outputs, points, self.blend.diffusivity)
        rate = offset.rate.addcmul(gain.rate, net.value).addcmul(gain.value, net.rate)
        if len(net.gradient):
            rate = rate.sub((gain.gradient * net.gradient).sum(0), alpha=2)
        return offset.value.addcmul(gain.value, net.value), rate


class Pieces:
    """Trials for consecutive windows of time. Each serves from its start until the next one's."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.trials, self.dtype = list(trials), trials[0].dtype
        self.joins = [trial.scales.start for trial in trials[1:]]

    def by_window(self, points: Tensor, evaluate: Callable[[Trial, Tensor], Tensor]) -> Tensor:
        if not self.joins or not len(points):
            return evaluate(self.trials[0], points)
        times = points[:, 0].detach().contiguous()
        window = torch.bucketize(times, times.new_tensor(self.joins), right=True)
        order = window.argsort(stable=True)
        groups = points[order].split(window.bincount().tolist())
        parts = [
            evaluate(trial, g) for trial, g in zip(self.trials, groups, strict=False) if len(g)
        ]
        return torch.cat(parts)[order.argsort()]

    def __call__(self, points: Tensor) -> Tensor:
        return self.by_window(points, Trial.__call__)

    @torch.no_grad()
    def state_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat(
            [
                self.by_window(chunk, lambda trial, p: torch.cat(trial.state_and_rate(p), 1))
                for chunk in points.split(4096)
            ]
        )
        state, rate = both.chunk(2, 1)
        return state, rate
