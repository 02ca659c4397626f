"""`solve`: from a problem and a recipe to a checked solution."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import assess
from drpinn_fast.methods.interface import GoalSettings, Trainer
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.solve.calibration import Calibration
from drpinn_fast.solve.recipe import Recipe, choices_of, fields_of
from drpinn_fast.solve.selection import select
from drpinn_fast.solve.solution import Solution
from drpinn_fast.storage.checkpoints import Checkpoint

Progress = bool | Callable[[int, float], Any] | None


def solve(
    problem: Problem,
    recipe: Recipe | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> Solution:
    """Trains a DR-PINN, and checks it against a classical solver.

    Args:
        problem: a `dr.DifferentialInclusion` or a `dr.ParabolicInclusion`.
        recipe: changes any part of the training; the rest is chosen for the problem. Default: None.
        seed: of all random numbers. Default: 0.
        steps: stops sooner or later than the recipe would. Stopping sooner leaves the recipe's
            schedule as it is, so that the run can be continued. Default: None.
        checkpoint: a file that is saved every few seconds and on Ctrl-C, and from which the same
            call resumes. Default: None.
        progress: True, False, or a function of (step, loss). By default a terminal shows a bar on
            long runs.

    Returns:
        The solution, even if training failed; its `report` says whether it did.

    Examples:
        >>> import drpinn_fast as dr
        >>> print(dr.solve(dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0)).report.status)
        converged
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Differential- or ParabolicInclusion, got {problem!r}")
    if recipe is not None and not isinstance(recipe, Recipe):
        raise TypeError(f"recipe must be a dr.Recipe or None, got {recipe!r}")
    problem.check_size()
    with torch.random.fork_rng([]), solver_torch():
        run = Run(problem, recipe or Recipe(), whole_number(seed, "seed", 0), checkpoint)
        last = run.settings.steps if steps is None else whole_number(steps, "steps", 0)
        while True:
            run.train(last, progress)
            solution, estimate = run.result()
            if solution.report.converged or len(run.history) >= last or not run.retry(estimate):
                return solution


class Run:
    """Picks the method once, steps its trainer, keeps the checkpoint and has the result checked."""

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        seed: int,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        self.problem, self.seed, self.began = problem, seed, time.perf_counter()
        self.history: list[float] = []
        self.checkpoint = checkpoint = None if path is None else Checkpoint(path, problem)
        chosen = choices_of(recipe)
        if checkpoint:
            chosen = checkpoint.migrated(chosen, lambda own: fields_of(select(problem, own)[1]))
        method, self.settings = select(problem, chosen)
        scales, fresh = self.settings.scales(problem), functools.partial(self._generator, -1)
        if problem.is_optimization and isinstance(self.settings, GoalSettings):
            self.trainer: Trainer = Calibration(problem, method, self.settings, fresh)
        else:
            self.trainer = method.start(problem, self.settings, scales, fresh())
        # What was begun may go on, and its report says how wrong it is.
        if not (checkpoint and checkpoint.is_begun):
            self.trainer.trials()[0].check_smooth()
        state = checkpoint and checkpoint.resume(fields_of(self.settings), seed, scales.speed)
        if state:
            self.trainer.load_state_dict(state["strategy"])
            self.history, self.began = state["history"].tolist(), self.began - state["seconds"]

    def _generator(self, step: int) -> torch.Generator:
        """Random numbers follow from the seed and the step, so resuming repeats them."""
        ours, theirs = np.random.SeedSequence([self.seed, step + 1]).generate_state(2).tolist()
        torch.default_generator.manual_seed(theirs)  # for users' modules; `solve` restores it
        return torch.Generator().manual_seed(ours)

    def step(self, planned: int) -> float:
        count = len(self.history)
        self.history.append(self.trainer.advance(count, planned, self._generator(count)))
        return self.history[-1]

    def retry(self, estimate: Estimate | None) -> bool:
        return self.trainer.reconsider(estimate, self._generator(-1))

    def train(self, last: int, progress: Progress) -> None:
        checkpoint = self.checkpoint
        bar = tqdm(
            total=None if self.settings.ends_by_itself or self.problem.is_optimization else last,
            initial=len(self.history),
            disable=None if progress is None else progress is not True,
            delay=0 if progress else 2,
            leave=False,
            unit="step",
        )
        try:
            while len(self.history) < last and not self.trainer.done:
                if checkpoint:
                    checkpoint.offer(self._state)
                loss = self.step(max(last, self.settings.steps))
                bar.set_postfix_str(f"loss {loss:.2e}", refresh=False)
                bar.update()
                if callable(progress):
                    progress(len(self.history), loss)
            if checkpoint:
                checkpoint.offer(self._state, now=True)
        except BaseException:
            if checkpoint:
                checkpoint.save()
            raise
        finally:
            bar.close()

    def _state(self) -> dict[str, Any]:
        return {
            "strategy": self.trainer.state_dict(),
            "history": torch.tensor(self.history, dtype=torch.float64),
            "seconds": time.perf_counter() - self.began,
        }

    def result(self) -> tuple[Solution, Estimate | None]:
        pieces = Pieces(self.trainer.trials())
        for trial in pieces.trials:
            trial.network.eval()
        seconds = time.perf_counter() - self.began
        diagnostics = self.trainer.diagnostics()._replace(steps=len(self.history), seconds=seconds)
        report, estimate = assess(self.settings, pieces, diagnostics)
        return Solution(self.problem, pieces, report, self.history), estimate
