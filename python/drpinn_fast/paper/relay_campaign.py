"""Trains and validates the runs of the relay campaign."""

import statistics
from dataclasses import replace
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from drpinn_fast.methods.network.samplers import FrontFocused, ResidualBased, Uniform
from drpinn_fast.models.networks import MLP
from drpinn_fast.paper.heat_relay import relay, relay_recipe
from drpinn_fast.paper.relay_published import BANDS, SAMPLERS, STRENGTHS
from drpinn_fast.paper.relay_validation import RelayValidation, validate_relay
from drpinn_fast.paper.scalability import epoch_seconds
from drpinn_fast.paper.setting import Setting
from drpinn_fast.residuals.measures import DistanceResidual
from drpinn_fast.solve.recipe import Recipe
from drpinn_fast.solve.solution import Solution

SEEDS = (11, 23, 47, 59, 71)


class Case(NamedTuple):
    strength: float = 0.6
    band: float = 0.05
    method: str = "front"  # a sampler, under the distance residual; or "graph", the default recipe


class Outcome(NamedTuple):
    checks: RelayValidation
    history: list[float]


Results = dict[Case, list[Outcome]]  # a run for each seed


def cases(published: bool) -> list[Case]:
    papers = [
        *(Case(strength=strength) for strength in STRENGTHS),
        *(Case(band=band) for band in BANDS),
        *(Case(method=sampler) for sampler in SAMPLERS),
    ]
    exact = [] if published else [Case(strength, 0.0, "graph") for strength in STRENGTHS]
    return [*dict.fromkeys(papers), *exact]


def _recipe(method: str, setting: Setting) -> Recipe:
    recipe = relay_recipe() if setting.published else Recipe()
    count = 128 if setting.quick else 2000 if setting.published else 1024
    pool = {"pool": 400, "candidates": 2000} if setting.quick else {}
    samplers: dict[str, Any] = {
        "front": FrontFocused(count, **pool),
        "RAR": ResidualBased(count, **pool),
        "uniform": Uniform(count),
    }
    if setting.quick:
        recipe = replace(recipe, network=MLP(16, 2), sampler=Uniform(count), steps=150)
    if method == "graph":
        return recipe
    return replace(recipe, sampler=samplers[method], residual=DistanceResidual())


def campaign(setting: Setting, seeds: tuple[int, ...]) -> Results:
    planned = cases(setting.published)
    if setting.published:
        recipe, runs = _recipe("front", setting), len(planned) * len(seeds)
        epoch = statistics.median(epoch_seconds(relay(), recipe, 5, 3))
        hours = runs * (recipe.steps or 0) * epoch / 3600
        print(f"{runs} runs of the published recipe take about {hours:.1f} hours here", flush=True)
    solved: list[tuple[Case, Solution]] = []
    for method in dict.fromkeys(case.method for case in planned):
        group = [case for case in planned if case.method == method]
        problems = {f"relay-{c.strength}-{c.band}": relay(c.strength, c.band) for c in group}
        solutions = setting.solved(problems, {method: _recipe(method, setting)}, seeds)
        solved += zip([case for case in group for _ in seeds], solutions, strict=True)
    sizes = {"nodes": 15, "substeps": 5, "samples": 4000} if setting.quick else {}
    results: Results = {case: [] for case in planned}
    for case, solution in tqdm(solved, "validating", disable=None, leave=False):
        checks = validate_relay(solution, case.strength, case.band, **sizes)
        results[case].append(Outcome(checks, solution.history))
    return results
