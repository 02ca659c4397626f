"""The classical Runge–Kutta method for x' = drift(t, x) + control, and its discrete adjoint.

The steps are equal and have no error control. Newton's method solves for all of them at once, so
the drift is called a few times on a batch and not four times a step.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.numerics.banded import recurrence
from drpinn_fast.numerics.newton import Iterate, Newton
from drpinn_fast.problems.calling import call, finite_rows

Drift = Callable[[Tensor, Tensor], Tensor]

_NEWTON = Newton(tolerance=4e-15, most_steps=16, contraction=1 / 30)


class RungeKutta:
    """A control is (2 steps + 1, d): its values at the grid's times and halfway between them."""

    def __init__(self, drift: Drift, x0: Tensor, horizon: float, steps: int) -> None:
        self.drift, self.width = drift, horizon / steps
        self.times = torch.linspace(0, horizon, steps + 1, dtype=torch.float64)[:, None]
        self.states = x0.repeat(steps + 1, 1)  # the last answer, from which the next search starts
        self._is_warm = False

    def _slope(self, t: Tensor, x: Tensor) -> Tensor:
        value = call(self.drift, "drift", t, x)
        if not isinstance(value, Tensor) or value.shape != x.shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"drift must return a tensor like x, {tuple(x.shape)}, got {got}")
        return value

    def _step(self, t: Tensor, x: Tensor, stages: Tensor) -> Tensor:
        h, (first, middle, last) = self.width, stages
        k1 = self._slope(t, x) + first
        k2 = self._slope(t + h / 2, x.add(k1, alpha=h / 2)) + middle
        k3 = self._slope(t + h / 2, x.add(k2, alpha=h / 2)) + middle
        k4 = self._slope(t + h, x.add(k3, alpha=h)) + last
        return x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)

    @torch.no_grad()
    def solve(self, control: Tensor) -> Tensor:
        """Returns the states, (steps + 1, d). Call `pull_back` before the next `solve`."""
        stages = torch.stack([control[:-1:2], control[1::2], control[2::2]])
        if not (self._is_warm and self._correct(stages)):
            for i, t in enumerate(self.times[:-1].split(1)):
                x = self.states[i : i + 1]
                self.states[i + 1] = finite_rows(self._step(t, x, stages[:, i]), "drift", t=t, x=x)
        self._linearize(stages, self.states)
        self._is_warm = True
        return self.states.clone()

    def _correct(self, stages: Tensor) -> bool:
        """Takes chord steps from the last states, and tells whether they converged."""

        def evaluate(states: Tensor) -> Iterate:
            defects = (states[1:] - self._step(self.times[:-1], states[:-1], stages)).numpy()
            return Iterate(states, abs(defects).max() / (abs(states.numpy()).max() or 1.0), defects)

        def step_for(defects: np.ndarray) -> Tensor:
            changes = self._system.solve(torch.from_numpy(defects.reshape(-1, 1))).numpy()
            return torch.from_numpy(np.vstack([0 * defects[0], changes.reshape(defects.shape)]))

        start, renew = evaluate(self.states), functools.partial(self._linearize, stages)
        self.states, error, _ = _NEWTON.solve(start, evaluate, step_for, renew=renew)
        return error <= _NEWTON.tolerance

    def _linearize(self, stages: Tensor, states: Tensor) -> None:
        steps, dim = states[1:].shape
        with torch.enable_grad():  # a copy of the batch for each row of the Jacobians
            x = states[:-1].repeat(dim, 1).requires_grad_()
            controls = stages.repeat(1, dim, 1).requires_grad_()
            ahead = self._step(self.times[:-1].repeat(dim, 1), x, controls)
            rows = torch.eye(dim, dtype=x.dtype).repeat_interleave(steps, 0)
            by_state, by_control = torch.autograd.grad(ahead, (x, controls), rows)
        self._by_control = by_control.view(3, dim, steps, dim)
        self._system = recurrence(by_state.view(dim, steps, dim).transpose(0, 1))

    def pull_back(self, final: Tensor) -> Tensor:
        """Turns a gradient in the last state into the gradient in the control."""
        sources = torch.zeros_like(self.states[1:])
        sources[-1] = final
        adjoints = self._system.solve(sources.view(-1, 1), transposed=True).view_as(sources)
        first, middle, last = (self._by_control * adjoints.T[..., None]).sum(1)
        gradient = first.new_zeros(2 * len(first) + 1, first.shape[1])
        gradient[:-1:2], gradient[1::2] = first, middle
        gradient[2::2] += last
        states = self.states.repeat_interleave(2, 0)
        return finite_rows(gradient, "the drift's derivative", x=states)
