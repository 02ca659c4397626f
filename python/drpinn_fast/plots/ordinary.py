"""The panels of an ordinary inclusion's solution."""

import contextlib
import itertools
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import offers_choice
from drpinn_fast.solve.solution import Solution


def draw_ordinary(figure: Figure, solution: Solution) -> Any:
    problem = solution._pieces.problem
    t = torch.linspace(0, problem.horizon, 2000, dtype=torch.float64)[:, None]
    x = solution(t)
    panels = {"state": ("x", x), "velocity": ("x", solution.velocity(t))}
    if solution.report.horizon is not None and offers_choice(problem.specimen_set(t.dtype)):
        with contextlib.suppress(ValueError):  # a band leaves a choice, but is no control
            panels["control"] = "u", solution.control(t)
    if seen := problem.observations:
        panels["observed"] = "y", x if seen.of is None else seen.of(t, x)
    *drawn, history = figure.subplots(1, len(panels) + 1)
    for axes, (title, (letter, values)) in zip(drawn, panels.items(), strict=True):
        for index, column in enumerate(values.T):
            axes.plot(t, column, color=f"C{index}", label=f"${letter}_{{{index + 1}}}$")
        axes.set(xlabel="t", title=title)
        if title != "velocity" and 1 < values.shape[1] <= 8:
            axes.legend()
    if seen:
        for index, column in enumerate(seen.values.T):
            drawn[-1].plot(seen.t, column, ".", color=f"C{index}", markersize=3, alpha=0.4)
    if isinstance(problem, DifferentialInclusion) and problem.control_spec.has_bounds:
        _draw_limits(drawn[0], problem.control_spec.within(t, x), t, x)
    return history


def _draw_limits(axes: Any, within: ConvexSet, t: Tensor, x: Tensor) -> None:
    """How far the set reaches in each coordinate, where that is near the state."""
    span = (x.amax(0) - x.amin(0)).max() + 1e-12
    for index, side in itertools.product(range(x.shape[1]), (-1, 1)):
        far = x + side * 1e3 * span * (torch.arange(x.shape[1]) == index)
        limit = within.project(far)[:, index]
        if (limit - x[:, index]).abs().min() < span:
            axes.plot(t, limit, "--", color=f"C{index}", linewidth=0.8)
