"""A recipe as plain data, by which checkpoints and sweeps tell one from another."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from drpinn_fast.problems import Problem

Fields = Mapping[str, Any]  # of a recipe, by name

_SCHEDULE_STEPS = (0, 1, 7, 60, 500, 4000, 9999)  # of 10,000, at which a schedule is asked


class Edition:
    """Today's defaults and descriptions. A migration overrides what once was otherwise."""

    number = 2

    def choices(self, problem: Problem, chosen: Fields, complete: Callable[..., Fields]) -> Fields:
        """Choices under which today's defaults, which `complete` adds, are this edition's."""
        return chosen

    def run_key(self, names: list[str], recipe: Fields) -> list[Any]:
        """What the name of a sweep's file is hashed from."""
        described = {k: value for k, value in self.describe(recipe).items() if value is not None}
        return [names, described, self.number]

    def describe(self, recipe: Fields) -> dict[str, Any]:
        """Turns a recipe into plain data that is the same in every process."""
        described = {name: self._plain(value) for name, value in recipe.items()}
        with torch.random.fork_rng([]):
            if (build := recipe.get("optimizer")) is not None:
                built = build([torch.nn.Parameter(torch.zeros(1, 1))])
                described["optimizer"] = [type(built).__name__, self._plain(self._options(built))]
            return described | {k: [described[k], v] for k, v in self._responses(recipe).items()}

    def _plain(self, value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.item() if not value.ndim else torch.tensor(value.astype(float))
        if isinstance(value, functools.partial):
            return [self._plain(part) for part in (value.func, value.args, value.keywords)]
        if isinstance(value, torch.Tensor):
            entries = value.detach().double().cpu()
            mixed = entries.flatten() @ (2 + torch.arange(1, entries.numel() + 1).double().sin())
            return [list(value.shape), f"{entries.sum():.12g}", f"{mixed:.11g}"]
        if isinstance(value, dict):
            return {str(key): self._plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._plain(item) for item in value]
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, torch.nn.Module | torch.dtype):
            return repr(value)
        if hasattr(value, "__qualname__"):
            held = self._plain(_numbers_held_by(value))
            return [value.__name__, held] if held else value.__name__
        return [type(value).__name__, self._plain(getattr(value, "__dict__", {}))]

    def _options(self, built: torch.optim.Optimizer) -> dict[str, Any]:
        """Flags and whole numbers count only where they are not the class's, as torch adds some."""
        usual = {k: p.default for k, p in inspect.signature(type(built)).parameters.items()}
        return {
            key: value
            for key, value in built.param_groups[0].items()
            if isinstance(value, float | tuple)
            or (key != "params" and str(value) != str(usual.get(key, value)))
        }

    def _responses(self, recipe: Fields) -> dict[str, Any]:
        """What its functions give, since a lambda's name says nothing of that."""
        found: dict[str, Any] = {}
        if inspect.isfunction(schedule := recipe.get("schedule")):
            with contextlib.suppress(Exception):  # it may be written for its own steps alone
                found["schedule"] = [f"{schedule(step, 10_000):.9g}" for step in _SCHEDULE_STEPS]
        if inspect.isfunction(network := recipe.get("network")):
            with contextlib.suppress(Exception):  # or for its own sizes
                found["network"] = repr(network(1, 1))
        return found


def _numbers_held_by(function: Any) -> list[Any]:
    """The numbers in its closure and its defaults, where a loop that makes functions puts them."""
    if not inspect.isfunction(function) or function.__module__.startswith("torch."):
        return []
    held = [*inspect.getclosurevars(function).nonlocals.values(), *(function.__defaults__ or ())]
    return [value for value in held if isinstance(value, int | float | np.number)]
