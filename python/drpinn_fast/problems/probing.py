"""The scales of an ordinary inclusion, from Euler steps x + h v(x) beside its initial state.

Where it is stiff, a Rosenbrock step stands in. The steps give only sizes, and never values to fit.
"""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem
from drpinn_fast.problems.calling import EvaluationError, jacobian_of, linearized
from drpinn_fast.problems.scales import Scales, Slopes
from drpinn_fast.problems.switch_scaling import measure_slopes, scaled_graph_residual

_PROBES = 32
_EULER_PASSES = 4  # a coordinate may move only once another has
_AT_REST = 1e-12  # a speed under this share of the largest is rounding
_GAMMAS_PER_SPAN = 20  # γ is short beside the motion, and still long enough to train with
_FAR = 1e8  # speeds away from the set, where every switch is saturated
_STIFF = 30  # times the quickest mode's time: a longer window cannot be following that mode
_RUNAWAY = 4  # an Euler step of this many of its own time scales has left the solution
_SHORTENINGS = 8
_SIZES_PER_WINDOW = 10  # a speed of the past counts only until it would move the state this far


def slowest_velocity(
    problem: Problem, t: Tensor, x: Tensor, gamma: Tensor | float, slopes: Slopes
) -> Tensor:
    """The slowest admissible velocity; switching terms act as in an implicit step of γ."""
    return -scaled_graph_residual(problem, torch.zeros_like(x), x, t, gamma, slopes)


@torch.no_grad()
def check_start(problem: Problem, x0: Tensor) -> None:
    """From outside a normal cone's set, a step has to jump however short it is."""
    t, x = x0.new_zeros(1, 1), x0[None]
    steps = [1e-10 * problem.horizon, 1e-12 * problem.horizon]
    try:
        jump, shorter = ((h * slowest_velocity(problem, t, x, h, [])).norm().item() for h in steps)
    except EvaluationError:
        return  # a right-hand side may be singular at t = 0 itself
    if shorter > max(jump / 2, 1e-6 * x.norm().item(), 1e-12):
        raise ValueError(
            f"x0 must lie in the set of the NormalCone at t = 0, but is {jump:.3g} away"
        )


def scales_from(problem: Problem, x0: Tensor, target: Tensor | None, dtype: torch.dtype) -> Scales:
    """The scales of the whole horizon, as far as they can be told from the start."""
    horizon = problem.horizon
    check_start(problem, x0.to(dtype))
    t = torch.full((1, 1), 1e-9 * horizon, dtype=dtype)
    with torch.enable_grad():
        x = x0.to(dtype)[None].clone().requires_grad_()
        velocity = slowest_velocity(problem, t, x, horizon, measure_slopes(problem, t, x))
        jacobian = jacobian_of(velocity, x)[0].nan_to_num(0, 0, 0)
    time = 1 / max(1 / horizon, torch.linalg.eigvals(jacobian).abs().max().item())
    least = 0 * x0 if target is None else (target - x0) / horizon
    gamma = min(horizon, 4 * time) / _GAMMAS_PER_SPAN
    first = Scales(0.0, horizon, time, gamma, least.abs().tolist(), x0.tolist())
    probes = _Probes(first, dtype)
    with torch.no_grad(), contextlib.suppress(EvaluationError):
        probes.slopes = measure_slopes(problem, probes.t, probes.x)
        probes.euler(problem, time)
    return _with_speeds(problem, first, probes)


@torch.no_grad()
def scales_of_window(problem: Problem, scales: Scales, dtype: torch.dtype) -> Scales:
    """`scales`, with the slopes, speeds and stiffness that are met from its initial state."""
    speed, size = (torch.tensor(v, dtype=dtype) for v in (scales.speed, scales.size or [0.0]))
    capped = speed.minimum(_SIZES_PER_WINDOW * size / scales.length)
    scales = replace(scales, speed=torch.where(size > 0, capped, speed).tolist())
    probes = _Probes(scales, dtype)
    # A probe may stray where the solution does not; training reports what is real.
    with contextlib.suppress(EvaluationError):
        probes.follow(problem)
    scales = _with_speeds(problem, scales, probes)
    if probes.quickest * scales.length <= _STIFF:
        return replace(scales, stiff=False)
    # The quickest mode has died out, and no longer sets the pace of the motion.
    return replace(scales, stiff=True, gamma=max(scales.gamma, scales.length / _GAMMAS_PER_SPAN))


