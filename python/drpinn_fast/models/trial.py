"""A network inside its ansatz, and several of them joined in time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from drpinn_fast.models.ansatz import Ansatz
from drpinn_fast.models.networks import Jet, Recording, TanhNetwork, jet_by_autograd
from drpinn_fast.models.stiffness import StiffWeights
from drpinn_fast.ops import modes
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import finite_rows, linearized
from drpinn_fast.problems.probing import drift_jacobians
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import switches

Measure = Callable[[ConvexSet, Tensor, Scales], Tensor]  # how far a rate is from a set


class Evaluation(NamedTuple):
    state: Tensor
    rate: Tensor
    residual: Tensor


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
        self.form = ansatz.blend(problem, scales, rescale, dtype)
        self.speed = torch.tensor(scales.speed if rescale else [1.0], dtype=dtype)
        lower, upper = problem.corners(scales.start, scales.length)
        self._middle = ((lower + upper) / 2 * rescale).to(dtype)
        self._stretch = (2 / (upper - lower) if rescale else torch.ones_like(lower)).to(dtype)
        seeds = torch.diag(self._stretch)
        self._seeds = torch.cat([seeds[1:] * math.sqrt(problem.diffusivity), seeds[:1]])
        self._remembered: tuple[Tensor, Tensor, Jet, Jet] | None = None

    @functools.cached_property
    def _has_switch(self) -> bool:
        return switches(self.problem.specimen_set(self.dtype))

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
        return self.form.full_offset(points) + self.form.gain(points) * self._outputs(points)

    def state_and_rate(
        self, points: Tensor, recordings: list[Recording] | None = None
    ) -> tuple[Tensor, Tensor]:
        """x and x', or u and u_t - diffusivity Δu, differentiable in the weights."""
        if self._remembered is None or self._remembered[0] is not points:
            inputs, seeds = self._inputs(points.detach()), self._seeds[:, None]
            channels = torch.cat([inputs[None], seeds.expand(-1, len(points), -1)])
            self._remembered = points, channels, *self.form.jets(points, self.problem.diffusivity)
        _, channels, offset, gain = self._remembered
        if isinstance(self.network, TanhNetwork):
            net = self.network.jet(channels, recordings)
        else:
            net = jet_by_autograd(self._outputs, points, self.problem.diffusivity)
        rate = offset.rate.addcmul(gain.rate, net.value).addcmul(gain.value, net.rate)
        if len(net.gradient):
            rate = rate.sub((gain.gradient * net.gradient).sum(0), alpha=2)
        return offset.value.addcmul(gain.value, net.value), rate

    def evaluate(
        self, measure: Measure, points: Tensor, recordings: list[Recording] | None = None
    ) -> Evaluation:
        state, rate = self.state_and_rate(points, recordings)
        return Evaluation(state, rate, self.residual(measure, points, state, rate))

    def residual(self, measure: Measure, points: Tensor, state: Tensor, rate: Tensor) -> Tensor:
        with self.problem.locating(points, state):
            values = measure(self.problem.admissible(points, state), rate, self.scales)
        if values.shape != rate.shape:
            raise ValueError(
                f"the right-hand side must give one set for each point, shape {tuple(rate.shape)}, "
                f"but it broadcasts to {tuple(values.shape)}"
            )
        return finite_rows(values, "the residual", point=points, state=state)

    @torch.no_grad()
    def weighing(
        self,
        measure: Measure,
        points: Tensor,
        state: Tensor,
        rate: Tensor,
        units: Tensor,
        span: float,
    ) -> Callable[[Tensor], Tensor]:
        """What makes a residual at these points relative, in a window that lasts for `span`."""
        if not self.scales.stiff:
            return lambda residual: residual / units
        state, rate = state.detach(), rate.detach()

        def jacobians(rows: Tensor) -> Tensor:
            if not self._has_switch:
                return drift_jacobians(self.problem, points[rows], state[rows], units)
            constants = points[rows], rate[rows]
            return linearized(
                lambda x, t, v: self.residual(measure, t, x, v), [state[rows]], *constants
            )[1][0]

        return StiffWeights(points[:, 0], jacobians, units.to(self.dtype), span)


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
        if not modes.transformed():
            return self.by_window(points, Trial.__call__)
        state = self.trials[0](points)  # `vmap` cannot sort rows into groups
        for trial in self.trials[1:]:
            state = torch.where(points[:, :1] >= trial.scales.start, trial(points), state)
        return state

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

    @torch.no_grad()
    def evaluate(self, measure: Measure, points: Tensor) -> Evaluation:
        chunks = [
            self.by_window(chunk, lambda trial, p: torch.cat(trial.evaluate(measure, p), 1))
            for chunk in points.split(4096)
        ]
        return Evaluation(*torch.cat(chunks).chunk(3, 1))
