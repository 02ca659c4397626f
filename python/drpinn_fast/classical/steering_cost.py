"""`steer` minimises terminal · |x(T) - target|², plus penalties on the control's size and bends."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.classical.runge_kutta import RungeKutta
from drpinn_fast.classical.selector import Controls, Frames, interpolate
from drpinn_fast.problems.calling import positive_number


@dataclass(frozen=True)
class SteeringCost:
    """The weights of five terms of `steer`'s cost. The sixth, the mean level, is weighted stage by
    stage.

    Args:
        terminal: of the squared miss of the target. Default: 2500.0.
        smoothness: of the control's mean squared first differences. Default: 1.0.
        curvature: of its second differences. Default: 0.2.
        barrier: of the mean cubed level. Default: 0.01.
        nodal: of the mean squared differences between nodes. Default: 0.05.

    Examples:
        >>> import drpinn_fast as dr
        >>> rough = dr.SteeringCost(smoothness=0, curvature=0)
    """

    terminal: float = 2500.0
    smoothness: float = 1.0
    curvature: float = 0.2
    barrier: float = 1e-2
    nodal: float = 5e-2

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if weight != 0:
                positive_number(weight, name)


class Objective:
    """The cost of the nodal unknowns, (nodes, d + 1), and its exact gradient.

    The `scheme` takes `stride` steps, a power of two, in each of the grid's.
    """

    def __init__(
        self,
        scheme: RungeKutta,
        controls: Controls,
        target: Tensor,
        cost: SteeringCost,
        always: bool,
        stride: int = 1,
    ) -> None:
        self.scheme, self.controls, self.target, self.cost = scheme, controls, target, cost
        self.always, self.horizon, self.stride = always, scheme.times[-1].item(), stride
        self.times = scheme.times[::stride]
        count = 2 * len(scheme.times) - 1 if always else len(self.times)
        self.fractions = torch.linspace(0, 1, count, dtype=torch.float64)[:, None]
        self.frames = Frames(controls, self.horizon * self.fractions, len(target))

    def control(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the control at every RK4 stage, and its level at the grid's times."""
        control = self.frames.select(interpolate(unknowns, self.fractions))
        level = self.frames.level(control)
        if self.always:
            return control, level[:: 2 * self.stride]
        for _ in range(self.stride.bit_length()):
            doubled = control.repeat_interleave(2, 0)
            control = (doubled[1:] + doubled[:-1]) / 2
        return control, level

    def states(self, flat: np.ndarray) -> Tensor:
        """Returns the states at the grid's times."""
        control, _ = self.control(torch.tensor(flat).view(-1, len(self.target) + 1))
        return self.scheme.solve(control)[:: self.stride]

    def miss(self, flat: np.ndarray) -> float:
        return (self.states(flat)[-1] - self.target).norm().item()

    def refined(self) -> "Objective":
        old = self.scheme
        scheme = RungeKutta(old.drift, old.states[0], self.horizon, 2 * (len(old.times) - 1))
        stride = 2 * self.stride
        return Objective(scheme, self.controls, self.target, self.cost, self.always, stride)

    @torch.enable_grad()
    def __call__(self, flat: np.ndarray, level_weight: float) -> tuple[float, np.ndarray]:
        unknowns = torch.tensor(flat.reshape(-1, len(self.target) + 1), requires_grad=True)
        cost, (control, level) = self.cost, self.control(unknowns)
        miss = self.scheme.solve(control)[-1] - self.target
        changes = control[:: 2 * self.stride].diff(dim=0)
        penalty = (
            (level_weight * level + cost.barrier * level**3).mean()
            + cost.smoothness * changes.square().mean()
            + cost.curvature * changes.diff(dim=0).square().mean()
            + cost.nodal * unknowns.diff(dim=0).square().mean()
        )
        to_control = self.scheme.pull_back(2 * cost.terminal * miss)
        (gradient,) = torch.autograd.grad([penalty, control], unknowns, [None, to_control])
        return (penalty + cost.terminal * miss.square().sum()).item(), gradient.numpy().ravel()
