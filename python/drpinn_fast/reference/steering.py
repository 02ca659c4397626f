"""The paper's hard-admissible steering of x' ∈ drift(t, x) + controls(t) to a target."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from drpinn_fast.problems.calling import positive_number, whole_number
from drpinn_fast.problems.ordinary import as_state
from drpinn_fast.reference.runge_kutta import Drift, RungeKutta
from drpinn_fast.reference.selector import Controls, Frames, interpolate
from drpinn_fast.sets.values import Values, as_tensor


@dataclass(frozen=True)
class SteeringCost:
    """The weights of five terms. The sixth, the mean level, is weighted stage by stage."""

    terminal: float = 2500.0  # the squared miss of the target
    smoothness: float = 1.0  # mean squared first differences of the control
    curvature: float = 0.2  # and its second differences
    barrier: float = 1e-2  # the mean cubed level
    nodal: float = 5e-2  # mean squared differences between nodes

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if weight != 0:
                positive_number(weight, name)


class Objective:
    """The cost of the nodal unknowns, (nodes, d + 1), and its exact gradient."""

    def __init__(
        self,
        scheme: RungeKutta,
        controls: Controls,
        target: Tensor,
        cost: SteeringCost,
        always: bool,
    ) -> None:
        self.scheme, self.controls, self.target, self.cost = scheme, controls, target, cost
        self.always, self.horizon = always, scheme.times[-1].item()
        count = 2 * len(scheme.times) - 1 if always else len(scheme.times)
        self.fractions = torch.linspace(0, 1, count, dtype=torch.float64)[:, None]
        self.frames = Frames(controls, self.horizon * self.fractions, len(target))

    def control(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The control at every RK4 stage, and its level at the grid's times."""
        control = self.frames.select(interpolate(unknowns, self.fractions))
        level = self.frames.level(control)
        if self.always:
            return control, level[::2]
        doubled = control.repeat_interleave(2, 0)
        return (doubled[1:] + doubled[:-1]) / 2, level

    @torch.enable_grad()
    def __call__(self, flat: np.ndarray, level_weight: float) -> tuple[float, np.ndarray]:
        unknowns = torch.tensor(flat.reshape(-1, len(self.target) + 1), requires_grad=True)
        cost, (control, level) = self.cost, self.control(unknowns)
        miss, changes = self.scheme.solve(control)[-1] - self.target, control[::2].diff(dim=0)
        penalty = (
            (level_weight * level + cost.barrier * level**3).mean()
            + cost.smoothness * changes.square().mean()
            + cost.curvature * changes.diff(dim=0).square().mean()
            + cost.nodal * unknowns.diff(dim=0).square().mean()
        )
        to_control = self.scheme.pull_back(2 * cost.terminal * miss)
        (gradient,) = torch.autograd.grad([penalty, control], unknowns, [None, to_control])
        return (penalty + cost.terminal * miss.square().sum()).item(), gradient.numpy().ravel()


@dataclass(frozen=True)
class Steering:
    """One stage's result. `mean_level` and `max_level` are over the grid's `times`."""

    level_weight: float
    mismatch: float  # the distance from the last state to the target
    reached: bool
    mean_level: float
    max_level: float
    iterations: int
    times: Tensor = field(repr=False)  # (steps + 1, 1)
    states: Tensor = field(repr=False)  # (steps + 1, d)
    _unknowns: Tensor = field(repr=False)
    _objective: Objective = field(repr=False)

    def control(self, t: Values) -> Tensor:
        """The selected control at any times, (N, d)."""
        t, objective = self._times(t), self._objective
        if objective.always:
            return self._frames(t).select(interpolate(self._unknowns, t / objective.horizon))
        return interpolate(objective.control(self._unknowns)[0], t / objective.horizon)

    def level(self, t: Values) -> Tensor:
        """The control's level at any times, (N,): admissible where it is at most 1."""
        return self._frames(self._times(t)).level(self.control(t))

    def _times(self, t: Values) -> Tensor:
        times, horizon = as_tensor(t, "t").double().reshape(-1, 1), self._objective.horizon
        if not ((times >= 0) & (times <= horizon * (1 + 1e-6))).all():
            raise ValueError(f"t must lie in [0, {horizon:g}]")
        return times

    def _frames(self, t: Tensor) -> Frames:
        return Frames(self._objective.controls, t, self.states.shape[1])


def steer(
    drift: Drift,
    controls: Controls,
    x0: Values,
    horizon: float,
    target: Values,
    *,
    level_weights: Sequence[float] = (1e-3, 1e-2, 1e-1),
    cost: SteeringCost | None = None,
    always_admissible: bool = False,
    nodes: int = 24,
    steps: int = 119,
    iterations: int = 3000,
    tolerance: float = 1e-3,
    seed: int = 0,
) -> list[Steering]:
    """Runs L-BFGS-B for each of `level_weights` in turn, each from where the last one ended.

    `controls(t)` is a ball or an ellipsoid for each time. The control is admissible at the grid's
    times, or with `always_admissible` at all times. It warns if it ends over `tolerance` away.
    """
    start, goal = as_state(x0, "x0"), as_state(target, "target")
    if len(start) != len(goal):
        raise ValueError(f"target must have {len(start)} entries like x0, got {len(goal)}")
    if not len(level_weights) or not all(0 <= weight < np.inf for weight in level_weights):
        raise ValueError(f"level_weights must be non-negative numbers, got {level_weights!r}")
    horizon, steps = positive_number(horizon, "horizon"), whole_number(steps, "steps", 2)
    scheme = RungeKutta(drift, start, horizon, steps)
    objective = Objective(scheme, controls, goal, cost or SteeringCost(), always_admissible)
    flat = np.random.default_rng(seed).normal(
        0, 0.5, whole_number(nodes, "nodes", 2) * (len(goal) + 1)
    )
    most = whole_number(iterations, "iterations", 1)
    options = {"maxiter": most, "maxfun": 20 * most, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-9}
    stages = []
    for weight in level_weights:
        # SciPy's BLAS threads would spin against torch's, over matrices too small for either.
        with threadpool_limits(1, "blas"):
            found = scipy.optimize.minimize(
                objective, flat, (weight,), "L-BFGS-B", jac=True, options=options
            )
        flat, unknowns = found.x, torch.tensor(found.x).view(nodes, -1)
        control, level = objective.control(unknowns)
        states = scheme.solve(control)
        miss = (states[-1] - goal).norm().item()
        figures = (
            weight,
            miss,
            miss <= tolerance,
            level.mean().item(),
            level.max().item(),
            found.nit,
        )
        stages.append(Steering(*figures, scheme.times, states, unknowns, objective))
    if not stages[-1].reached:
        warnings.warn(
            f"steering ended {miss:.1e} from the target, which may be out of reach; "
            "otherwise try more iterations or a larger terminal weight",
            stacklevel=2,
        )
    return stages
