"""What every method trains: a trial function on one window, such as a network in its ansatz."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from drpinn_fast.models.ansatz import Ansatz
from drpinn_fast.models.fields import Constant
from drpinn_fast.models.inputs import Inputs
from drpinn_fast.models.networks import Jet, Recording, TanhNetwork, jet_by_autograd
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import checked_shape, finite_rows, linearized
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.probing import drift_jacobians
from drpinn_fast.problems.scales import Scales
from drpinn_fast.residuals.stiffness import StiffWeights
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import controlled, nearest_control, switches

Measure = Callable[[ConvexSet, Tensor, Scales], Tensor]  # how far a rate is from a set

_ALTERNATIONS = 2000


def chunk_size(points: Tensor) -> int:
    """How many are evaluated at once, since each takes the square of its coordinates."""
    return min(4096, 2**22 // points.shape[1] ** 2 + 1)


class Evaluation(NamedTuple):
    state: Tensor
    rate: Tensor
    residual: Tensor


class Trial:
    """A function of points that is trained, or has been, on one window of time."""

    tag: ClassVar[str | None] = None  # names its kind in saved files, so it never changes
    rescale = True
    kinks: Sequence[float] = ()  # times at which its rate jumps
    ansatz: Ansatz | None = None
    truncation: float | None = None  # the largest part of u0 that its series or its splines miss

    def __init__(
        self, problem: Problem, network: nn.Module, scales: Scales, dtype: torch.dtype
    ) -> None:
        self.problem, self.scales, self.network, self.dtype = problem, scales, network, dtype
        self.speed = torch.tensor(scales.speed if self.rescale else [1.0], dtype=dtype)

    @classmethod
    def restored(
        cls, problem: Any, weights: dict[str, Tensor], scales: Scales, dtype: torch.dtype
    ) -> "Trial":
        """Rebuilds one of a kind that has a `tag`, from its network's state dict."""
        raise NotImplementedError

    @functools.cached_property
    def _has_switch(self) -> bool:
        return switches(self.problem.specimen_set(self.dtype))

    def followed(self) -> Problem:
        """The problem whose classical solution it should be."""
        return self.problem

    def control(self, t: Tensor) -> Tensor:
        """A control that gives its rate, found by alternating projections if there are many."""
        state, rate = self.state_and_rate(t)
        admissible = self.problem.admissible(t, state)
        drift, switching, parts = controlled(admissible, state, None)
        axes = torch.eye(sum(dim for _, dim in parts), dtype=t.dtype)
        if switching is not None:
            raise ValueError("beside a switch the velocity does not tell the control; add a cost")
        pushed = [controlled(admissible, state, u.expand(len(t), -1))[0] for u in axes]
        gains = torch.stack(pushed, 2) - drift[..., None]
        inverse, control = torch.linalg.pinv(gains), t.new_zeros(len(t), len(axes))
        for _ in range(_ALTERNATIONS):
            miss = (rate - drift)[..., None] - gains @ control[..., None]
            control, before = nearest_control(parts, control + (inverse @ miss)[..., 0]), control
            if torch.allclose(control, before, 1e-12, 1e-14):
                break
        return control

    def check_smooth(self) -> None:
        """Refuses data with a kink that it would keep."""

    def __call__(self, points: Tensor) -> Tensor:
        """The state, in plain torch, so differentiable in the points to any order."""
        raise NotImplementedError

    def state_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Returns x and x', or u and u_t - L u."""
        raise NotImplementedError

    def evaluate(self, measure: Measure, points: Tensor) -> Evaluation:
        state, rate = self.state_and_rate(points)
        return Evaluation(state, rate, self.residual(measure, points, state, rate))

    def residual(self, measure: Measure, points: Tensor, state: Tensor, rate: Tensor) -> Tensor:
        with self.problem.locating(points, state):
            values = measure(self.problem.admissible(points, state), rate, self.scales)
        return finite_rows(checked_shape(values, rate), "the residual", point=points, state=state)

    @torch.no_grad()
    def weighing(
        self,
        measure: Measure,
        points: Tensor,
        state: Tensor,
        rate: Tensor,
        speed: Tensor,
        span: float,
    ) -> Callable[[Tensor], Tensor]:
        """What makes a residual at these points relative, in a window that lasts for `span`."""
        if not self.scales.stiff:
            return lambda residual: residual / speed
        state, rate = state.detach(), rate.detach()

        def jacobians(rows: Tensor) -> Tensor:
            if not self._has_switch:
                return drift_jacobians(self.problem, points[rows], state[rows], speed)
            constants = points[rows], rate[rows]
            return linearized(
                lambda x, t, v: self.residual(measure, t, x, v), [state[rows]], *constants
            )[1][0]

        return StiffWeights(points[:, 0], jacobians, speed.to(self.dtype), span)


