"""`solve`: from a problem and a recipe to a checked solution."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from drpinn_fast.checks.report import Criteria, assess
from drpinn_fast.models.trial import Pieces
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets.interface import switches
from drpinn_fast.storage.checkpoints import Checkpoint
from drpinn_fast.training.description import describe_recipe
from drpinn_fast.training.recipe import Recipe, completed
from drpinn_fast.training.solution import Solution
from drpinn_fast.training.whole_span import WholeSpan
from drpinn_fast.training.windows import Marching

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
    """Trains a DR-PINN, and checks it off the collocation points; see `solution.report`.

    `steps` stops sooner or later than the recipe would. Stopping sooner leaves the recipe's
    schedule as it is, so that the run can be continued. `checkpoint` is a file that is saved every
    few seconds and on Ctrl-C, and from which the same call resumes. `progress` is True, False, or a
    function of (step, loss); by default a terminal shows a bar on long runs.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Differential- or ParabolicInclusion, got {problem!r}")
    if recipe is not None and not isinstance(recipe, Recipe):
        raise TypeError(f"recipe must be a dr.Recipe or None, got {recipe!r}")
    with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
        run = Run(problem, recipe or Recipe(), whole_number(seed, "seed", 0))
        last = run.recipe.steps if steps is None else whole_number(steps, "steps", 0)
        assert last is not None
        run.train(last, checkpoint, progress)
        return run.solution()


class Run:
    def __init__(self, problem: Problem, recipe: Recipe, seed: int) -> None:
        self.problem, self.seed, self.began = problem, seed, time.perf_counter()
        self.history: list[float] = []
        generator = self._generator(-1)
        self.recipe = completed(recipe, problem, switches=_switches(problem, recipe.dtype))
        self.scales = _scales(problem, self.recipe)
        strategy = Marching if self.recipe.windows else WholeSpan
        self.strategy = strategy(problem, self.recipe, self.scales, generator)

    def _generator(self, step: int) -> torch.Generator:
        """Random numbers follow from the seed and the step, so resuming repeats them."""
        ours, theirs = np.random.SeedSequence([self.seed, step + 1]).generate_state(2).tolist()
        torch.default_generator.manual_seed(theirs)  # for users' modules; `solve` restores it
        return torch.Generator().manual_seed(ours)

    def step(self, planned: int) -> float:
        count = len(self.history)
        self.history.append(self.strategy.advance(count, planned, self._generator(count)))
        return self.history[-1]

    def train(self, last: int, path: str | os.PathLike[str] | None, progress: Progress) -> None:
        checkpoint = None
        if path is not None:
            settings = describe_recipe(self.recipe) | {"seed": self.seed}
            settings = {k: v for k, v in settings.items() if k not in ("steps", "tolerance")}
            speed, dtype = self.scales.speed, self.recipe.dtype
            checkpoint = Checkpoint(path, self.problem, settings, speed, dtype)
            if (state := checkpoint.resume()) is not None:
                self.strategy.load_state_dict(state["strategy"])
                self.history, self.began = state["history"].tolist(), self.began - state["seconds"]
        bar = tqdm(
            total=None if self.recipe.windows else last,
            initial=len(self.history),
            disable=None if progress is None else progress is not True,
            delay=0 if progress else 2,
            leave=False,
            unit="step",
        )
        try:
            while len(self.history) < last and not self.strategy.done:
                if checkpoint:
                    checkpoint.offer(self._state)
                loss = self.step(max(last, self.recipe.steps or 0))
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
            "strategy": self.strategy.state_dict(),
            "history": torch.tensor(self.history, dtype=torch.float64),
            "seconds": time.perf_counter() - self.began,
        }

    def solution(self) -> Solution:
        pieces = Pieces(self.strategy.trials())
        for trial in pieces.trials:
            trial.network.eval()
        trouble, seconds = self.strategy.trouble(), time.perf_counter() - self.began
        residual, tolerance = self.recipe.residual, self.recipe.tolerance
        assert residual is not None and tolerance is not None
        criteria = Criteria(residual, residual.name, tolerance, bool(self.recipe.windows))
        report = assess(self.problem, criteria, pieces, trouble, len(self.history), seconds)
        return Solution(self.problem, pieces, report, self.history)


def _switches(problem: Problem, dtype: torch.dtype) -> bool:
    # More rows than the state has coordinates, so that a result of shape (N,) is noticed.
    points = problem.spread_points(problem.dim + 6).to(dtype)
    return switches(problem.admissible(points, problem.initial_values(points[:, 1:])))


def _scales(problem: Problem, recipe: Recipe) -> Scales:
    def unaided(scales: Scales, points: Tensor) -> tuple[Tensor, Tensor]:
        assert recipe.ansatz is not None
        form = recipe.ansatz.blend(problem, scales, recipe.rescale, recipe.dtype)
        offset, _ = form.jets(points, problem.diffusivity)
        return offset.value, offset.rate

    return problem.scales(recipe.dtype, unaided)
