"""Implicit Euler for ordinary inclusions, on the same projections as the networks.

The unknown is the departure from a guide's velocity, so along a good guide the error of the scheme
is h times that small departure. Newton's method solves many steps at once, since one call of the
right-hand side costs about as much for a thousand times as for one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.calling import EvaluationError, jacobian_of, whole_number
from drpinn_fast.problems.gauge import gauged, measure_slopes
from drpinn_fast.sets.interface import graph_residual, switches

Guide = Callable[[Tensor], tuple[Tensor, Tensor]]  # from times (N, 1) to states and velocities

_LARGEST_BLOCK = 4096


class SteppingError(RuntimeError):
    """The implicit equation of one step has no solution that Newton's method can find."""


class Trajectory(NamedTuple):
    times: Tensor  # (N, 1)
    states: Tensor  # (N, d)


def time_step(problem: DifferentialInclusion, steps: int = 2000) -> Trajectory:
    """Integrates from x0 by `steps` implicit Euler steps; where there is a choice, the slowest."""
    if not isinstance(problem, DifferentialInclusion) or problem.target is not None:
        raise ValueError("time_step needs a DifferentialInclusion without a target")
    count = whole_number(steps, "steps", 1) + 1
    times = torch.linspace(0, problem.horizon, count, dtype=torch.float64)[:, None]
    rest = problem.x0.expand(count, -1)
    speed = (problem.x0.abs().max().item() or 1.0) / problem.horizon
    return follow(problem, times, lambda t: (rest, torch.zeros_like(rest)), speed)


def follow(problem: DifferentialInclusion, times: Tensor, guide: Guide, speed: float) -> Trajectory:
    """The trajectory from x0 that takes, at each time, the admissible velocity nearest the guide's.

    `speed` is a typical one, beside which the equations are solved to ten digits.
    """
    stepper = _Stepper(problem, times, *guide(times), speed)
    done, block, fruitless = 1, _LARGEST_BLOCK, 0
    while done < len(times):
        try:
            damping = 0.5 ** ((fruitless + 11) // 15)  # full steps at first; they can cycle
            solved = stepper.iterate(done, min(done + block, len(times)), damping)
        except EvaluationError:
            if block == 1:
                raise
            stepper.forget(done)
            block, solved = max(1, block // 4), 0
        done, fruitless = done + solved, 0 if solved else fruitless + 1
        if solved >= block // 2:
            block = min(2 * block, _LARGEST_BLOCK)
        elif fruitless >= 3 or solved:
            block = max(1 if fruitless else 32, block // 2)
        if fruitless > 60:
            raise SteppingError(f"no admissible step was found at t = {times[done].item():.6g}")
    return Trajectory(times, stepper.states + stepper.drift.to(times))


class _Stepper:
    def __init__(
        self,
        problem: DifferentialInclusion,
        times: Tensor,
        states: Tensor,
        velocities: Tensor,
        speed: float,
    ) -> None:
        self.speed = speed
        self.problem, self.times, self.states, self.velocities = problem, times, states, velocities
        self.widths = times.double().diff(dim=0, prepend=times[:1].double())
        self.departure = torch.zeros_like(states, dtype=torch.float64)
        self.drift = torch.zeros_like(self.departure)  # the integral of the departure
        self.drift[0] = problem.x0 - states[0]
        self.slopes = measure_slopes(problem, times[:1], problem.x0.to(times)[None])
        self.rounding = 64 * torch.finfo(times.dtype).eps

    def forget(self, first: int) -> None:
        self.departure[first:] = 0

    def iterate(self, first: int, end: int, damping: float) -> int:
        """One Newton step on a block of times. Returns how many of its first were solved."""
        span = slice(first, end)
        t, widths, departure = self.times[span], self.widths[span], self.departure[span]
        self.drift[span] = self.drift[first - 1] + (widths * departure).cumsum(0)
        with torch.enable_grad():
            x = (self.states[span] + self.drift[span].to(t)).requires_grad_()
            change = departure.to(t).clone().requires_grad_()
            with self.problem.locating(t, x):
                admissible = self.problem.admissible(t, x)
                # A switching term must see the new velocity; the small rest still picks the
                # nearest where the set leaves a choice.
                pull = self.rounding**0.4 if switches(admissible) else 1.0
                z = self.velocities[span] + (1 - pull) * change
                graph = gauged(widths.to(t), self.slopes)
                error = pull * change + graph_residual(admissible, z, graph)
            by_change, by_state = (jacobian_of(error, v).double().nan_to_num() for v in (change, x))
        error = error.detach().double()
        speed = self.velocities[span].abs() + departure.abs() + self.speed
        size = speed + x.detach().abs() / (widths if switches(admissible) else self.problem.horizon)
        allowed = 1e-10 * speed.amax(-1, keepdim=True) + self.rounding * size.amax(-1, keepdim=True)
        inverse = torch.linalg.pinv(by_change + widths[..., None] * by_state)
        steps = -(inverse @ error[..., None])[..., 0]
        # Beside an infinite slope, as of √x at 0, the step vanishes long before the error does.
        settled = (steps.abs() <= allowed) & (error.abs() <= 1e5 * allowed)
        solved = int(((error.abs() <= allowed) | settled).all(-1).cumprod(0).sum())
        coupling = (inverse @ by_state)[solved:]
        departure[solved:] += damping * _in_order(steps[solved:], coupling, widths[solved:])
        return solved


def _in_order(steps: Tensor, coupling: Tensor, widths: Tensor) -> Tensor:
    """Corrects each Newton step for how far those before it have moved its state."""
    moved = np.zeros(steps.shape[-1])
    rows = zip(steps.numpy(), coupling.numpy(), widths[:, 0].tolist(), strict=True)
    with np.errstate(all="ignore"):
        for step, matrix, width in rows:
            step -= matrix @ moved
            moved += width * step
    return steps.nan_to_num(0, 0, 0)
