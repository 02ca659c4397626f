"""A picture of one solution."""

import os
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from drpinn_fast.plots.ordinary import draw_ordinary
from drpinn_fast.plots.parabolic import MOST_COMPONENTS, draw_parabolic
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.solve.solution import Solution


def plot_solution(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    height, draw = 3.4, draw_ordinary
    if isinstance(solution.problem, SpatialProblem):
        height, draw = 3 + 3 * min(solution.problem.dim, MOST_COMPONENTS), draw_parabolic
    settings: dict[str, Any] = {"figsize": (11, height), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot  # so that pyplot.show() and notebooks display it

        figure = pyplot.figure(**settings)
    else:
        figure = Figure(**settings)
    _draw_history(draw(figure, solution), solution)
    verdict = "converged" if solution.report.converged else "NOT converged"
    figure.suptitle(f"{verdict}, dense maximum residual {solution.report.max_distance:.1e}")
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        # Without a format, matplotlib would add a suffix to a name that has none.
        figure.savefig(path, dpi=120, format=Path(path).suffix[1:] or "png")
    return figure


def _draw_history(axes: Any, solution: Solution) -> None:
    losses = torch.tensor(solution.history, dtype=torch.float64)
    shown = (losses > 0) & losses.isfinite()
    if shown.any():
        axes.semilogy(torch.where(shown, losses, torch.nan), ".-", linewidth=0.7, markersize=2)
    zeros = int((losses == 0).sum())
    axes.set(xlabel="step", title="training loss" + f" (0 at {zeros} steps)" * bool(zeros))
