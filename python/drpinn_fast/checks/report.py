"""The verdict on a trained solution."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from drpinn_fast.checks.choice import Choice, objections
from drpinn_fast.checks.estimate import Estimate, estimate_error
from drpinn_fast.checks.residual import Residuals, condition_misses, norm_for
from drpinn_fast.checks.status import Status
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.selection import SteppingError
from drpinn_fast.residuals.measures import Residual


@dataclass(frozen=True)
class Report:
    """What the checks found, as `solution.report`. Printing it gives a summary.

    Args:
        converged: whether `status` is `CONVERGED`.
        reason: the figures, the likely cause of a failure, and what to try.
        residual: "distance" or "graph"; the three distances are its norms.
        mean_distance: over points that the training did not use.
        max_distance: over the same.
        mean_squared_distance: over the same.
        condition_error: the largest miss of an initial, final or boundary value.
        gap: the farthest from an admissible trajectory; for initial-value ODEs only.
        truncation: the largest part of u0 that the splines, or the heat lift, miss.
        steps: that were taken.
        windows: of time, each with a network.
        seconds: that it took.
        status: a `Status`; by default `UNCHECKED`.
        error: the state's estimated error, or None if that cannot be done. For an ODE it is the
            largest over time and coordinates, each against that coordinate's size. For a PDE it is
            the largest root mean square in space, against the largest such size of the state.
            Default: None.
        interval: beyond three dimensions `error` is simulated, and this holds it with a confidence
            of about 99%. Default: None.
        horizon: the last time, where something was chosen or fitted. Default: None.
        cost: the value of the problem's `Cost`. Default: None.
        unknowns: the fitted numbers, by name. Default: None.
        standard_errors: of those; infinite where the data leave one open. Default: None.
        misfit: the root mean square miss of the observations. Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> report = dr.solve(dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0)).report
        >>> report.converged and report.error < 1e-3
        True
    """

    converged: bool
    reason: str
    residual: str
    mean_distance: float
    max_distance: float
    mean_squared_distance: float
    condition_error: float
    gap: float | None
    truncation: float | None
    steps: int
    windows: int
    seconds: float
    status: Status = Status.UNCHECKED
    error: float | None = None
    interval: tuple[float, float] | None = None
    horizon: float | None = None
    cost: float | None = None
    unknowns: dict[str, float] | None = None
    standard_errors: dict[str, float] | None = None
    misfit: float | None = None

    def __str__(self) -> str:
        error = "" if self.error is None else f"estimated error {self.error:.1e}; "
        if self.interval:
            error = f"{error[:-2]} ({self.interval[0]:.1e} to {self.interval[1]:.1e}); "
        return (
            f"{self.reason}\n{error}{self.residual} residual: mean {self.mean_distance:.1e}, "
            f"max {self.max_distance:.1e}; {self.steps} steps in {self.seconds:.1f} s"
            + self._found()
        )

    def _found(self) -> str:
        errors = self.standard_errors or {}
        parts = [
            f"{name} = {value:.6g}" + (f" ± {errors[name]:.2g}" if name in errors else "")
            for name, value in (self.unknowns or {}).items()
        ]
        if self.cost is not None:
            parts.append(f"cost {self.cost:.8g} with the horizon {self.horizon:.6g}")
        if self.misfit is not None:
            parts.append(f"misfit {self.misfit:.2e}")
        return "\n" * bool(parts) + "; ".join(parts)


@dataclass(frozen=True, kw_only=True)
class Criteria:
    residual: Residual
    tolerance: float  # of the residual and the side conditions
    error_limit: float


class Diagnostics(NamedTuple):
    """What training says of itself."""

    trouble: str = ""
    status: Status | None = None  # if it never reached the horizon
    untried: tuple[str, ...] = ()  # remedies for an error that the residual does not show
    steps: int = 0
    seconds: float = 0.0
    choice: Choice | None = None


UNFINISHED = Diagnostics("the steps ran out", Status.NOT_OPTIMAL, ("more steps",))  # for a search


def assess(
    criteria: Criteria, pieces: Pieces, diagnostics: Diagnostics
) -> tuple[Report, Estimate | None]:
    problem, choice, norm = pieces.problem, diagnostics.choice, norm_for(pieces.problem)
    try:
        residuals = norm.residuals(pieces, criteria.residual)
    except EvaluationError:
        if not diagnostics.trouble:
            raise
        residuals = Residuals(torch.tensor([math.inf]), math.inf, "", 1.0)  # never trained there
    misses, estimate, obstacle = condition_misses(pieces), None, ""
    try:
        estimate = estimate_error(pieces.trials[0].followed(), pieces, criteria.error_limit)
    except (SteppingError, EvaluationError) as error:
        obstacle = f"the error is unknown, as {error}"
    failed = _objections(problem, criteria, residuals, max(map(norm.of, misses)), estimate)
    reason = "converged: the dense checks hold"
    if choice is not None:
        failed = objections(pieces, choice, estimate, criteria.error_limit) | failed
        is_least = choice.cost is not None or choice.misfit is not None
        reason += ", and the optimum is a local one" * is_least
        if diagnostics.status:
            failed[diagnostics.status] = ""
    status, findings = next(iter(failed), Status.CONVERGED), list(failed.values())
    if status is not Status.CONVERGED:
        status = diagnostics.status or status
        findings = [diagnostics.trouble, *findings, obstacle]
        advice = status.advice(*diagnostics.untried * (status is Status.INACCURATE))
        reason = f"not converged: {'; '.join(filter(None, findings))}. {advice}"
    report = Report(
        converged=status is Status.CONVERGED,
        reason=reason,
        residual=criteria.residual.name,
        mean_distance=residuals.distances.mean().item(),
        max_distance=residuals.distances.max().item(),
        mean_squared_distance=residuals.distances.square().mean().item(),
        condition_error=torch.cat(misses).abs().max().item(),
        gap=estimate.gap if estimate and norm.bounds_gap and not problem.has_final_value else None,
        truncation=pieces.trials[0].truncation,
        steps=diagnostics.steps,
        windows=len(pieces.trials),
        seconds=diagnostics.seconds,
        status=status,
        error=estimate.error if estimate else None,
        interval=estimate.interval if estimate else None,
    )
    if choice is not None:
        found = {k: v for k, v in choice._asdict().items() if k != "optimality_gap"}
        report = replace(report, **found)
    return report, estimate


def _objections(
    problem: Problem,
    criteria: Criteria,
    residuals: Residuals,
    miss: float,
    estimate: Estimate | None,
) -> dict[Status, str]:
    """The checks that fail, each with its figures."""
    failed: dict[Status, str] = {}
    if not residuals.relative <= criteria.tolerance:
        failed[Status.OUT_OF_REACH if problem.has_final_value else Status.LARGE_RESIDUAL] = (
            f"the relative residual is {residuals.relative:.1e}{residuals.where}, over the "
            f"tolerance {criteria.tolerance:.0e}"
        )
    if not miss <= criteria.tolerance * residuals.size:
        failed[Status.CONDITION_MISSED] = f"a side condition is missed by {miss:.1e}"
    if estimate is None:
        failed[Status.UNCHECKED] = ""
    elif not estimate.error <= criteria.error_limit:
        failed[Status.INACCURATE] = (
            f"the estimated error is {estimate.error:.1e} at t = {estimate.time:.4g}, over the "
            f"limit {criteria.error_limit:.0e}"
        )
    return failed
