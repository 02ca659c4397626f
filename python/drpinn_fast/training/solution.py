"""A trained solution, to be evaluated, plotted and saved."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.checks.report import Report
from drpinn_fast.models.trial import Pieces
from drpinn_fast.problems import DifferentialInclusion, ParabolicInclusion, Problem
from drpinn_fast.sets.values import Values, as_points
from drpinn_fast.storage import solutions as saving
from drpinn_fast.training.recipe import Recipe

# Points may lie this far outside, relatively, as rounding and finite differences put them.
_SLACK = 1e-3


class Solution:
    """Call it with t for an ODE, or with t and x for a PDE. `history` is the loss at each step."""

    def __init__(
        self, problem: Problem, pieces: Pieces, report: Report, history: list[float]
    ) -> None:
        self.problem, self.report, self.history = problem, report, history
        self._pieces = pieces
        for trial in pieces.trials:
            trial.network.requires_grad_(False).eval()

    def __call__(self, t: Values, x: Values | None = None) -> Any:
        """The state, (N, d), or u, (N, 1); differentiable in t and x, in the caller's dtype.

        t is a number, a list, (N,) or (N, 1). x is (N, n), and one t or one x serves all rows.
        """
        points = self._points(t, x)
        return _like_given(self._pieces(points.to("cpu", self._pieces.dtype)).to(points), t, x)

    def velocity(self, t: Values, x: Values | None = None) -> Any:
        """The derivative in time of what a call returns."""
        points = self._points(t, x)
        inputs = points.to("cpu", self._pieces.dtype)
        if isinstance(self.problem, DifferentialInclusion) and not inputs.requires_grad:
            return _like_given(self._pieces.state_and_rate(inputs)[1].to(points), t, x)
        forward = torch.zeros_like(inputs)
        forward[:, 0] = 1
        return _like_given(torch.func.jvp(self._pieces, (inputs,), (forward,))[1].to(points), t, x)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the solution and its training, saved to `path` if one is given."""
        from drpinn_fast.plots import plot_solution  # matplotlib loads only when it is used

        return plot_solution(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file, atomically; `dr.load` reads it."""
        saving.save_solution(path, self.problem, self._pieces, self.report, self.history)

    def __repr__(self) -> str:
        return f"<Solution, {self.report.reason}>"

    def _points(self, t: Values, x: Values | None) -> Tensor:
        times, problem = as_points(t, "t"), self.problem
        if times.ndim > 2 or (times.ndim == 2 and times.shape[1] != 1):
            raise ValueError(f"t must be a number, (N,) or (N, 1), got shape {tuple(times.shape)}")
        times = times.reshape(-1, 1)
        _check_inside(
            (2 * times / problem.horizon - 1).abs(),
            times,
            f"t must lie in [0, {problem.horizon:g}]",
        )
        if not isinstance(problem, ParabolicInclusion):
            if x is not None:
                raise TypeError("the solution of an ordinary inclusion takes t alone")
            return times
        if x is None:
            raise TypeError("the solution of a parabolic inclusion takes t and x")
        places, dim = as_points(x, "x"), problem.inputs - 1
        if places.ndim not in (1, 2) or places.shape[-1] != dim:
            raise ValueError(f"x must have shape (N, {dim}), got {tuple(places.shape)}")
        places = places.reshape(-1, dim)
        if len(times) != len(places) and 1 not in (len(times), len(places)):
            raise ValueError(f"t and x must have as many rows, got {len(times)} and {len(places)}")
        _check_inside(problem.region.level(places.detach()), places, "x must lie in the domain")
        typed = [
            v for v, given in ((times, t), (places, x)) if isinstance(given, Tensor | np.ndarray)
        ]
        like = max(typed, key=lambda v: v.element_size(), default=times)
        count = len(places) if len(times) == 1 else len(times)
        return torch.cat([v.to(like).expand(count, -1) for v in (times, places)], 1)


def _check_inside(level: Tensor, values: Tensor, rule: str) -> None:
    inside = level[:, 0] <= 1 + _SLACK
    if not inside.all():
        row = int(inside.int().argmin())
        raise ValueError(f"{rule}, but row {row} is {values[row].tolist()}")


def _like_given(answer: Tensor, *given: Any) -> Any:
    is_numpy = any(isinstance(v, np.ndarray) for v in given)
    if is_numpy and not any(isinstance(v, Tensor) for v in given):
        return answer.detach().numpy()
    return answer


def load(path: str | os.PathLike[str], problem: Problem, recipe: Recipe | None = None) -> Solution:
    """Reads what `Solution.save` wrote for this problem. It runs no code from the file.

    So a network or an ansatz of your own has to be passed again, in `recipe`.
    """
    return Solution(problem, *saving.load_solution(path, problem, recipe or Recipe()))
