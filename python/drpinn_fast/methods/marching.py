"""Training window by window in time. Subclasses say how a window is fitted, and how long it is."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.checks.status import Status
from drpinn_fast.methods.interface import Choices, GoalSettings
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.scales import Scales

_TAKES_REST = 0.8  # a window this near a stop takes what is left, which would be a sliver
SHORTEST = 1e-9  # window, relative to its time


def check_marching(chosen: Choices) -> None:
    if chosen.get("finish") or chosen.get("goal") == 0:
        raise ValueError("windows need a positive goal, and take no L-BFGS finish")


class Marching:
    """One attempt at the whole horizon. It pays heed to the times in `suspects`."""

    trial: Trial  # of the open window
    most_attempts: int
    most_tightening: float  # of the goal, from one attempt to the next
    remedies: tuple[str, ...] = ()  # for an error that all attempts leave

    def __init__(self, problem: Problem, settings: GoalSettings, suspects: Tensor) -> None:
        self.problem, self.settings, self.suspects = problem, settings, suspects
        self.goal = settings.goal
        self.stops = problem.breaks  # times at which a window has to end
        self.closed: list[Trial] = []
        self.done = self.stuck = False

    def _train(self, step: int, generator: torch.Generator) -> float:
        """Takes one step on the open window, which it may then close or give up."""
        raise NotImplementedError

    def _strayed(self, generator: torch.Generator) -> bool:
        """Backs off from where the problem's functions failed, or says that it cannot."""
        raise NotImplementedError

    def missed_times(self, level: float) -> list[float]:
        """Finds, after a failed check, where the relative residual passed `level` unnoticed."""
        return []

    @property
    def scales(self) -> Scales:
        return self.trial.scales

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        try:
            return self._train(step, generator)
        except EvaluationError:
            # The network may have strayed; the error is real if the shortest window meets it too.
            if not self._strayed(generator):
                raise
            return math.inf

    def _stop_after(self, start: float) -> float:
        return next((time for time in self.stops if time > start), self.problem.horizon)

    def _cut(self, scales: Scales, length: float) -> Scales:
        """The scales of a window of about this length, which passes no stop."""
        left = self._stop_after(scales.start) - scales.start
        return replace(scales, length=left if length > _TAKES_REST * left else length)

    def _end_after(self, length: float) -> tuple[float, bool]:
        """Ends the open window. Returns the time, and whether that is a stop."""
        start, stop = self.scales.start + length, self._stop_after(self.scales.start)
        at_stop = start >= stop * (1 - SHORTEST)
        self.done = at_stop and stop == self.problem.horizon
        if not self.done:
            self.closed.append(self.trial)
        return stop if at_stop else start, at_stop

    def trials(self) -> list[Trial]:
        return [*self.closed, self.trial]

    def diagnostics(self) -> Diagnostics:
        where = f"t = {self.scales.start:.6g}"
        if self.stuck:
            return Diagnostics(f"no window could be fitted past {where}", Status.STUCK)
        if not self.done:
            return Diagnostics(f"the steps ran out at {where}", Status.OUT_OF_STEPS)
        return Diagnostics()

    def state_dict(self) -> dict[str, Any]:
        return {
            "closed": [[vars(trial.scales), trial.network.state_dict()] for trial in self.closed],
            "scales": vars(self.scales),
            "flags": [self.done, self.stuck],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.closed = [self._restored(Scales(**scales), own) for scales, own in state["closed"]]
        self.done, self.stuck = state["flags"]

    def _restored(self, scales: Scales, weights: dict[str, Tensor]) -> Trial:
        raise NotImplementedError
