"""Direct collocation at Radau's points, by an augmented Lagrangian with mesh refinement.

It finds the least J(x, u, p) subject to x' = f(t, x, u, p), u ∈ U and the sets that hold the state,
on a coarse path and then on ever finer ones until the answer stays. Switches are spread over a
piece's length meanwhile, so that derivatives see them, and are sharpened at the end. The optimum
is only a local one.
"""

import enum
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.choice import Choice, standard_errors
from drpinn_fast.checks.report import UNFINISHED, Diagnostics
from drpinn_fast.checks.status import Status
from drpinn_fast.methods.collocation.fit import Pace, PathFit
from drpinn_fast.methods.collocation.knots import (
    FINER,
    MOST_ROUGH,
    counts_for_residual,
    counts_for_switches,
    first_knots,
    most_pieces,
)
from drpinn_fast.methods.collocation.start import first_fit, rescaled
from drpinn_fast.methods.collocation.terms import PathScales
from drpinn_fast.methods.interface import Settings, Trainer
from drpinn_fast.models.paths import Path, PathTrial
from drpinn_fast.models.trial import Trial
from drpinn_fast.numerics.step_control import split
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.context import one_blas_thread
from drpinn_fast.problems.scales import Scales
from drpinn_fast.storage.records import as_saved, from_saved

_FIRST_PENALTY, _FIRST_FOR_DATA, _GROWTH = 30.0, 1.0, 6
_MOST_PENALTY = 1e8  # times 1,000 pieces over the pieces there are, which rounding bounds
_SWITCH_PENALTY = 3e3
_ROUGHLY, _FEASIBLE = 1e-5, 1e-7  # violations that are let pass on the first path, and later
_STATIONARY = 1e-9  # the promised decrease, in the cost's unit
_UNDAMPED, _STALLED = 1e-9, 1  # damping, over the penalty
_MOST_SWITCH_STEPS, _MOST_SWITCH_UPDATES = 12, 6  # the same on a refined path with switches
_MOST_STEPS, _MOST_UPDATES = 30, 25  # between two updates of multipliers, and on one path
_RESCALINGS, _RESTARTS = 3, 3
_SETTLED = 2e-4  # change from one path to the next, whose error is then some ten times less
_SHARPER, _SHARPEST = 4, 5e-6  # γ, as a share of the horizon
_MOST_SPLITS = 40
_RUNAWAY = 1e6  # times its own scale, by which a cost falls only if nothing holds it


class Phase(enum.IntEnum):
    SEARCH = enum.auto()
    REFINE = enum.auto()
    FOLLOW = enum.auto()
    DONE = enum.auto()


@dataclass
class _Progress:
    phase: int = Phase.SEARCH
    steps: int = 0  # since the multipliers were updated
    updates: int = 0  # on this path
    violation: float = math.inf  # at the last of those
    promised: float = math.inf  # by the last step that was hardly damped
    rescalings: int = 0
    restarts: int = 0
    splits: int = 0
    answer: Tensor | None = None  # the objective and the parameters on the last path
    optimality_gap: float = math.inf  # relative to the cost
    is_feasible: bool = False
    information: Tensor | None = None


