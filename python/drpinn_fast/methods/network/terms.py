"""A physics-informed loss: the mean of |r|² at sampled points, plus penalties on side conditions.

A new kind of condition is a new subclass of `Term`. Nothing holds the residual between the points.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from drpinn_fast.methods.network.samplers import Draw
from drpinn_fast.models.networks import Recording
from drpinn_fast.models.trial import AnsatzTrial
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import finite_rows
from drpinn_fast.problems.conditions import SideCondition
from drpinn_fast.problems.fluxes import FluxInclusion
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.scales import Scales
from drpinn_fast.problems.switch_scaling import scaled_graph_residual
from drpinn_fast.residuals.measures import DistanceResidual, Residual
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.interface import graph_residual, switches

# Over a span of fewer γ than this, the graph residual could not tell the two sides of a switch.
_GAMMAS_PER_SPAN = 10


class Term:
    def place(self, draw: Draw, collocation: Tensor) -> None:
        """Chooses its points for the next step."""
        raise NotImplementedError

    def residuals(self, recordings: list[Recording]) -> Tensor:
        """Returns a row for each point, (N, k), weighted so that the squares sum to its share."""
        raise NotImplementedError

    def explain_bad_derivative(self) -> None:
        """Raises if a user's function is why the gradient is not finite."""


class InclusionTerm(Term):
    """The mean squared residual of the inclusion. `gradient_only` spares the rest of its slope."""

    def __init__(self, trial: AnsatzTrial, residual: Residual, *, gradient_only: bool) -> None:
        self.trial, self.residual = trial, residual
        speed = trial.speed
        self._slowness = 1 / (speed if len(speed) > 1 else speed.item())
        self._squared_only = gradient_only and residual == DistanceResidual() and len(speed) == 1
        self._span = trial.scales.length
        # While set, a step fits the rate to the set at the state before it: a Picard iteration.
        self.holds_state = False
        self._held: Tensor | None = None
        self.aims_inside = True  # by the residual's margin
        self._given = self.points = torch.empty(0, dtype=torch.float64)

    def place(self, draw: Draw, collocation: Tensor) -> None:
        self._span = draw.length
        if not torch.equal(collocation, self._given):  # the trial remembers fixed points
            self._given = collocation.clone()
            self.points = collocation.to(self.trial.dtype, copy=True)
        self._held = None
        if self.holds_state:
            with torch.no_grad():
                self._held = self.trial.state_and_rate(self.points)[0]

    def as_trained(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        if self._squared_only and not switches(admissible):
            return graph_residual(admissible, rate, Graph(scales.gamma, squared_only=True))
        if self._span < _GAMMAS_PER_SPAN * scales.gamma:
            scales = replace(scales, gamma=self._span / _GAMMAS_PER_SPAN)
        if not self.aims_inside:
            return self.residual(admissible, rate, scales)
        return self.residual.for_training(admissible, rate, scales)

    def residuals(self, recordings: list[Recording]) -> Tensor:
        trial, points = self.trial, self.points
        state, rate = trial.state_and_rate(points, recordings)
        state = state if self._held is None else self._held
        residual = trial.residual(self.as_trained, points, state, rate)
        if trial.scales.stiff:
            weigh = trial.weighing(self.as_trained, points, state, rate, trial.speed, self._span)
            return weigh(residual) / math.sqrt(len(points))
        return residual * (self._slowness / math.sqrt(len(self.points)))

    def explain_bad_derivative(self) -> None:
        trial, points = self.trial, self.points
        state, rate = (v.detach().requires_grad_() for v in trial.state_and_rate(points))
        residual = self.residual(trial.problem.admissible(points, state), rate, trial.scales)
        (slope,) = torch.autograd.grad(residual.sum(), state, materialize_grads=True)
        finite_rows(slope, "the right-hand side's derivative", point=points, state=state)


class PenaltyTerm(Term):
    """The mean squared miss of a side condition that the ansatz does not meet by itself."""

    def __init__(self, trial: AnsatzTrial, condition: SideCondition, weight: float) -> None:
        self.trial, self.condition, self.weight = trial, condition, weight
        self._size = trial.speed * (trial.scales.time if trial.rescale else 1)

    def place(self, draw: Draw, collocation: Tensor) -> None:
        count = max(16, int(len(collocation) * self.trial.ansatz.penalty_share))
        self.points, self.values = self.condition.sample(count, draw.generator, self.trial.dtype)

    def residuals(self, recordings: list[Recording]) -> Tensor:
        x = self.points[:, 1:]
        still = Coefficients(x.new_zeros(1, 1, x.shape[1], 0), x.new_zeros(1, 1, x.shape[1]))
        miss = self.trial.jet(self.points, still, recordings).value - self.values
        return miss / self._size * math.sqrt(self.weight / max(1, len(self.points)))


class FluxTerm(Term):
    """The mean squared graph residual of a `Flux`, in units of the state over a layer's width."""

    def __init__(self, trial: AnsatzTrial, problem: SpatialProblem, flux: FluxInclusion) -> None:
        self.trial, self.problem, self.flux, time = trial, problem, flux, trial.scales.time
        self.weight = getattr(trial.ansatz, "boundary", 10.0)
        self._gamma = (time / problem.conductivities.mean().item()) ** 0.5
        self._size = trial.speed * time / self._gamma

    def place(self, draw: Draw, collocation: Tensor) -> None:
        problem, count = self.problem, max(16, len(collocation) // 4)
        x = problem.region.sample_boundary(count, draw.generator)
        x = torch.cat([x[self.flux.applies(x)], self.flux.places[:1]])
        t = draw.start + draw.length * draw.random(len(x))
        self.points = torch.cat([t, x], 1).to(self.trial.dtype)
        normals = problem.region.normals(x).to(self.points)[:, None, :, None]
        conormals = problem.local(self.points).conductivity @ normals
        self._across = Coefficients(conormals, 0 * conormals[..., 0])

    def residuals(self, recordings: list[Recording]) -> Tensor:
        state, (flux,), _ = self.trial.jet(self.points, self._across, recordings)
        miss = scaled_graph_residual(self.flux, flux, state, self.points, self._gamma)
        return miss / self._size * math.sqrt(self.weight / len(self.points))


def penalty_terms(trial: AnsatzTrial) -> list[Term]:
    weights = ((c, trial.ansatz.penalty(c)) for c in trial.problem.conditions)
    terms: list[Term] = [PenaltyTerm(trial, c, weight) for c, weight in weights if weight]
    if isinstance(problem := trial.problem, SpatialProblem) and problem.flux:
        terms.append(FluxTerm(trial, problem, problem.flux))
    return terms
