"""The figures of the linear-control study, each with its caption."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from drpinn_fast.classical.reachable import Cloud, ReachableTube
from drpinn_fast.paper.scalability import Scalability
from drpinn_fast.paper.setting import canvas
from drpinn_fast.sets import Polytope


def control_set(raw: Polytope) -> tuple[Figure, str]:
    figure, axes = canvas(aspect="equal", xlabel="$u_1$", ylabel="$u_2$")
    axes.locator_params(nbins=5)
    kept = raw.reduced().vertices
    kept = kept[torch.atan2(*(kept - kept.mean(0)).T).argsort()]
    axes.fill(*kept.T, alpha=0.15, label="hull")
    axes.plot(*raw.vertices.T, "o", label=f"{len(raw.vertices)} given")
    axes.plot(*kept.T, "*", color="C3", markersize=14, label=f"{len(kept)} extreme")
    axes.legend()
    return figure, "The control set, and the points of it that Quickhull keeps."


def loss(history: list[float]) -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="epoch", ylabel="loss")
    floor = min((value for value in history if value > 0), default=1.0) / 10
    axes.semilogy(np.maximum(history, floor))
    if min(history) == 0:
        axes.axhline(floor, color="gray", linestyle=":", label="exactly zero")
        axes.legend()
    return figure, "The mean squared distance at the collocation times, during training."


def phase(tube: ReachableTube, cloud: Cloud, paths: Tensor) -> tuple[Figure, str]:
    figure, (plane, in_time) = canvas(2)
    t, angles = cloud.times, torch.linspace(0, 2 * torch.pi, 181, dtype=torch.float64)
    plane.plot(*cloud.states.permute(2, 1, 0), color="lightsteelblue", linewidth=0.4)
    plane.plot(*cloud.states[0].T, color="navy", label="a constant extreme control")
    rim = tube.support_point(t[-1], torch.stack([angles.cos(), angles.sin()], 1))
    plane.plot(*rim.T, "k--", label="exact reachable set at T")
    plane.plot(*paths.permute(2, 1, 0), color="C3")[0].set_label("DR-PINNs")
    plane.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    plane.locator_params(nbins=6)
    plane.legend(fontsize="small")
    for i, axis in enumerate(torch.eye(2)):
        bounds = -tube.support(t, -axis), tube.support(t, axis)
        in_time.fill_between(t, *bounds, color=f"C{i}", alpha=0.15, label=f"reachable $x_{i + 1}$")
        in_time.plot(t, paths[..., i].T, color=f"C{i}")[0].set_label(f"DR-PINNs, $x_{i + 1}$")
    in_time.set(xlabel="t")
    in_time.legend(fontsize="small")
    return (
        figure,
        "The ensemble among the sampled trajectories (pale), and within the exact bounds.",
    )


def epoch_times(
    by_count: list[Scalability], by_dimension: dict[int, Scalability]
) -> tuple[Figure, str]:
    figure, panels = canvas(2, yscale="log", ylabel="ms an epoch")
    sweeps = {run.vertices: run for run in by_count}, by_dimension
    panels[0].set_xscale("log", base=2)
    for axes, runs, label in zip(panels, sweeps, ("vertices K", "dimension d"), strict=True):
        for key in by_count[0].seconds:
            mean, deviation = 1e3 * np.array([run.seconds[key] for run in runs.values()]).T
            style = ("C0" if key[1] else "C3") + ("o-" if key[0] == "native" else "s--")
            name = f"{key[0]}, {'reduced' if key[1] else 'all vertices'}"
            axes.errorbar(list(runs), mean, deviation, fmt=style, label=name)
        axes.set_xticks(list(runs), map(str, runs))
        axes.set_xlabel(label)
    panels[1].legend(fontsize="small")
    return figure, "An epoch's time, with one standard deviation. Left d = 2; right K = 32."