class DirectCollocation(Trainer):
    @torch.no_grad()
    def __init__(
        self,
        problem: DifferentialInclusion,
        settings: Settings,
        scales: Scales,
        generator: torch.Generator,
    ) -> None:
        self.problem, self.progress = problem, _Progress()
        self._tolerance = settings.tolerance
        self._begin(generator)

    def _begin(self, generator: torch.Generator) -> None:
        problem, seen, restarts = self.problem, self.problem.observations, self.progress.restarts
        knots = first_knots(problem, restarts)
        self.fit = first_fit(problem, knots, 1.0 if restarts else 0.1, generator)
        self.pace = Pace(_FIRST_FOR_DATA if seen else _FIRST_PENALTY * 10**restarts)
        self.progress = _Progress(restarts=restarts)

    @property
    def done(self) -> bool:
        return self.progress.phase == Phase.DONE

    @torch.no_grad()
    @one_blas_thread()
    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        progress, pace = self.progress, self.pace
        damping = pace.damping
        loss, promised, has_moved = self.fit.step(pace)
        violation, squares = self.fit.violation()
        progress.steps += 1
        if progress.phase == Phase.FOLLOW:
            has_followed = violation < self._tolerance / 30
            if has_followed or progress.steps >= _MOST_SWITCH_STEPS or not has_moved:
                self._sharpen()
            return loss
        if self.fit.scales.switches:  # at a kink the multiplier has no one value
            violation = math.sqrt(squares)
        if damping <= 1:
            progress.promised = promised
        # At a switch the loss has ripples, in one of which the steps end.
        is_stationary = pace.damping > _STALLED * pace.penalty or (
            promised <= _STATIONARY * self._scale() and (damping < 1e-2 or not has_moved)
        )
        # The multipliers are updated once what is left to gain is small beside their own error.
        is_near = promised <= 1e-2 * pace.penalty * squares / max(1, damping)
        if is_stationary or is_near or progress.steps >= self._patience()[0]:
            self._update(violation, generator, is_stationary=is_stationary)
        return loss

    def _patience(self) -> tuple[int, int]:
        if self.fit.scales.switches and self.progress.phase == Phase.REFINE:
            return _MOST_SWITCH_STEPS, _MOST_SWITCH_UPDATES
        return _MOST_STEPS, _MOST_UPDATES

    def _scale(self) -> float:
        """The objective's size in its unit. A good fit's is far under 1; with none, any will do."""
        if self.problem.observations:
            return max(300 * self.fit.objective() / self.fit.scales.cost, 1e-4)
        return 1.0 if self.problem.control_spec.cost else math.inf

    def _update(self, violation: float, generator: torch.Generator, *, is_stationary: bool) -> None:
        progress, pace, fit = self.progress, self.pace, self.fit
        promised, pace.damping = progress.promised, min(pace.damping, 0.1)
        progress.steps, progress.updates = 0, progress.updates + 1
        if progress.phase == Phase.SEARCH and progress.rescalings < _RESCALINGS:
            progress.rescalings += 1
            self.fit = rescaled(fit)
            return
        is_rough = progress.phase == Phase.SEARCH or fit.scales.switches
        allowed = _ROUGHLY if is_rough else _FEASIBLE
        is_stationary |= promised <= 1e3 * _STATIONARY * self._scale() and bool(is_rough)
        most = _most_penalty(fit)
        is_stuck = violation > max(progress.violation * 0.9, 100 * _ROUGHLY)
        gives_up = (is_stuck and pace.penalty >= most) or progress.updates >= self._patience()[1]
        if gives_up or (violation <= allowed and is_stationary):
            progress.is_feasible = violation <= (100 if fit.scales.switches else 10) * _ROUGHLY
            progress.optimality_gap = promised / self._scale()
            return self._next_path(generator)
        is_slow = violation > max(progress.violation / 10, allowed)
        factor = min(_GROWTH, most / pace.penalty) if is_slow else 1.0
        fit.update_multipliers(factor)
        pace.penalty, progress.violation = pace.penalty * factor, violation

    def _next_path(self, generator: torch.Generator) -> None:
        progress, fit = self.progress, self.fit
        if not progress.is_feasible and not self.problem.observations:
            progress.phase, progress.restarts = Phase.DONE, progress.restarts + 1
            if progress.restarts <= _RESTARTS:
                self._begin(generator)
            return
        counts, gamma = counts_for_switches(fit) if fit.scales.switches else (self._smoothly(), 0.0)
        if (gamma == fit.scales.gamma) if gamma else (counts == 1).all():
            if self.problem.observations:
                progress.information = fit.information(_most_penalty(fit))
            progress.phase = Phase.FOLLOW if gamma else Phase.DONE
            if gamma:
                self._sharpen()
            return
        path = fit.path.refined(split(fit.path.knots, counts))
        scales = replace(fit.scales, gamma=gamma)
        if gamma:  # the switches have moved, and the path follows them before anything is traded
            path = self._following(path, scales)
        self.fit = PathFit(self.problem, path, fit.parameters, scales)
        self.fit.take_multipliers(fit)
        # A finer path has to move its switches, which a large penalty would make slow.
        factor = min(1.0, max(1e-2, 1e3 / self.pace.penalty))
        for one in self.fit.terms:
            one.multipliers = one.multipliers / factor
        self.pace.penalty *= factor
        progress.phase, progress.updates, progress.violation = Phase.REFINE, 0, math.inf

    def _following(self, path: Path, scales: PathScales) -> Path:
        follower = PathFit(self.problem, path, self.fit.parameters, scales, only_follows=True)
        pace = Pace(1.0, _UNDAMPED)
        for _ in range(_MOST_SWITCH_STEPS):
            if not follower.step(pace).has_moved or follower.violation()[1] < _ROUGHLY**2:
                break
        return follower.path

    def _smoothly(self) -> Tensor:
        """Says how to split each piece: all of them until the answer stays, and then the worst."""
        progress, fit = self.progress, self.fit
        answer = torch.cat([fit.parameters.new_tensor([fit.objective()]), fit.parameters])
        sizes = torch.cat([answer[:1].abs().clamp(min=1e-2 * fit.scales.cost), fit.sizes()])
        before = math.inf if progress.answer is None else progress.answer
        changes = ((answer - before) / sizes).abs()
        change = (changes.max() if self.problem.observations else changes[0]).item()
        is_affordable = FINER * fit.path.pieces <= most_pieces(fit)
        if change > _SETTLED and not progress.splits and is_affordable:
            progress.answer = answer
            return torch.full((fit.path.pieces,), FINER)
        gap = change / 10 if self.problem.control_spec.cost else 0.0
        progress.optimality_gap = max(progress.optimality_gap, gap)
        return self._splits(4 * most_pieces(fit))

    def _splits(self, most: float) -> Tensor:
        self.progress.splits += 1
        counts = counts_for_residual(self.fit, self._tolerance)
        is_affordable = counts.sum() <= most and self.progress.splits <= _MOST_SPLITS
        return counts if is_affordable else torch.ones_like(counts)

    def _sharpen(self) -> None:
        fit, progress = self.fit, self.progress
        counts, gamma = self._splits(1.5 * MOST_ROUGH), fit.scales.gamma
        is_rough = counts > 1
        sharpest = min(self._tolerance / 50, _SHARPEST)
        if gamma <= sharpest and not is_rough.any():
            progress.phase = Phase.DONE
            return
        path = fit.path.refined(split(fit.path.knots, counts))
        scales = replace(fit.scales, gamma=max(gamma / _SHARPER, sharpest), leaks=False)
        self.fit = PathFit(self.problem, path, fit.parameters, scales, only_follows=True)
        self.pace, progress.steps = Pace(1.0, _UNDAMPED), 0

    def _resolved(self) -> tuple[DifferentialInclusion, dict[str, float]]:
        problem, parameters = self.problem, self.fit.parameters.tolist()
        values = dict(zip(problem.unknowns, parameters, strict=False))
        start = problem.control_spec.start.project(self.fit.path.weights[: problem.dim])
        horizon = parameters[-1] if problem.control_spec.horizon else None
        return problem.given(values, horizon, start), values

    def trials(self) -> list[Trial]:
        (problem, _), path = self._resolved(), self.fit.path
        # The start is met exactly by moving all of the path, which keeps its rate.
        states = (problem.x0 - path.weights[: path.dim]).expand(len(path.nodes(path.knots)), -1)
        move = Path.through(path.knots, states, states.new_zeros(path.pieces, 2, path.controls))
        path = Path(path.knots, path.weights + move.weights, path.dim)
        scales, horizon = self.fit.scales, problem.horizon
        speed = (scales.slope.maximum(scales.reach) / horizon).tolist()
        start, size = problem.x0.tolist(), scales.reach.tolist()
        whole = Scales(0.0, horizon, horizon, horizon / 20, speed, start, scales.switches, size)
        return [PathTrial(problem, path, whole)]

    @torch.no_grad()
    def diagnostics(self) -> Diagnostics:
        progress, (problem, values), fit = self.progress, self._resolved(), self.fit
        objective = PathFit(self.problem, fit.path, fit.parameters, fit.scales).objective()
        cost = objective if problem.control_spec.cost else None
        choice = Choice(values, problem.horizon, cost, optimality_gap=progress.optimality_gap)
        if seen := problem.observations:
            misfit = math.sqrt(2 * objective)
            errors = standard_errors(
                progress.information, fit.sizes(), misfit, seen.count, list(values)
            )
            choice = choice._replace(misfit=misfit, standard_errors=errors)
        if not self.done:
            return UNFINISHED._replace(choice=choice)
        if not progress.is_feasible and objective < -_RUNAWAY * fit.scales.cost:
            return Diagnostics("the cost fell without bound", Status.NOT_OPTIMAL, choice=choice)
        if not (progress.is_feasible or seen):
            trouble = f"{_RESTARTS + 1} searches found no path that meets all conditions"
            return Diagnostics(trouble, Status.OUT_OF_REACH, choice=choice)
        return Diagnostics(choice=choice)

    def state_dict(self) -> dict[str, Any]:
        fit = self.fit
        return {
            "path": [fit.path.knots, fit.path.weights, fit.parameters],
            "shifts": [one.multipliers for one in fit.terms],
            "units": asdict(fit.scales),
            "pace": asdict(self.pace),
            "progress": as_saved(self.progress) | {"phase": int(self.progress.phase)},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (knots, weights, parameters), self.pace = state["path"], Pace(**state["pace"])
        self.progress = from_saved(_Progress, state["progress"])
        path, scales = Path(knots, weights, self.problem.dim), PathScales(**state["units"])
        only_follows = self.progress.phase == Phase.FOLLOW
        self.fit = PathFit(self.problem, path, parameters, scales, only_follows=only_follows)
        for one, multipliers in zip(self.fit.terms, state["shifts"], strict=False):
            one.multipliers = multipliers


def _most_penalty(fit: PathFit) -> float:
    """A large one would pin a switch where it is, but data need it to outweigh them."""
    is_pinning = fit.scales.switches and not fit.problem.observations
    return _SWITCH_PENALTY if is_pinning else _MOST_PENALTY * min(1, 1000 / fit.path.pieces)
