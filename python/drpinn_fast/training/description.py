"""A recipe as plain data, by which checkpoints and sweeps tell one from another."""

import dataclasses
import functools
from typing import Any

import torch

from drpinn_fast.training.recipe import Recipe


def describe(value: Any) -> Any:
    """A recipe or a part of it as plain data that is the same in every process."""
    if isinstance(value, functools.partial):
        return [describe(value.func), describe(value.args), describe(value.keywords)]
    if isinstance(value, torch.Tensor):
        return [list(value.shape), f"{value.detach().double().sum().item():.12g}"]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, torch.nn.Module | torch.dtype):
        return repr(value)
    if hasattr(value, "__qualname__"):
        return value.__name__
    return [type(value).__name__, describe(getattr(value, "__dict__", {}))]


def describe_recipe(recipe: Recipe) -> dict[str, Any]:
    settings = {
        field.name: describe(getattr(recipe, field.name)) for field in dataclasses.fields(recipe)
    }
    if recipe.optimizer is not None:  # a lambda's name says nothing of what it builds
        built = recipe.optimizer([torch.nn.Parameter(torch.zeros(1, 1))])
        numbers = {k: v for k, v in built.defaults.items() if isinstance(v, float | tuple)}
        settings["optimizer"] = [type(built).__name__, describe(numbers)]
    return settings
