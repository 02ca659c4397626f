"""Direct single shooting, which steers x' ∈ drift(t, x) + controls(t) to a target as in the paper.

L-BFGS-B finds a local optimum, with the target as a penalty. The state has no constraints.
"""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from drpinn_fast.classical.runge_kutta import Drift, RungeKutta
from drpinn_fast.classical.selector import Controls, Frames, interpolate
from drpinn_fast.classical.steering_cost import Objective, SteeringCost
from drpinn_fast.problems.calling import EvaluationError, as_state, positive_number, whole_number
from drpinn_fast.problems.context import one_blas_thread, plain_torch, solver_torch
from drpinn_fast.sets.values import Values, as_tensor

_WEIGHT_UP, _MOST_RAISES = 100, 6  # of the terminal weight; the miss falls in proportion
_AMPLE = 1000  # iterations; with fewer, running out of them explains a miss
_MOST_STRIDE = 128


@dataclass(frozen=True)
class Steering:
    """The result of one stage of `steer`.

    Args:
        level_weight: the stage's own.
        mismatch: the distance from the last state to the target.
        reached: whether that is within the tolerance.
        mean_level: of the control over `times`; it is admissible where its level is at most 1.
        max_level: over the same.
        iterations: that the stage took.
        times: of the grid, (steps + 1, 1).
        states: at those, (steps + 1, d).

    Examples:
        >>> import drpinn_fast as dr
        >>> disc = lambda t: dr.Ball(1.0)
        >>> last = dr.steer(lambda t, x: -x, disc, [0, 0], 1, [0.3, 0], nodes=3)[-1]
        >>> last.control([0.0, 0.5, 1.0]).shape
        torch.Size([3, 2])
    """

    level_weight: float
    mismatch: float
    reached: bool
    mean_level: float
    max_level: float
    iterations: int
    times: Tensor = field(repr=False)
    states: Tensor = field(repr=False)
    _unknowns: Tensor = field(repr=False)
    _objective: Objective = field(repr=False)

    @plain_torch()
    def control(self, t: Values) -> Tensor:
        """Returns the selected control.

        Args:
            t: any times, a number, (N,) or (N, 1).

        Returns:
            (N, d).
        """
        t, objective = self._times(t), self._objective
        if objective.always:
            return self._frames(t).select(interpolate(self._unknowns, t / objective.horizon))
        return interpolate(objective.control(self._unknowns)[0], t / objective.horizon)

    @plain_torch()
    def level(self, t: Values) -> Tensor:
        """Returns the control's level, which is at most 1 where it is admissible.

        Args:
            t: any times, a number, (N,) or (N, 1).

        Returns:
            (N,).
        """
        return self._frames(self._times(t)).level(self.control(t))

    def _times(self, t: Values) -> Tensor:
        times, horizon = as_tensor(t, "t").double().reshape(-1, 1), self._objective.horizon
        if not ((times >= 0) & (times <= horizon * (1 + 1e-6))).all():
            raise ValueError(f"t must lie in [0, {horizon:g}]")
        return times

    def _frames(self, t: Tensor) -> Frames:
        return Frames(self._objective.controls, t, self.states.shape[1])