def drift_jacobians(problem: Problem, t: Tensor, x: Tensor, speed: Tensor) -> Tensor:
    """The residual's Jacobians in the state, (N, d, d), without switches and for any rate."""
    far = _FAR * speed * torch.arange(1, len(speed) + 1).sin()

    def residual(x: Tensor, t: Tensor) -> Tensor:
        return scaled_graph_residual(problem, far.to(x).expand_as(x), x, t, problem.horizon)

    return linearized(residual, [x], t)[1][0]


class _Probes:
    """Single steps of many lengths from a window's start. `speed` is the largest that they meet."""

    def __init__(self, scales: Scales, dtype: torch.dtype) -> None:
        self.scales, self.start = scales, torch.tensor(scales.initial, dtype=dtype)
        self.elapsed = scales.length * torch.linspace(0.03, 1, _PROBES, dtype=dtype)[:, None] ** 3
        self.t, self.x = scales.start + self.elapsed, self.start.expand(_PROBES, -1)
        self.speed, self.slopes = torch.zeros_like(self.start), scales.slopes
        self.quickest = 0.0  # the largest modulus of an eigenvalue

    def euler(self, problem: Problem, longest: float) -> Tensor:
        """Returns the last states at which the velocity was taken."""
        self.speed, ahead = torch.zeros_like(self.start), self.x
        for _ in range(min(problem.dim, _EULER_PASSES)):
            x = ahead
            velocity = slowest_velocity(problem, self.t, x, self.elapsed, self.slopes)
            self.speed = self.speed.maximum(velocity.abs().amax(0))
            ahead = self.start + self.elapsed.clamp(max=longest) * velocity
        return x

    def follow(self, problem: Problem) -> None:
        """Takes steps that stay near the solution, however stiff it is."""
        self.slopes = measure_slopes(problem, self.t, self.x)
        velocity = slowest_velocity(problem, self.t, self.x, self.elapsed, self.slopes)
        self.speed = velocity.abs().amax(0)
        jacobian = self._jacobian(problem, self.t[:1], self.x[:1])
        if self.quickest * self.scales.length > _STIFF:
            # Rosenbrock's step with a complex shift, which no real eigenvalue makes singular.
            matrix = torch.eye(problem.dim) + (0.5 + 0.5j) * self.elapsed[::4, None] * jacobian
            mean = torch.linalg.solve_ex(matrix, velocity[::4].to(matrix)).result.real
            self.speed = mean.nan_to_num(0, 0, 0).abs().amax(0)
            return
        longest = min(self.scales.time, self.scales.length)
        for _ in range(_SHORTENINGS):
            x = self.euler(problem, longest)
            self._jacobian(problem, self.t[-1:], x[-1:])
            if self.quickest * longest <= _RUNAWAY:
                return
            longest *= max(1e-2, (self.quickest * longest) ** -0.5)

    def _jacobian(self, problem: Problem, t: Tensor, x: Tensor) -> Tensor:
        speed = x.new_tensor(self.scales.speed) + self.speed + x[0].abs() / self.scales.length
        jacobian = drift_jacobians(problem, t, x, speed + (speed.max() or 1.0))
        self.quickest = torch.linalg.eigvals(jacobian).abs().max().item()
        return jacobian


def _with_speeds(problem: Problem, scales: Scales, probes: _Probes) -> Scales:
    speed = probes.speed.maximum(probes.speed.new_tensor(scales.speed))
    # A coordinate at rest borrows a scale from its own size or from the others.
    moves = (speed > _AT_REST * speed.max()) | (speed.new_tensor(scales.size or [0.0]) > 0)
    speed = torch.where(moves & (speed > 0), speed, probes.start.abs() / problem.horizon)
    speed = torch.where(speed > 0, speed, speed.max() if speed.any() else 1 / problem.horizon)
    return replace(scales, speed=speed.tolist(), slopes=probes.slopes)
