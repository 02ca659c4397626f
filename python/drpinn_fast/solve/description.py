"""A recipe as plain data, by which checkpoints and sweeps tell one from another.

Edition 1 left out whole numbers of an optimizer, NumPy's numbers, the order of a tensor's entries
and all of a function but its name. It remains so that what it described is still found.
"""

import contextlib
import dataclasses
import functools
import inspect
from typing import Any

import numpy as np
import torch

from drpinn_fast.solve.defaults import EDITION
from drpinn_fast.solve.recipe import Recipe

_SCHEDULE_STEPS = (0, 1, 7, 60, 500, 4000, 9999)  # of 10,000, at which a schedule is asked


def describe(value: Any, edition: int) -> Any:
    """A recipe or a part of it as plain data that is the same in every process."""
    if edition > 1 and isinstance(value, np.generic | np.ndarray):
        value = value.item() if not value.ndim else torch.tensor(value.astype(float))
    if isinstance(value, functools.partial):
        return [describe(part, edition) for part in (value.func, value.args, value.keywords)]
    if isinstance(value, torch.Tensor):
        entries = value.detach().double().cpu()
        mixed = entries.flatten() @ (2 + torch.arange(1, entries.numel() + 1).double().sin())
        return [list(value.shape), f"{entries.sum():.12g}", *[f"{mixed:.11g}"] * (edition > 1)]
    if isinstance(value, dict):
        return {str(key): describe(item, edition) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, edition) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, torch.nn.Module | torch.dtype):
        return repr(value)
    if hasattr(value, "__qualname__"):
        held = describe(_numbers_held_by(value), edition) if edition > 1 else None
        return [value.__name__, held] if held else value.__name__
    return [type(value).__name__, describe(getattr(value, "__dict__", {}), edition)]


def describe_recipe(recipe: Recipe, edition: int = EDITION) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(recipe)]
    settings = {name: describe(getattr(recipe, name), edition) for name in names}
    # A lambda's name says nothing of what it gives.
    with torch.random.fork_rng([]):
        if recipe.optimizer is not None:
            settings["optimizer"] = describe(_optimizer(recipe.optimizer, edition), edition)
        if edition > 1 and inspect.isfunction(recipe.schedule):
            with contextlib.suppress(Exception):  # it may be written for its own steps alone
                factors = [recipe.schedule(step, 10_000) for step in _SCHEDULE_STEPS]
                settings["schedule"] = [settings["schedule"], [f"{f:.9g}" for f in factors]]
        if edition > 1 and inspect.isfunction(recipe.network):
            with contextlib.suppress(Exception):  # or for its own sizes
                settings["network"] = [settings["network"], repr(recipe.network(1, 1))]
    return settings


def _optimizer(build: Any, edition: int) -> list[Any]:
    """Flags and whole numbers count where they are not the class's own, since torch adds some."""
    built = build([torch.nn.Parameter(torch.zeros(1, 1))])
    given = built.defaults if edition == 1 else built.param_groups[0]
    usual = {k: p.default for k, p in inspect.signature(type(built)).parameters.items()}
    kept = {
        key: value
        for key, value in given.items()
        if isinstance(value, float | tuple)
        or (edition > 1 and key != "params" and str(value) != str(usual.get(key, value)))
    }
    return [type(built).__name__, kept]


def _numbers_held_by(function: Any) -> list[Any]:
    """In its closure and its defaults, which is where a loop that makes functions puts them."""
    if not inspect.isfunction(function) or function.__module__.startswith("torch."):
        return []
    held = [*inspect.getclosurevars(function).nonlocals.values(), *(function.__defaults__ or ())]
    return [value for value in held if isinstance(value, int | float | np.number)]
