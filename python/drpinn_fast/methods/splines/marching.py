"""The method of time slabs for a parabolic inclusion, with adaptive steps and knots.

A window's length follows its error in time e, as (goal / e)^(1 / (degree + 1)), and its knots
follow the error in space. Errors are those of one window, so what a problem amplifies is not seen.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.methods.marching import SHORTEST, Marching
from drpinn_fast.methods.splines.defaults import SplineSettings
from drpinn_fast.methods.splines.fit import SplineFit
from drpinn_fast.methods.splines.knots import Plan, Planner, roughness
from drpinn_fast.methods.splines.quadrature import Quadrature
from drpinn_fast.models.basis import Basis
from drpinn_fast.models.splines import SplineNetwork, SplineTrial, lagrange, stages_of
from drpinn_fast.numerics.damping import DampingRule
from drpinn_fast.numerics.step_control import StepController
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.base import Inclusion
from drpinn_fast.problems.context import one_blas_thread
from drpinn_fast.problems.scales import Scales
from drpinn_fast.reference.pde.data_scan import DataScan
from drpinn_fast.sets.interface import offers_choice

_DEGREES = {1: 3, 2: 2, 3: 2}  # in time, by the number of dimensions
_FIRST_LENGTH, _LONGEST = 1e-2, 1 / 8  # of the problem's time scale, and of its horizon
_MOST_GROWTH, _MOST_SHRINKING = 3.0, 0.1  # of a length
_FAILED = 0.3  # the share of a window that is tried after its steps did not converge
_MOST_STEPS, _MOST_REFINEMENTS = 8, 12  # of one window
_ENOUGH, _STILL_ENOUGH = 0.2, 2  # of the goal, for what is left to change; then, once that stalls
_DAMPING, _LIGHT_DAMPING = DampingRule(down=3, up=10, least=0.0, most=1.0), 1e-3  # then comes none
_TOLERATED = 3  # goals; a window that errs by more is fitted again
_WORTHWHILE = 0.7  # new knots must bring the error or their number down to this share
_LEAST_SIZE = 0.2  # of what the data suggest, for a state that starts from zero


@dataclass
class _Window:
    steps: int = 0
    left: float = torch.inf  # after the last step
    refinements: int = 0
    damping: float = 0.0
    goal: float = 0.0  # in time; it is laxer than the recipe's where the knots cannot meet that


class SplineMarching(Marching):
    problem: SpatialProblem
    trial: SplineTrial
    most_attempts, most_tightening = 2, 0.1
    remedies = ("dr.Splines(most_units) with more units",)

    @torch.no_grad()
    @one_blas_thread()
    def __init__(
        self,
        problem: SpatialProblem,
        settings: SplineSettings,
        scales: Scales,
        generator: torch.Generator,
        suspects: Tensor,
    ) -> None:
        super().__init__(problem, settings, suspects)
        self._region, self._planner = problem.region, Planner(problem, settings.network)
        self._stages = stages_of(_DEGREES[problem.space_dim])
        self.stops = tuple(
            sorted({*problem.breaks, *DataScan(problem, settings.dtype).sudden_times()})
        )
        inclusions: list[Inclusion] = [problem, problem.flux] if problem.flux else [problem]
        chooses = any(offers_choice(part.specimen_set(settings.dtype)) for part in inclusions)
        self._least_damping = _LIGHT_DAMPING * chooses
        self._quadrature: Quadrature | None = None
        self._fit: SplineFit | None = None
        self.window = _Window()
        least = [_LEAST_SIZE * speed * scales.time for speed in scales.speed]
        least = list(map(min, least, scales.size or least))  # if a check has found them smaller
        self._begin(self._cut(replace(scales, size=least), _FIRST_LENGTH * scales.time))

    @property
    def _aim(self) -> float:
        """The goal, for as many B-splines as there are now."""
        n_basis = self._quadrature.basis.n_basis if self._quadrature else 0
        return self.goal * self._planner.laxness(n_basis)

    def _points_of(self, basis: Basis) -> Quadrature:
        if self._quadrature is None or self._quadrature.basis is not basis:
            self._quadrature = Quadrature(basis, self._region)
        return self._quadrature

    def _initial(self, x: Tensor) -> Tensor:
        return self.problem.initial_values(x.to(self.settings.dtype)).double()

    def _initial_weights(self, basis: Basis) -> Tensor:
        """Where u0 disagrees with the boundary's values, those win."""
        problem = self.problem

        def on_edge(x: Tensor) -> Tensor:
            x = x.to(self.settings.dtype)
            held = problem.boundary_values(0 * x[:, :1], x).double()
            if problem.flux:
                return self._initial(x).where(problem.flux.applies(x)[:, None], held)
            return held

        weights = self._points_of(basis).fit(self._initial, on_edge)
        return weights[:, None].repeat(1, len(self._stages), 1)

    def _begin(self, scales: Scales) -> None:
        """Finds knots that hold u0."""
        basis = self._planner.first()
        for _ in range(_MOST_REFINEMENTS):
            network = SplineNetwork(basis, self._initial_weights(basis))
            grid = self._points_of(basis).finer_grid
            shares = grid.volumes[:, None] * self._region.importance(grid.x)
            shares, u0 = shares / shares.sum(), self._initial(grid.x)
            size = (shares * u0.square()).sum(0).sqrt().maximum(u0.new_tensor(scales.size))
            missed = grid.spread(shares * ((network.at_stages(grid.x)[:, 0] - u0) / size).square())
            squares = roughness(self._points_of(basis), network.weights[:, 0] / size)
            # A feature may lie between the points that were fitted.
            if missed.sum() > _TOLERATED**2 * sum(s.sum() for s in squares):
                squares = [
                    s.maximum(grid.by_cell(missed, a).amax(1)) for a, s in enumerate(squares)
                ]
            plan = self._planner.plan(basis, squares, self.goal / 2)
            if not self._helps(plan, 1):
                break
            basis = plan.basis
        self.window.goal = max(self._aim, plan.error / _TOLERATED)
        self._open(replace(scales, size=size.tolist()), network)

    def _helps(self, plan: Plan, goals: float) -> bool:
        return plan.error > goals * self._aim and plan.expected < _WORTHWHILE * plan.error

    def _open(self, scales: Scales, network: SplineNetwork) -> None:
        self.trial = SplineTrial(self.problem, network, scales, self.settings.dtype)
        self._fit = None
        self.window.steps, self.window.left = 0, torch.inf

    def _moved(self, network: SplineNetwork, basis: Basis) -> SplineNetwork:
        def values(x: Tensor) -> Tensor:
            return network.at_stages(x).flatten(1)

        if basis is network.basis:
            return network
        weights = self._points_of(basis).fit(values, values)
        return SplineNetwork(basis, weights.unflatten(1, network.weights.shape[1:]))

    @torch.no_grad()
    @one_blas_thread()
    def _train(self, step: int, generator: torch.Generator) -> float:
        window, trial = self.window, self.trial
        fit = self._fit = self._fit or SplineFit(trial, self._points_of(trial.network.basis))
        loss, left, is_whole = fit.step(
            _ENOUGH * window.goal, max(window.damping, self._least_damping)
        )
        if is_whole:
            window.damping = _DAMPING.lowered(window.damping) * (window.damping > _LIGHT_DAMPING)
        else:
            window.damping = _DAMPING.raised(max(window.damping, _LIGHT_DAMPING))
        has_stalled = left > window.left / 2 or window.steps == _MOST_STEPS
        window.steps, window.left = window.steps + 1, left
        if left <= (_STILL_ENOUGH if has_stalled else _ENOUGH) * window.goal:
            self._review(fit)
        elif window.steps > _MOST_STEPS and not self._strayed(generator):
            self.stuck = self.done = True
        return loss

    def _strayed(self, generator: torch.Generator) -> bool:
        network = self.trial.network
        network.weights[:] = network.weights[:, :1].clone()
        return self._retry(_FAILED, network.basis)

    def _retry(self, share: float, basis: Basis) -> bool:
        scales, network = self.scales, self.trial.network
        if share * scales.length < SHORTEST * max(scales.start, 1e-5 * scales.time):
            return False
        weights = lagrange(self._stages, share * self._stages[:, None])[0] @ network.weights
        guess = self._moved(SplineNetwork(network.basis, weights), basis)
        # New knots take the start from its source, which may hold more than the old knots did.
        if basis is not network.basis:
            before: Any = self.closed[-1].network if self.closed else None
            start = self._moved(before, basis).weights if before else self._initial_weights(basis)
            guess.weights += start[:, -1:] - guess.weights[:, :1]
        self._open(replace(scales, length=share * scales.length), guess)
        return True

    def _review(self, fit: SplineFit) -> None:
        window, scales, network, sizes = self.window, self.scales, self.trial.network, fit.sizes()
        squares = roughness(fit.quadrature, (network.weights[:, -2:] / sizes).flatten(1))
        squares = list(map(torch.add, squares, fit.residual_errors()))
        plan = self._planner.plan(network.basis, squares, self.goal / 2)
        refines = self._helps(plan, _TOLERATED) and window.refinements < _MOST_REFINEMENTS
        window.goal = max(self._aim, (plan.expected if refines else plan.error) / _TOLERATED)
        excess = fit.error_in_time() / window.goal
        factor = StepController(len(self._stages), _MOST_SHRINKING, _MOST_GROWTH).factor(excess)
        if refines or excess > _TOLERATED:
            window.refinements += refines
            basis = plan.basis if refines else network.basis
            self.stuck = self.done = not self._retry(min(factor, 1.0), basis)
            return
        start, at_stop = self._end_after(scales.length)
        if self.done:
            return
        # A window that a stop has cut short says nothing against the length before it.
        length = factor * scales.length
        if at_stop and factor > 1:
            length = max(length, *(trial.scales.length for trial in self.closed[-2:]))
        length = min(length, _LONGEST * self.problem.horizon)
        following = self._cut(replace(scales, start=start, size=sizes.tolist()), length)
        slope = network.weights[:, -2:].diff(dim=1) / (1 - self._stages[-2])
        growth = min(following.length / scales.length, _MOST_GROWTH)
        weights = network.weights[:, -1:] + slope * growth * self._stages[:, None]
        regrids = self._helps(plan, 1) or plan.basis.n_basis < _WORTHWHILE * network.basis.n_basis
        basis, window.refinements = plan.basis if regrids else network.basis, 0
        self._open(following, self._moved(SplineNetwork(network.basis, weights), basis))

    def state_dict(self) -> dict[str, Any]:
        network = self.trial.network.state_dict()
        return super().state_dict() | {"network": network, "window": asdict(self.window)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._open(Scales(**state["scales"]), SplineNetwork.from_state(state["network"]))
        self.window = _Window(**state["window"])

    def _restored(self, scales: Scales, weights: dict[str, Tensor]) -> SplineTrial:
        return SplineTrial.restored(self.problem, weights, scales, self.settings.dtype)
