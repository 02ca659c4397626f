"""Whole solves by the default recipe, over several seeds. This part takes about 15 minutes."""

import math
import resource
import statistics
import time

import torch

import drpinn_fast as dr
from bench.epochs import plain_epoch
from bench.results import duration, heading, row, verdict
from bench.timing import check, race

_STEP = 2.5e-3 + 1e-9  # between evaluation times


def _timed(
    problem: dr.DifferentialInclusion | dr.ParabolicInclusion, seed: int
) -> tuple[dr.Solution, float]:
    began = time.perf_counter()
    return dr.solve(problem, seed=seed, progress=False), time.perf_counter() - began


def _ordinary() -> None:
    heading(
        "Ordinary inclusions, ten seeds",
        "problem",
        "worst dense distance",
        "median",
        "slowest",
        "1e-8",
    )
    for build in (dr.examples.linear_control, dr.examples.rotating_ellipse):
        solutions, seconds = zip(*(_timed(build(), seed) for seed in range(10)), strict=True)
        worst = max(solution.report.max_distance for solution in solutions)
        times = map(duration, (statistics.median(seconds), max(seconds)))
        row([build.__name__, f"{worst:.1e}", *times, verdict(worst < 1e-8)])


def _hard() -> None:
    eye = torch.eye(10, dtype=torch.float64)
    springs = 2 * eye - eye.diag()[1:].diag(1) - eye.diag()[1:].diag(-1)

    def robertson(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        a, b, c = x.split(1, 1)
        p, q = 0.04 * a - 1e4 * b * c, 3e7 * b * b
        return torch.cat([-p, p - q, q], 1)

    def masses(t: torch.Tensor, x: torch.Tensor) -> dr.ConvexSet:
        return dr.Product(x[:, 10:], -x[:, :10] @ springs - 0.3 * dr.Sign(x[:, 10:]))

    apart = [2 * math.sin(1.7 * i) for i in range(10)] + [0] * 10
    heading("Harder ones", "problem", "time", "of which the check", "peak memory so far")
    for name, data, first in (
        ("Robertson's kinetics", (robertson, [1, 0, 0], 40), 0.715827),
        ("ten masses with friction", (masses, apart, 6), 0.96300),
        ("300 states", (lambda t, x: -x, [1] * 300, 1), math.exp(-1)),
    ):
        solution, seconds = _timed(dr.DifferentialInclusion(*data), 0)
        check(solution.report.converged and abs(solution(data[2])[0, 0] - first) < 1e-4, name)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        checking = duration(seconds - solution.report.seconds)
        row([name, duration(seconds), checking, f"{memory:.1f} GB"])


def _relay(strength: float, band: float) -> None:
    errors, lags, seconds, ratios = [], [], [], []
    for seed in range(5 if band else 1):  # splines draw no random number
        published = 40_000 * race({0: plain_epoch()}, 5)[0]
        solution, spent = _timed(dr.examples.relay(strength, band), seed)
        checks = dr.validate_relay(solution, strength, band)
        errors.append(checks.mean_squared_distance if band else checks.relative_error)
        lags.append(
            abs((checks.persistent_entry or 1) - (0.1275 if band else checks.reference_entry))
        )
        seconds.append(spent)
        ratios.append(published / spent)
    holds = max(errors) <= (2.7e-4 if band else 5e-4) and max(lags) <= _STEP and min(ratios) >= 50
    figures = (
        f"{min(errors):.1e} to {max(errors):.1e}",
        f"{max(lags):.4f}",
        duration(statistics.median(seconds)),
    )
    row([strength, band, *figures, f"{min(ratios):.0f}× to {max(ratios):.0f}×", verdict(holds)])


def main() -> None:
    _ordinary()
    _hard()
    error = "relative L² error, or for a band the mean squared distance"
    heading(
        "The relay",
        "λ",
        "ε",
        error,
        "worst entry lag",
        "median",
        "faster than published",
        "targets",
    )
    for strength, band in ((0.4, 0.0), (0.6, 0.0), (0.8, 0.0), (0.6, 0.05)):
        _relay(strength, band)
