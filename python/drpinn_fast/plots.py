"""A picture of one solution."""

import os
from pathlib import Path
from typing import Any, Protocol

import torch
from matplotlib.figure import Figure

from drpinn_fast.checks.norms import Solved, decay_curves, domain_of, frames_of, interior_grid
from drpinn_fast.checks.report import Report

_SNAPSHOTS = (0.0, 0.15, 0.4, 1.0)  # as fractions of the horizon


class Solution(Solved, Protocol):
    report: Report
    history: list[float]

    def velocity(self, t: Any, x: Any = None) -> Any: ...


def plot_solution(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    is_ordinary = solution.problem.region is None
    settings: dict[str, Any] = {"figsize": (11, 3.4 if is_ordinary else 6), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot  # so that pyplot.show() and notebooks display it

        figure = pyplot.figure(**settings)
    else:
        figure = Figure(**settings)
    history = _draw_ordinary(figure, solution) if is_ordinary else _draw_parabolic(figure, solution)
    _draw_history(history, solution)
    verdict = "converged" if solution.report.converged else "NOT converged"
    figure.suptitle(f"{verdict}, dense maximum residual {solution.report.max_distance:.1e}")
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    return figure


def _draw_ordinary(figure: Figure, solution: Solution) -> Any:
    states, velocities, history = figure.subplots(1, 3)
    t = torch.linspace(0, solution.problem.horizon, 2000, dtype=torch.float64)
    labels = [f"$x_{{{i + 1}}}$" for i in range(solution.problem.dim)]
    for axes, values, title in (
        (states, solution(t), "state"),
        (velocities, solution.velocity(t), "velocity"),
    ):
        for column, label in zip(values.T, labels, strict=True):
            axes.plot(t, column, label=label)
        axes.set(xlabel="t", title=title)
    if 1 < len(labels) <= 8:
        states.legend()
    return history


def _draw_parabolic(figure: Figure, solution: Solution) -> Any:
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    _draw_snapshots(top, solution)
    norms, history = bottom.subplots(1, 2)
    decay = decay_curves(solution, 61, 15 if solution.problem.inputs == 4 else 41)
    norms.plot(decay.times, decay.l2, label="$L^2$")
    norms.plot(decay.times, decay.sup, label="sup")
    norms.set(xlabel="t", title="norms of u", yscale="log" if decay.sup.any() else "linear")
    norms.legend()
    return history


def _draw_snapshots(figure: Any, solution: Solution) -> None:
    problem = solution.problem
    times = problem.horizon * torch.tensor(_SNAPSHOTS, dtype=torch.float64)
    grid, note = interior_grid(domain_of(solution), 301 if problem.inputs == 2 else 81)[0], ""
    if problem.inputs == 4:
        grid = grid[:, :, 40]
        note = f", $x_3$ = {grid[0, 0, 2]:.3g}"
    frames = frames_of(solution, times, grid, torch.nan)
    if problem.inputs == 2:
        axes = figure.subplots()
        for t, frame in zip(times, frames, strict=True):
            axes.plot(grid[:, 0], frame, label=f"t = {t:.3g}")
        axes.set(xlabel="x", ylabel="u")
        axes.legend()
        return
    for axes, t, frame in zip(figure.subplots(1, len(times)), times, frames, strict=True):
        size = frame.nan_to_num().abs().max().item() or 1.0
        x, y = grid[..., 0].numpy(), grid[..., 1].numpy()
        mesh = axes.pcolormesh(x, y, frame.numpy(), cmap="RdBu_r", vmin=-size, vmax=size)
        axes.set(title=f"t = {t:.3g}{note}", aspect="equal")
        figure.colorbar(mesh, ax=axes, shrink=0.6)


def _draw_history(axes: Any, solution: Solution) -> None:
    losses = torch.tensor(solution.history, dtype=torch.float64)
    shown = (losses > 0) & losses.isfinite()
    if shown.any():
        axes.semilogy(torch.where(shown, losses, torch.nan), ".-", linewidth=0.7, markersize=2)
    zeros = int((losses == 0).sum())
    axes.set(xlabel="step", title="training loss" + f" (0 at {zeros} steps)" * bool(zeros))
