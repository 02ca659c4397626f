"""`time_step` gives the classical solution of any problem that has no target."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.problems.calling import positive_number, whole_number
from drpinn_fast.problems.context import plain_torch, solver_torch
from drpinn_fast.reference.refining import SOLVERS, Reference, references
from drpinn_fast.sets.values import Values, like_given

_TOLERANCES = (1e-5, 5e-4, 1e-3, 3e-3)  # by the number of dimensions of space
_MOST_VALUES = 10**8  # returned, which is 800 MB


class Trajectory(NamedTuple):
    times: Tensor  # (N, 1)
    states: Tensor  # (N, d)


class Field:
    """Call it with t and x, like a solution. `error` estimates its own, in the report's measure."""

    def __init__(self, problem: Problem, reference: Reference) -> None:
        self.problem, self.error, self._state = problem, reference.uncertainty, reference.state

    @plain_torch()
    def __call__(self, t: Values, x: Values | None = None) -> Any:
        points = self.problem.points_from(t, x)
        return like_given(self._state(points.to("cpu", torch.float64)).to(points), t, x)

    def __repr__(self) -> str:
        return f"<Field, with an estimated error of {self.error:.1e}>"


@solver_torch()
def time_step(problem: Problem, steps: int = 2000, *, tolerance: float | None = None) -> Any:
    """Solves a problem by implicit, adaptive steps; where there is a choice, with the slowest rate.

    Args:
        problem: an ordinary inclusion without a target, or a parabolic one.
        steps: an ordinary inclusion's states are returned at `steps + 1` equispaced times. The
            solver chooses its own steps. Default: 2000.
        tolerance: of the error, in the report's measure. The default is 1e-5 for an ODE, and 5e-4,
            1e-3 and 3e-3 for a PDE in one, two and three dimensions. It warns if it misses that.

    Returns:
        For an ODE, `times` (steps + 1, 1) and `states` (steps + 1, d). For a PDE, a field that is
        called with t and x.

    Examples:
        >>> import drpinn_fast as dr
        >>> times, states = dr.time_step(dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0))
        >>> round(states[-1].item(), 5)
        0.36788
    """
    if not isinstance(problem, Problem) or problem.has_final_value:
        raise ValueError(
            "time_step needs a ParabolicInclusion, or a DifferentialInclusion without a target"
        )
    if problem.is_optimization:
        raise ValueError("time_step takes no problem that leaves something to be chosen or fitted")
    if problem.classical_solver not in SOLVERS:
        raise ValueError(f"time_step takes at most three dimensions, got {problem.inputs - 1}")
    count = whole_number(steps, "steps", 1) + 1
    if count * problem.dim > _MOST_VALUES:
        raise ValueError(
            f"steps={steps} would return {count * problem.dim:.1e} values, over the limit of "
            f"{_MOST_VALUES:.0e}; ask for fewer, which costs no accuracy"
        )
    problem.check_size()
    dtype = _dtype_of(problem)
    if tolerance is None:
        tolerance = max(_TOLERANCES[problem.inputs - 1], 1e3 * torch.finfo(dtype).eps)
    with torch.no_grad():
        for reference in references(problem, dtype, positive_number(tolerance, "tolerance")):
            if reference.uncertainty <= tolerance:
                break
        else:
            warnings.warn(
                f"time_step's finest solution may be off by {reference.uncertainty:.1e}, over the "
                f"tolerance {tolerance:.0e}; the problem amplifies errors or has fine features",
                stacklevel=3,
            )
        if isinstance(problem, SpatialProblem):
            return Field(problem, reference)
        times = torch.linspace(0, problem.horizon, count, dtype=torch.float64)[:, None]
        return Trajectory(times, torch.cat([reference.state(t) for t in times.split(4096)]))


def _dtype_of(problem: Problem) -> torch.dtype:
    """Returns float64, unless the problem's functions were written for float32 alone."""
    try:
        problem.specimen_set(torch.float64)
    except TypeError as error:
        if "float32 against float64" not in str(error):
            raise
        return torch.float32
    return torch.float64
