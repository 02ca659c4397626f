"""Brings what earlier releases saved up to date, so that no other folder knows of them."""

import functools
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from drpinn_fast.checks.status import Status
from drpinn_fast.models.ansatz import HeatLift
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.optimizers.schedules import LinearDecay
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.residuals.measures import DistanceResidual, GraphResidual
from drpinn_fast.sets.interface import switches
from drpinn_fast.storage.description import Edition, Fields

_FORMER_REASONS = {
    "the dense checks hold": Status.CONVERGED,
    "no window could be fitted": Status.STUCK,
    "the steps ran out": Status.OUT_OF_STEPS,
    "out of reach": Status.OUT_OF_REACH,
    "the relative residual": Status.LARGE_RESIDUAL,
    "a side condition": Status.CONDITION_MISSED,
    "cannot follow": Status.UNCHECKED,
    "": Status.INACCURATE,
}


def migrated_solution(data: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has only networks, and no status, which is read off the verdict given then."""
    report = data["report"]
    status = next(status for words, status in _FORMER_REASONS.items() if words in report["reason"])
    return {"network": None} | data | {"report": {"status": status} | report}


class _FirstEdition(Edition):
    """It had only networks, and its descriptions left out much that today's hold."""

    number = 1

    def choices(self, problem: Problem, chosen: Fields, complete: Callable[..., Fields]) -> Fields:
        is_spatial, optimizer = isinstance(problem, SpatialProblem), chosen.get("optimizer")
        is_exact = switches(problem.specimen_set(chosen["dtype"]), in_every_coordinate=True)
        # Naming a residual also rules out splines and collocation.
        residual = (GraphResidual if is_exact else DistanceResidual)(margin=1e-2 * (not is_spatial))
        former = {"residual": residual, **chosen}
        if optimizer is (SOAP if is_spatial else LevenbergMarquardt):  # it had the class's settings
            former["optimizer"] = functools.partial(optimizer)
        if optimizer is SOAP:
            former.setdefault("schedule", LinearDecay())
        if is_spatial:
            return {"ansatz": HeatLift()} | former
        # The choice of `windows` changed no other default, and every layer was trained.
        usual = complete({name: value for name, value in former.items() if name != "windows"})
        names = ["network", "sampler", "steps", "schedule", "windows"]
        names += ["goal"] if chosen.get("windows", usual["windows"]) != usual["windows"] else []
        cautious = functools.partial(LevenbergMarquardt, caution=1e6 if usual["windows"] else 1.0)
        return {name: usual[name] for name in names} | {"optimizer": cautious} | former

    def run_key(self, names: list[str], recipe: Fields) -> list[Any]:
        return super().run_key(names, recipe)[:2]

    def _plain(self, value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray) and not isinstance(value, float | str):
            return [type(value).__name__, {}]
        if isinstance(value, torch.Tensor):
            return super()._plain(value)[:2]
        return value.__name__ if inspect.isfunction(value) else super()._plain(value)

    def _options(self, built: torch.optim.Optimizer) -> dict[str, Any]:
        return {k: value for k, value in built.defaults.items() if isinstance(value, float | tuple)}

    def _responses(self, recipe: Fields) -> dict[str, Any]:
        return {}


EDITIONS = {edition.number: edition for edition in (Edition(), _FirstEdition())}  # newest first


def file_names(names: list[str], recipe: Fields) -> Iterator[str]:
    """Today's name for the file of a sweep's run, and then those that earlier releases gave it."""
    readable = "-".join(re.sub(r"[^A-Za-z0-9.=]+", "_", name)[:40] for name in names)
    for edition in EDITIONS.values():
        key = json.dumps(edition.run_key(names, recipe), sort_keys=True)
        yield f"{readable.lstrip('.')}-{hashlib.sha256(key.encode()).hexdigest()[:12]}.safetensors"
