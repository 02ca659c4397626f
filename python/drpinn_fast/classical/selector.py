"""The selection u = center + frame · sigmoid(ρ) p / |p| lies in an ellipsoid for any p and ρ."""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.problems.calling import call
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import frame_of

Controls = Callable[[Tensor], ConvexSet]


class Frames:
    """The ellipsoids at times (N, 1), as center + frame @ (the unit ball)."""

    @torch.no_grad()
    def __init__(self, controls: Controls, t: Tensor, dim: int) -> None:
        shape, ones = call(controls, "controls", t), t.new_ones(len(t), dim)
        if (frame := frame_of(shape, ones)) is None:
            raise TypeError(
                f"controls must return a Ball, an Ellipse or an Ellipsoid, got {shape!r}"
            )
        self.center = (shape.support_point(ones) + shape.support_point(-ones)) / 2
        self.frame = frame.expand(len(t), dim, dim)
        self.inverse, singular = torch.linalg.inv_ex(self.frame)
        if singular.any():
            raise ValueError(f"controls is flat at t = {t[singular > 0][0].item():.6g}")

    def select(self, unknowns: Tensor) -> Tensor:
        """Each row holds a direction p and then ρ, whose sigmoid is the radius."""
        direction, rho = unknowns[:, :-1], unknowns[:, -1:]
        scale = rho.sigmoid() * (direction.square().sum(-1, keepdim=True) + 1e-10).rsqrt()
        return self.center + (self.frame * (scale * direction)[:, None]).sum(-1)

    def level(self, control: Tensor) -> Tensor:
        """Returns a number that is at most 1 exactly where the control is admissible."""
        return (self.inverse * (control - self.center)[:, None]).sum(-1).square().sum(-1)


def interpolate(values: Tensor, fractions: Tensor) -> Tensor:
    """Interpolates linearly between equispaced rows, at fractions (N, 1) of their span."""
    place = fractions * (len(values) - 1)
    left = place[:, 0].long().clamp(0, len(values) - 2)
    return values[left].lerp(values[left + 1], place - left[:, None])
