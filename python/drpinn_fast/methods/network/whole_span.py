"""Training one network on the whole horizon, with random restarts and an L-BFGS finish.

It seeks the least mean of |r|² over fresh points. A smooth network cannot fit a kink in time.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.methods.interface import Trainer
from drpinn_fast.methods.network.defaults import NetworkSettings
from drpinn_fast.methods.network.fit import Fit
from drpinn_fast.methods.network.samplers import Stratified
from drpinn_fast.models.trial import Trial
from drpinn_fast.optimizers.steppers import Stepper
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales

_DENSE, _FINISH_POINTS = 8192, 4096
_PROGRESS = 2  # the factor by which the loss has to fall within the recipe's patience
_OF_MARGIN = 1 / 8  # a residual under this share of the margin may already be inside the set
_OF_TOLERANCE = 0.1  # stalling under this is the floor of the network, and not a bad start


@dataclass
class _Progress:
    done: bool = False
    restarts: int = 0
    record: float = math.inf  # the loss when it last fell by a good factor
    waited: int = 0  # steps since then
    best: float = math.inf  # the dense loss of `best_weights`
    best_weights: dict[str, Tensor] | None = None
    finishing: bool = False


class WholeSpan(Trainer):
    def __init__(
        self,
        problem: Problem,
        settings: NetworkSettings,
        scales: Scales,
        generator: torch.Generator,
    ) -> None:
        self.problem, self.settings, self.scales = problem, settings, scales
        self.fit, self.progress = Fit(problem, settings, scales, generator), _Progress()
        self.dense = problem.spread_points(_DENSE, generator)

    @property
    def done(self) -> bool:
        return self.progress.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        settings, progress = self.settings, self.progress
        draw = self.fit.draw(self.problem.horizon, generator, step)
        if step >= planned - settings.finish:
            if not progress.finishing:
                self._keep_if_best()
                self._begin_finish()
            # A line search needs the same loss at every step.
            draw.generator = torch.Generator().manual_seed(0)
            return self.fit.step(draw, Stratified(_FINISH_POINTS)(draw))
        factor = settings.schedule(step, planned - settings.finish) if settings.schedule else 1.0
        loss = self.fit.step(draw, settings.sampler(draw), factor)
        progress.waited += 1
        if loss < progress.record / _PROGRESS:
            progress.record, progress.waited = loss, 0
        stalled = 0 < settings.patience <= progress.waited
        margin = self.fit.residual.margin
        if settings.goal and (stalled or loss <= max(settings.goal, _OF_MARGIN * margin) ** 2):
            worst = self._dense_residual().norm(dim=-1).max().item()
            floor = _OF_TOLERANCE * settings.tolerance * stalled
            progress.done = worst <= max(settings.goal, floor)
        if stalled and not progress.done:
            self._keep_if_best()
            self.fit = Fit(self.problem, settings, self.scales, generator)
            progress.restarts, progress.record, progress.waited = progress.restarts + 1, math.inf, 0
        return loss

    def _begin_finish(self) -> None:
        self.progress.finishing = True
        optimizer = torch.optim.LBFGS(
            self.fit.loss.unknowns,
            max_iter=5,
            max_eval=25,
            tolerance_grad=0.0,
            tolerance_change=0.0,
            line_search_fn="strong_wolfe",
        )
        self.fit.stepper = Stepper(optimizer)

    def _dense_residual(self) -> Tensor:
        return self.fit.inspect(self.dense).residual / self.fit.trial.speed

    def _dense_loss(self) -> float:
        return self._dense_residual().square().mean().item()

    def _keep_if_best(self) -> None:
        loss = self._dense_loss()
        if loss < self.progress.best:
            self.progress.best, self.progress.best_weights = loss, self.fit.weights()

    def trials(self) -> list[Trial]:
        """The result. Training cannot go on afterwards."""
        weights = self.progress.best_weights
        if weights is not None and not self.done and self.progress.best < self._dense_loss():
            self.fit.trial.network.load_state_dict(weights)
        return [self.fit.trial]

    def diagnostics(self) -> Diagnostics:
        restarts = self.progress.restarts
        untried = ("a smaller goal",) if self.done else ("more steps", "a wider network")
        trouble = f"training stalled and restarted {restarts} times" if restarts > 1 else ""
        return Diagnostics(trouble, None, self.settings.alternatives + untried)

    def state_dict(self) -> dict[str, Any]:
        return {"progress": asdict(self.progress), "fit": self.fit.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = _Progress(**state["progress"])
        if self.progress.finishing:
            self._begin_finish()
        self.fit.load_state_dict(state["fit"])
