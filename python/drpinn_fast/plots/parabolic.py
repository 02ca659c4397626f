"""The panels of a parabolic inclusion's solution."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from drpinn_fast.checks.norms import decay_curves, frames_of, interior_grid, spatial_problem_of
from drpinn_fast.problems.calling import linearized
from drpinn_fast.problems.domains import Boxed
from drpinn_fast.problems.switch_scaling import scaled_graph_residual
from drpinn_fast.sets.interface import switches
from drpinn_fast.solve.solution import Solution

_SNAPSHOTS = (0.0, 0.15, 0.4, 1.0)  # as fractions of the horizon
MOST_COMPONENTS = 4
_PRESSING = 0.05  # of the largest rate


def draw_parabolic(figure: Figure, solution: Solution) -> Any:
    problem = spatial_problem_of(solution)
    shown = min(problem.dim, MOST_COMPONENTS)
    *tops, bottom = figure.subfigures(shown + 1, 1, squeeze=False)[:, 0]
    grid, note = _slice_of(solution)
    times = problem.horizon * torch.tensor(_SNAPSHOTS, dtype=torch.float64)
    frames, contact = frames_of(solution, times, grid, torch.nan), _contact(solution, times, grid)
    for index, top in enumerate(tops):
        name = "u" if problem.dim == 1 else f"$u_{index + 1}$"
        dots = "; dotted where a switch or an obstacle holds it" * bool(contact[..., index].any())
        top.suptitle(name + note + dots, fontsize="medium")
        draw = _draw_curves if problem.space_dim == 1 else _draw_maps
        draw(top, grid, times, frames[..., index], contact[..., index])
    seen = problem.observations
    norms, history, *fits = bottom.subplots(1, 3 if seen else 2)
    if seen:
        fitted = seen.values + seen.misses(solution(seen.t, seen.at))
        fits[0].plot(seen.values, fitted, ".", markersize=3)
        fits[0].set(xlabel="observed", ylabel="fitted")
    decay = decay_curves(solution, 61, 15 if problem.space_dim >= 3 else 41)
    label = "$L^2$" if problem.space_dim <= 3 else "root mean square"
    norms.plot(decay.times, decay.l2, label=label)
    norms.plot(decay.times, decay.sup, label="sup")
    norms.set(xlabel="t", title="norms of u", yscale="log" if decay.sup.any() else "linear")
    norms.legend()
    return history


def _slice_of(solution: Solution) -> tuple[Tensor, str]:
    """Places along the first one or two axes, through the middle of what matters."""
    region = spatial_problem_of(solution).region
    lower, upper, places = region.lower, region.upper, region.cover(256)
    if not region.has_boundary:
        lower, upper = lower.lerp(places.amin(0), 0.4), upper.lerp(places.amax(0), 0.4)
    middle = (lower + upper) / 2 if region.has_boundary and region.is_convex else places.mean(0)
    plane = interior_grid(Boxed(lower[:2], upper[:2]), 301 if len(lower) == 1 else 81)[0]
    rest = middle[2:].expand(*plane.shape[:-1], -1)
    held = ", ".join(f"{value:.3g}" for value in middle[2:5].tolist()) + ", …" * (len(middle) > 5)
    return torch.cat([plane, rest], -1), f", with the other coordinates at {held}" * bool(held)


@torch.no_grad()
def _contact(solution: Solution, times: Tensor, grid: Tensor) -> Tensor:
    """Where the residual heeds the state and not the rate, (times, ..., components)."""
    problem, pieces = solution._pieces.problem, solution._pieces
    inside = spatial_problem_of(solution).region.contains(grid)
    contact = torch.zeros(len(times), *inside.shape, problem.dim, dtype=torch.bool)
    if switches(problem.specimen_set(pieces.dtype)):
        gamma, slopes = pieces.trials[0].scales.gamma / 4, pieces.trials[0].scales.slopes

        def residual(rate: Tensor, state: Tensor, points: Tensor) -> Tensor:
            return scaled_graph_residual(problem, rate, state, points, gamma, slopes)

        for frame, t in zip(contact[1:], times[1:], strict=True):
            points = torch.cat([t.expand(int(inside.sum()), 1), grid[inside]], 1).to(pieces.dtype)
            state, rate = pieces.state_and_rate(points)
            by_rate, by_state = linearized(residual, [rate, state], points)[1]
            is_held = (by_rate.diagonal(0, 1, 2) < 0.5) & by_state.any(-1)
            # Where nothing presses, as far out of the money, a nudge of the rate lets it go.
            for nudge in (-_PRESSING, _PRESSING):
                nudged = rate + nudge * rate.abs().amax(0)
                by_rate = linearized(residual, [nudged, state], points)[1][0]
                is_held &= by_rate.diagonal(0, 1, 2) < 0.5
            frame[inside] = is_held
    return contact


def _draw_curves(figure: Any, grid: Tensor, times: Tensor, frames: Tensor, contact: Tensor) -> None:
    axes, x = figure.subplots(), grid[:, 0]
    for t, frame, is_held in zip(times, frames, contact, strict=True):
        (line,) = axes.plot(x, frame, label=f"t = {t:.3g}")
        axes.plot(x[is_held][::3], frame[is_held][::3], ".", color=line.get_color())
    axes.set(xlabel="x")
    axes.legend()


def _draw_maps(figure: Any, grid: Tensor, times: Tensor, frames: Tensor, contact: Tensor) -> None:
    x, y = grid[..., 0].numpy(), grid[..., 1].numpy()
    for axes, t, frame, is_held in zip(
        figure.subplots(1, len(times)), times, frames, contact, strict=True
    ):
        size = frame.nan_to_num().abs().max().item() or 1.0
        mesh = axes.pcolormesh(x, y, frame.numpy(), cmap="RdBu_r", vmin=-size, vmax=size)
        axes.plot(*grid[::3, ::3][is_held[::3, ::3]].T[:2], "k.", markersize=1)
        axes.set(title=f"t = {t:.3g}", box_aspect=min(max(np.ptp(y) / np.ptp(x), 0.4), 1.5))
        figure.colorbar(mesh, ax=axes, shrink=0.6)