@solver_torch()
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
    """Finds a control in a moving ellipsoid that steers x' = drift + control to a target.

    Args:
        drift: a function from t (N, 1) and x (N, d) to (N, d).
        controls: a function from t (N, 1) to a ball or an ellipsoid for each time.
        x0: the first state, (d,).
        horizon: the time between them.
        target: the last state, (d,).
        level_weights: of the control's mean level, one for each stage of L-BFGS-B. A stage starts
            where the last one ended. Default: (0.001, 0.01, 0.1).
        cost: the other weights. Without it, the terminal weight rises until the target is met.
            Default: None.
        always_admissible: whether the control is admissible at all times, or at the grid's.
            Default: False.
        nodes: at which the control has unknowns. Default: 24.
        steps: of the grid. RK4 divides each as finely as `tolerance` needs. Default: 119.
        iterations: the most in a stage. Default: 3000.
        tolerance: the distance at which the target counts as reached. It warns if it ends farther.
            Default: 0.001.
        seed: of the first guess. Default: 0.

    Returns:
        A `dr.Steering` for each stage.

    Examples:
        >>> import drpinn_fast as dr
        >>> disc = lambda t: dr.Ball(1.0)
        >>> dr.steer(lambda t, x: -x, disc, [0, 0], 1, [0.3, 0.2], nodes=3)[-1].reached
        True
    """
    start, goal = as_state(x0, "x0"), as_state(target, "target")
    if len(start) != len(goal):
        raise ValueError(f"target must have {len(start)} entries like x0, got {len(goal)}")
    if not len(level_weights) or not all(0 <= weight < np.inf for weight in level_weights):
        raise ValueError(f"level_weights must be non-negative numbers, got {level_weights!r}")
    horizon, steps = positive_number(horizon, "horizon"), whole_number(steps, "steps", 2)
    scheme = RungeKutta(drift, start, horizon, steps)
    objective = Objective(scheme, controls, goal, cost or SteeringCost(), always_admissible)
    nodes = whole_number(nodes, "nodes", 2)
    flat = np.random.default_rng(seed).normal(0, 0.5, nodes * (len(goal) + 1))
    most = whole_number(iterations, "iterations", 1)
    tolerance, stages = positive_number(tolerance, "tolerance"), []
    objective, error = _accurate(objective, flat, tolerance)
    for weight in level_weights:
        while True:
            flat, count = _minimized(objective, flat, weight, most)
            if cost is None and (count < most or most >= _AMPLE):
                objective, flat = _reweighted(objective, flat, weight, most, tolerance)
            finer, error = _accurate(objective, flat, tolerance)
            if finer is objective:
                break
            objective = finer
        unknowns, miss = torch.tensor(flat).view(nodes, -1), objective.miss(flat)
        level, reached = objective.control(unknowns)[1], max(miss, error) <= tolerance
        figures = weight, miss, reached, level.mean().item(), level.max().item(), count
        states = objective.states(flat)
        stages.append(Steering(*figures, objective.times, states, unknowns, objective))
    if not stages[-1].reached:
        text = (
            f"steering ended {miss:.1e} from the target, which may be out of reach; "
            "otherwise try more iterations or a larger terminal weight"
        )
        if error > tolerance:
            text = f"the steered states may be off by {error:.1e}; try more steps"
        warnings.warn(text, stacklevel=3)
    return stages


@one_blas_thread()
def _minimized(
    objective: Objective, flat: np.ndarray, weight: float, most: int
) -> tuple[np.ndarray, int]:
    options = {"maxiter": most, "maxfun": 20 * most, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-9}
    found = scipy.optimize.minimize(
        objective, flat, (weight,), "L-BFGS-B", jac=True, options=options
    )
    return found.x, found.nit


def _reweighted(
    objective: Objective, flat: np.ndarray, weight: float, most: int, tolerance: float
) -> tuple[Objective, np.ndarray]:
    """Raises the terminal weight for as long as that is what keeps the target away."""
    for _ in range(_MOST_RAISES):
        if (miss := objective.miss(flat)) <= tolerance:
            break
        heavier = copy.copy(objective)
        heavier.cost = replace(objective.cost, terminal=_WEIGHT_UP * objective.cost.terminal)
        closer, _ = _minimized(heavier, flat, weight, most)
        if not heavier.miss(closer) < 0.9 * miss:
            break
        objective, flat = heavier, closer
    return objective, flat


def _accurate(objective: Objective, flat: np.ndarray, tolerance: float) -> tuple[Objective, float]:
    """Returns the first refinement that ends where the next one does, and their distance."""
    while True:
        finer = objective.refined()
        try:
            error = (objective.states(flat)[-1] - finer.states(flat)[-1]).norm().item()
        except EvaluationError:  # long steps blow up on a stiff drift
            if finer.stride >= _MOST_STRIDE:
                raise
            error = np.inf
        if error <= tolerance / 2 or finer.stride >= _MOST_STRIDE:
            return objective, error
        objective = finer