class AnsatzTrial(Trial):
    """A network inside its ansatz. Its state and rate are differentiable in the weights."""

    ansatz: Ansatz

    def __init__(
        self,
        problem: Problem,
        ansatz: Ansatz,
        network: nn.Module,
        scales: Scales,
        rescale: bool,
        dtype: torch.dtype,
    ) -> None:
        self.ansatz, self.rescale = ansatz, rescale
        super().__init__(problem, network.to("cpu", dtype), scales, dtype)
        self.form = form = ansatz.blend(problem, scales, rescale, dtype)
        self.truncation = None if form.flow is None else form.flow.truncation
        self._inputs = Inputs(problem, scales, form.root_from, dtype, rescale=rescale)
        # Channels carry one operator, so components that differ in theirs need autograd.
        self.is_recorded = isinstance(network, TanhNetwork) and problem.shares_operator
        self._remembered: tuple[Tensor, Coefficients, Jet, Jet] | None = None
        self._channels: tuple[Coefficients, Tensor] | None = None

    def check_smooth(self) -> None:
        if isinstance(self.form.offset, Constant):
            return
        if (place := self.problem.find_kink(self.form.offset, self.dtype)) is not None:
            raise ValueError(
                f"u0 or the boundary function has a kink or a jump near x = "
                f"({', '.join(f'{value:.4g}' for value in place.tolist())}), which "
                f"{type(self.ansatz).__name__} would keep for all time. Smooth it, or leave the "
                "ansatz to the default"
            )

    def _outputs(self, points: Tensor) -> Tensor:
        outputs = self.network(self._inputs(points))
        if outputs.shape != (len(points), self.problem.dim):
            raise ValueError(
                f"the network must map shape {tuple(points.shape)} to "
                f"{(len(points), self.problem.dim)}, got {tuple(outputs.shape)}"
            )
        return outputs

    def __call__(self, points: Tensor) -> Tensor:
        return self.form.full_offset(points) + self.form.gain(points) * self._outputs(points)

    def jet(
        self, points: Tensor, local: Coefficients, recordings: list[Recording] | None = None
    ) -> Jet:
        """The jet under any operator. One without directions gives the value cheaply."""
        offset, gain = self.form.jets(points, local)
        net = self._network_jet(points, local, recordings)
        state, rate = _blended(offset, gain, net)
        gradient = offset.gradient + gain.gradient * net.value + gain.value * net.gradient
        return Jet(state, gradient, rate)

    def _network_jet(
        self, points: Tensor, local: Coefficients, recordings: list[Recording] | None
    ) -> Jet:
        if not (self.is_recorded and isinstance(self.network, TanhNetwork)):
            return jet_by_autograd(self._outputs, points, local)
        dtype, kept = self.network.channel_dtype(self.dtype), self._channels
        if kept is None or kept[0] is not local or kept[1].dtype != dtype:
            self._channels = kept = local, self._inputs.channels(points.detach(), local, dtype)
        return self.network.jet(kept[1], recordings)

    def state_and_rate(
        self, points: Tensor, recordings: list[Recording] | None = None
    ) -> tuple[Tensor, Tensor]:
        if self._remembered is None or self._remembered[0] is not points:
            local = self.problem.local(points)
            self._remembered = points, local, *self.form.jets(points, local)
        _, local, offset, gain = self._remembered
        return _blended(offset, gain, self._network_jet(points, local, recordings))


def _blended(offset: Jet, gain: Jet, net: Jet) -> tuple[Tensor, Tensor]:
    rate = offset.rate.addcmul(gain.rate, net.value).addcmul(gain.value, net.rate)
    if len(net.gradient):
        rate = rate.sub((gain.gradient * net.gradient).sum(0), alpha=2)
    return offset.value.addcmul(gain.value, net.value), rate
