"""`sweep`: every combination of problems, recipes and seeds, stored as it arrives."""

import contextlib
import functools
import itertools
import os
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from tqdm.auto import tqdm

from drpinn_fast.campaigns.workers import on_cluster, on_processes
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.solve.recipe import Recipe, fields_of
from drpinn_fast.solve.run import solve
from drpinn_fast.solve.solution import Solution, load
from drpinn_fast.storage.archive import write_atomically
from drpinn_fast.storage.migrations import file_names
from drpinn_fast.storage.solutions import encode_solution


@dataclass
class SweepRun:
    """One run of a `sweep`.

    Args:
        problem: its key, or its position in a list.
        recipe: the same.
        seed: of the run.
        solution: None if it failed. Default: None.
        error: why it failed, and otherwise None. Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.SweepRun("slow", 0, 1, error="out of memory").solution is None
        True
    """

    problem: Any
    recipe: Any
    seed: int
    solution: Solution | None = None
    error: str | None = None


@plain_torch()
def sweep(
    problems: Problem | Iterable[Problem] | Mapping[Any, Problem],
    recipes: Recipe | Iterable[Recipe | None] | Mapping[Any, Recipe | None] | None = None,
    seeds: Iterable[int] = (0,),
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> list[SweepRun]:
    """Solves each problem with each recipe and seed.

    Args:
        problems: one, a list, or a dict by name.
        recipes: the same; by default the default recipe.
        seeds: whole numbers. Default: (0,).
        out: a folder that stores each solution, so that a rerun solves only those missing from it;
            by default none is kept.
        workers: how many local processes share the runs; by default one a thread of torch.
        client: a Dask client or a scheduler's address, in place of local processes. Default: None.
        progress: whether to show a bar; by default a terminal does.

    Returns:
        A list of `SweepRun`s, ordered by problem, then recipe, then seed.

    Examples:
        >>> import drpinn_fast as dr
        >>> decay = dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0)
        >>> [run.solution.report.converged for run in dr.sweep(decay, workers=1)]
        [True]
    """
    named_problems, named_recipes = _named(problems, "problems"), _named(recipes, "recipes")
    for problem in named_problems.values():
        if not isinstance(problem, Problem):
            raise TypeError(f"problems must hold inclusions, got {problem!r}")
    for recipe in named_recipes.values():
        if not isinstance(recipe, Recipe | None):
            raise TypeError(f"recipes must hold dr.Recipe or None, got {recipe!r}")
    if not isinstance(seeds, Iterable):
        raise TypeError(f"seeds must be a list or a range of integers, got {seeds!r}")
    seeds = [whole_number(seed, "a seed", 0) for seed in seeds]
    if workers is not None:
        whole_number(workers, "workers", 1)
    runs = [SweepRun(*keys) for keys in itertools.product(named_problems, named_recipes, seeds)]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        folder.mkdir(parents=True, exist_ok=True)
        jobs = [_Job(r, named_problems[r.problem], named_recipes[r.recipe], folder) for r in runs]
        missing = [job for job in jobs if not job.recall() and job.pack()]
        if missing:
            tasks = [job.task for job in missing]
            answers = on_processes(tasks, workers) if client is None else on_cluster(tasks, client)
            stack.callback(getattr(answers, "close"))  # noqa: B009
            hidden = None if progress is None else not progress
            for index, answer in tqdm(answers, total=len(tasks), unit="run", disable=hidden):
                missing[index].store(answer)
    if failed := [run for run in runs if run.error is not None]:
        warnings.warn(f"{len(failed)} of {len(runs)} runs failed, first {failed[0]}", stacklevel=2)
    return runs


def _named(given: Any, name: str) -> dict[Any, Any]:
    if isinstance(given, Mapping):
        if len({str(key) for key in given}) < len(given):
            raise ValueError(f"the keys of {name} must differ as text, since they name files")
        return dict(given)
    return dict(enumerate(given if isinstance(given, Iterable) else [given]))


def _solved(problem: Problem, recipe: Recipe | None, seed: int, default: torch.dtype) -> bytes:
    """The problem's functions may make tensors in the caller's `default` dtype."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(default)
    try:
        solution = solve(problem, recipe, seed=seed, progress=False)
        return encode_solution(problem, solution._pieces, solution.report, solution.history)
    finally:
        torch.set_default_dtype(before)


class _Job:
    def __init__(
        self, run: SweepRun, problem: Problem, recipe: Recipe | None, folder: Path
    ) -> None:
        self.run, self.problem, self.recipe = run, problem, recipe
        names = [str(run.problem), str(run.recipe), str(run.seed)]
        self._paths = [folder / name for name in file_names(names, fields_of(recipe or Recipe()))]
        self.path = self._paths[0]

    def recall(self) -> bool:
        if (path := next(filter(Path.exists, self._paths), None)) is None:
            return False
        try:
            self.run.solution = load(path, self.problem, self.recipe)
        except ValueError as error:
            kept = path.rename(path.with_suffix(f".{uuid.uuid4().hex[:8]}.old"))
            warnings.warn(f"{error}; it is kept as {kept.name} and solved again", stacklevel=2)
        return self.run.solution is not None

    def pack(self) -> bool:
        try:
            settings = self.recipe, self.run.seed, torch.get_default_dtype()
            task = functools.partial(_solved, self.problem, *settings)
            self.task: bytes = cloudpickle.dumps(task)
        except Exception as error:
            self.run.error = f"it cannot be sent to a worker: {error}"
        return self.run.error is None

    def store(self, answer: bytes | str) -> None:
        if isinstance(answer, str):
            self.run.error = answer
            return
        write_atomically(self.path, answer)
        try:
            self.run.solution = load(self.path, self.problem, self.recipe)
        except ValueError as error:  # as when the problem's functions are random
            self.run.error = str(error)
