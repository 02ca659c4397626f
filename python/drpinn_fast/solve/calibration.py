"""The Gauss–Newton method for a PDE's unknowns p: the least sum of squared misses, |m(p)|².

Each value that is tried gets a solution of its own by any method, and the Jacobian comes from
differences of those. So a step costs a solve for each unknown, and finds only a local optimum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from drpinn_fast.checks.choice import Choice, standard_errors
from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import UNFINISHED, Diagnostics
from drpinn_fast.methods.interface import GoalSettings, Method, Trainer
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.trial import Trial
from drpinn_fast.numerics.line_search import Backtracking
from drpinn_fast.numerics.newton import Iterate
from drpinn_fast.problems import Problem
from drpinn_fast.storage.records import as_saved, from_saved

_LAXER = 8  # the goal, while values are tried
_DIFFERENCE = 0.04  # of a parameter's size; a smaller one would show the training's own error
_MOST_CHANGE = 1.5  # of its size in one step
_SETTLED, _OF_ERROR = 1e-3, 0.1  # a step is small under this share of its size, or of its error
_MOST_STEPS, _HALVING = 20, Backtracking(tries=4)


@dataclass
class _Search:
    parameters: Tensor
    misses: Tensor | None = None
    information: Tensor | None = None
    steps: int = 0
    optimality_gap: float = math.inf
    is_over: bool = False


class Calibration:
    """`fresh` gives the same random numbers for each value that is tried."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: GoalSettings,
        fresh: Callable[[], torch.Generator],
    ) -> None:
        assert problem.observations
        self.problem, self.settings, self._seen = problem, settings, problem.observations
        self._method, self._fresh = method, fresh
        table = [[u.guess, u.lower, u.upper, u.unit] for u in problem.unknowns.values()]
        guesses, self._lower, self._upper, self._scales = torch.tensor(table, dtype=torch.float64).T
        self.search = _Search(guesses.clone())
        self.final = self._for(self.search.parameters, settings)

    def _values(self, parameters: Tensor) -> dict[str, float]:
        return dict(zip(self.problem.unknowns, parameters.tolist(), strict=True))

    def _for(self, parameters: Tensor, settings: GoalSettings) -> Trainer:
        problem = self.problem.given(self._values(parameters))
        return self._method.start(problem, settings, settings.scales(problem), self._fresh())

    def _sizes(self) -> Tensor:
        return self.search.parameters.abs().maximum(self._scales / 3)

    @torch.no_grad()
    def _misses_of(self, trainer: Trainer) -> Tensor:
        pieces = Pieces(trainer.trials())
        return self._seen.misses(pieces(self._seen.points.to(pieces.dtype)).double()).flatten()

    def _misses(self, parameters: Tensor) -> Tensor:
        """Every value is trained on the same random numbers."""
        trainer = self._for(parameters, replace(self.settings, goal=_LAXER * self.settings.goal))
        for step in range(self.settings.steps):
            if not trainer.done:
                trainer.advance(step, self.settings.steps, torch.Generator().manual_seed(step))
        return self._misses_of(trainer)

    def _evaluate(self, parameters: Tensor) -> Iterate:
        misses = self._misses(parameters)
        return Iterate(parameters, misses.square().sum().item(), misses)

    @property
    def done(self) -> bool:
        return self.search.is_over and self.final.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        search = self.search
        if search.is_over:
            return self.final.advance(step - search.steps, planned - search.steps, generator)
        parameters, sizes = search.parameters, self._sizes()
        misses = self._misses(parameters) if search.misses is None else search.misses
        hops = _DIFFERENCE * sizes
        hops = torch.where(parameters + hops > self._upper, -hops, hops)
        ends = (parameters + torch.diag(hops)).clamp(self._lower, self._upper)
        changes = torch.stack([self._misses(end) - misses for end in ends], 1)
        jacobian = changes / (ends.diagonal() - parameters)
        bounds = (
            ((limit - parameters) / sizes).clamp(-_MOST_CHANGE, _MOST_CHANGE).numpy()
            for limit in (self._lower, self._upper)
        )
        scaled = jacobian * sizes
        rows = torch.cat([scaled, 1e-3 * scaled.norm() * torch.eye(len(sizes))])
        found = scipy.optimize.lsq_linear(
            rows.numpy(), np.pad(-misses.numpy(), (0, len(sizes))), tuple(bounds), "bvls"
        )
        change, loss = sizes * torch.from_numpy(found.x), misses.square().sum().item()
        search.information, search.misses = jacobian.T @ jacobian / self._seen.count, misses
        search.steps += 1
        # A step of a tenth of a standard error gains a hundredth of one value's squared miss.
        gains_little = (jacobian @ change).square().sum() <= _OF_ERROR**2 * loss / self._seen.count
        limits = self._lower, self._upper
        if gains_little or (change.abs() <= _SETTLED * sizes).all():
            search.parameters = (parameters + change).clamp(*limits)
            search.is_over, search.optimality_gap = True, 0.0
        elif reached := _HALVING.run(parameters, loss, change, self._evaluate, limits)[1]:
            search.parameters, _, search.misses = reached
            search.is_over = search.steps == _MOST_STEPS
        else:
            # What no step can gain is within the training's own error, if it is that small.
            is_noise = (change.abs() <= _DIFFERENCE / 4 * sizes).all()
            search.is_over, search.optimality_gap = True, 0.0 if is_noise else math.inf
        self.final = self._for(search.parameters, self.settings)
        return loss / self._seen.count

    def trials(self) -> list[Trial]:
        return self.final.trials()

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        is_inaccurate = estimate is not None and estimate.error > self.settings.error_limit
        return is_inaccurate and self.final.reconsider(estimate, generator)

    def diagnostics(self) -> Diagnostics:
        search, values = self.search, self._values(self.search.parameters)
        misfit = (self._misses_of(self.final).square().sum() / self._seen.count).sqrt().item()
        errors = standard_errors(
            search.information, self._sizes(), misfit, self._seen.count, list(values), blur=1e-2
        )
        choice = Choice(values, self.problem.horizon, None, misfit, errors, search.optimality_gap)
        return (self.final.diagnostics() if search.is_over else UNFINISHED)._replace(choice=choice)

    def state_dict(self) -> dict[str, Any]:
        return {"search": as_saved(self.search), "final": self.final.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.search = from_saved(_Search, state["search"])
        self.final = self._for(self.search.parameters, self.settings)
        self.final.load_state_dict(state["final"])
