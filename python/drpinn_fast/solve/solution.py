"""A trained solution, to be evaluated, plotted and saved."""

import math
import os
import pkgutil
from dataclasses import replace
from typing import Any

import torch

from drpinn_fast.checks.choice import Choice
from drpinn_fast.checks.report import Diagnostics, Report, assess
from drpinn_fast.checks.status import Status
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.ops import modes
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.problems.context import plain_torch, solver_torch
from drpinn_fast.sets.interface import controlled, nearest_control
from drpinn_fast.sets.values import Values, like_given
from drpinn_fast.solve.recipe import Recipe, choices_of
from drpinn_fast.solve.selection import METHODS, select
from drpinn_fast.storage.archive import write_atomically
from drpinn_fast.storage.solutions import encode_solution, load_solution

_PLOTTER = "drpinn_fast.plots.figure:plot_solution"  # matplotlib loads only when it is used


class Solution:
    """What `solve` and `load` return. Call it with t for an ODE, or with t and x for a PDE.

    Args:
        problem: that it solves.
        pieces: the trained networks, which are private.
        report: a `Report`, which says whether it converged.
        history: the loss at each step.

    Examples:
        >>> import drpinn_fast as dr
        >>> solution = dr.solve(dr.DifferentialInclusion(lambda t, x: -dr.Sign(x), [1.0], 2.0))
        >>> round(solution(0.25).item(), 3), round(solution.velocity(0.25).item(), 2)
        (0.75, -1.0)
    """

    def __init__(
        self, problem: Problem, pieces: Pieces, report: Report, history: list[float]
    ) -> None:
        self.problem, self.report, self.history = problem, report, history
        self._pieces = pieces
        for trial in pieces.trials:
            trial.network.requires_grad_(False).eval()

    @plain_torch()
    def __call__(self, t: Values, x: Values | None = None) -> Any:
        """The state at any times and places.

        Args:
            t: a number, a list, (N,) or (N, 1).
            x: for a PDE, (N, n). One t, or one x of shape (n,), serves all rows. Default: None.

        Returns:
            (N, d), or u as (N, m); differentiable in t and x, in the caller's dtype.
        """
        points = self._pieces.problem.points_from(t, x)
        return like_given(self._pieces(points.to("cpu", self._pieces.dtype)).to(points), t, x)

    @plain_torch()
    def velocity(self, t: Values, x: Values | None = None) -> Any:
        """The state's derivative in time.

        Args:
            t: a number, a list, (N,) or (N, 1).
            x: for a PDE, (N, n). Default: None.

        Returns:
            As a call does.
        """
        points = self._pieces.problem.points_from(t, x)
        inputs = points.to("cpu", self._pieces.dtype)
        if self.problem.rate_is_velocity and not inputs.requires_grad and not modes.transformed():
            return like_given(self._pieces.state_and_rate(inputs)[1].to(points), t, x)
        forward = torch.zeros_like(inputs)
        forward[:, 0] = 1
        return like_given(torch.func.jvp(self._pieces, (inputs,), (forward,))[1].to(points), t, x)

    @property
    def horizon(self) -> float:
        """The last time, which the solver found if it was an `Unknown`."""
        return self._pieces.problem.horizon

    @property
    def cost(self) -> float | None:
        """The value of the problem's `Cost`, or None without one."""
        return self.report.cost

    @property
    def unknowns(self) -> dict[str, float]:
        """The fitted numbers, by name."""
        return dict(self.report.unknowns or {})

    @plain_torch()
    @torch.no_grad()
    def control(self, t: Values) -> Any:
        """The member of U that the velocity uses, where `rhs` is f + U or f + B @ U.

        Args:
            t: a number, a list, (N,) or (N, 1).

        Returns:
            (N, m). With several such sets, as in a `Product`, their members stand side by side.
        """
        problem, pieces = self._pieces.problem, self._pieces
        if isinstance(problem, SpatialProblem):
            raise TypeError("only the solution of an ordinary inclusion has a control")
        points = problem.points_from(t, None)
        times = points.to("cpu", pieces.dtype)
        state = pieces(times)
        if not (parts := controlled(problem.admissible(times, state), state, None)[2]):
            raise ValueError("the right-hand side leaves no choice, so there is no control")
        control = pieces.by_window(times, lambda trial, own: trial.control(own))
        return like_given(nearest_control(parts, control).to(points), t)

    @solver_torch()
    def check(self, recipe: Recipe | None = None) -> Report:
        """Checks the solution again. That also gives an error estimate to one that was saved
        without.

        Args:
            recipe: whose `tolerance` and `error_limit` count; by default the problem's.

        Returns:
            A new `Report`.
        """
        recipe = replace(recipe or Recipe(), dtype=self._pieces.dtype)
        _, criteria = select(self.problem, choices_of(recipe))
        old = self.report
        diagnostics = Diagnostics(steps=old.steps, seconds=old.seconds)
        if old.horizon is not None:
            gap = math.inf if old.status is Status.NOT_OPTIMAL else 0.0
            choice = Choice(
                self.unknowns, old.horizon, old.cost, old.misfit, old.standard_errors, gap
            )
            diagnostics = diagnostics._replace(choice=choice)
        return assess(criteria, self._pieces, diagnostics)[0]

    @plain_torch()
    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draws the solution and its training.

        Args:
            path: a file to save the picture to; by default none.

        Returns:
            A matplotlib figure.
        """
        return pkgutil.resolve_name(_PLOTTER)(self, path)

    @plain_torch()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file, atomically; `dr.load` reads it.

        Args:
            path: of the file.
        """
        content = encode_solution(self.problem, self._pieces, self.report, self.history)
        write_atomically(path, content)

    def __repr__(self) -> str:
        return f"<Solution, {self.report.reason}>"


@solver_torch()
def load(path: str | os.PathLike[str], problem: Problem, recipe: Recipe | None = None) -> Solution:
    """Reads what `Solution.save` wrote. It runs no code from the file.

    Args:
        path: of the file.
        problem: the one that was solved.
        recipe: needed only to pass a network or an ansatz of your own again. Default: None.

    Returns:
        The `Solution`, with its report and history.

    Examples:
        >>> import drpinn_fast as dr
        >>> decay = dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0)
        >>> dr.solve(decay).save("decay.safetensors")
        >>> round(dr.load("decay.safetensors", decay)(1.0).item(), 3)
        0.368
    """
    own, kinds = recipe or Recipe(), [method.trial for method in METHODS]
    return Solution(problem, *load_solution(path, problem, kinds, own.network, own.ansatz))
