"""The figures of the rotating-ellipse study, each with its caption."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from drpinn_fast.classical.selector import Frames
from drpinn_fast.classical.steering import Steering
from drpinn_fast.paper.ellipse import controls, drift
from drpinn_fast.paper.setting import canvas


def _rims(t: Tensor) -> Tensor:
    """The boundary of each ellipse, (times, 2, points)."""
    angles = torch.linspace(0, 2 * torch.pi, 49, dtype=torch.float64)
    return Frames(controls, t, 2).frame @ torch.stack([angles.cos(), angles.sin()])


def tube(stage: Steering) -> tuple[Figure, str]:
    figure, axes = canvas(projection="3d", xlabel="$v_1$", ylabel="$v_2$", zlabel="t")
    t, centers = stage.times, drift(stage.times, stage.states)
    velocities, wall = centers + stage.control(t), _rims(t) + centers[..., None]
    axes.plot_surface(*wall.transpose(0, 1).numpy(), t.numpy(), alpha=0.15, linewidth=0)
    for segment, time in zip(torch.stack([centers, velocities], -1)[::6], t[::6], strict=True):
        axes.plot(*segment, time.repeat(2), color="gray", linewidth=0.6)
    axes.plot(*centers.T, t[:, 0], label="drift")
    axes.plot(*velocities.T, t[:, 0], label="selected velocity")
    axes.locator_params(nbins=4)
    axes.legend(loc="upper left")
    return figure, "The tube of admissible velocities; the selected one runs just inside its wall."


def selector(stage: Steering) -> tuple[Figure, str]:
    figure, axes = canvas(projection="3d", xlabel=r"$\xi_1$", ylabel=r"$\xi_2$", zlabel="t")
    t = stage.times
    for rim, time in zip(_rims(t)[::6], t[::6], strict=True):
        axes.plot(*rim, time.item(), color="C0", linewidth=0.5)
    dots = axes.scatter(*stage.control(t).T, t[:, 0], c=stage.level(t), s=12, depthshade=False)
    figure.colorbar(dots, label="level", shrink=0.7, pad=0.1)
    return figure, "The selected control inside the turning ellipse, coloured by its level."


def state(stage: Steering, target: Tensor) -> tuple[Figure, str]:
    figure, (plane, levels) = canvas(2)
    plane.plot(*stage.states.T)
    plane.plot(*stage.states[0], "o", label="start")
    plane.plot(*target, "*", markersize=14, label="target")
    plane.set(xlabel="$x_1$", ylabel="$x_2$")
    plane.legend()
    t = torch.linspace(0, stage.times[-1].item(), 2001, dtype=torch.float64)
    levels.plot(t, stage.level(t))
    levels.axhline(1, color="k", linestyle="--")
    levels.set(xlabel="t", ylabel="level")
    return figure, "The last stage's trajectory, and its level; the ellipse's boundary is level 1."
