"""A picture of one solution."""

import os
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from drpinn_fast.plots.ordinary import draw_ordinary
from drpinn_fast.plots.parabolic import MOST_COMPONENTS, draw_parabolic
from drpinn_fast.plots.subject import Solution


def plot_solution(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    is_ordinary = solution.problem.region is None
    settings: dict[str, Any] = {
        "figsize": (
            11,
            3.4 if is_ordinary else 3 + 3 * min(solution.problem.dim, MOST_COMPONENTS),
        ),
        "layout": "constrained",
    }
    if path is None:
        from matplotlib import pyplot  # so that pyplot.show() and notebooks display it

        figure = pyplot.figure(**settings)
    else:
        figure = Figure(**settings)
    history = draw_ordinary(figure, solution) if is_ordinary else draw_parabolic(figure, solution)
    _draw_history(history, solution)
    verdict = "converged" if solution.report.converged else "NOT converged"
    figure.suptitle(f"{verdict}, dense maximum residual {solution.report.max_distance:.1e}")
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    return figure


def _draw_history(axes: Any, solution: Solution) -> None:
    losses = torch.tensor(solution.history, dtype=torch.float64)
    shown = (losses > 0) & losses.isfinite()
    if shown.any():
        axes.semilogy(torch.where(shown, losses, torch.nan), ".-", linewidth=0.7, markersize=2)
    zeros = int((losses == 0).sum())
    axes.set(xlabel="step", title="training loss" + f" (0 at {zeros} steps)" * bool(zeros))
