"""Known optima beside CasADi with IPOPT, and fits. Set EMPS to the path of EMPS.mat to fit that."""

import math
import os
import time

import numpy as np
import torch
from scipy.io import loadmat

import drpinn_fast as dr
from bench.control_peers import WRITTEN, by_ipopt
from bench.results import duration, heading, row, verdict
from bench.timing import on_each_core
from known import control as cases

_SEEDS = range(3)


def _timed(
    problem: dr.DifferentialInclusion | dr.ParabolicInclusion, seed: int = 0
) -> tuple[dr.Solution, float]:
    began = time.perf_counter()
    return dr.solve(problem, seed=seed, progress=False), time.perf_counter() - began


def _optimum(index: int) -> list[str]:
    build = cases.OPTIMA[index]
    problem, known, most = build()

    def error(cost: float | None) -> float:
        return 0.0 if known is None else abs((cost or math.inf) / known - 1)

    solutions, seconds = zip(*(_timed(problem, seed) for seed in _SEEDS), strict=True)
    worst, began = max(error(solution.cost) for solution in solutions), time.perf_counter()
    cost, spent = by_ipopt(WRITTEN[build.__name__]), time.perf_counter() - began
    holds = all(s.report.converged for s in solutions) and worst <= 2e-4 and max(seconds) <= most
    distance = max(solution.report.max_distance for solution in solutions)
    ours = (
        f"{worst:.0e}",
        f"{distance:.0e}",
        f"{duration(min(seconds))} to {duration(max(seconds))}",
    )
    return [
        build.__name__,
        *ours,
        verdict(holds),
        "fails" if cost is None else f"{error(cost):.0e}",
        duration(spent),
    ]


def _simulated(
    times: np.ndarray, forces: np.ndarray, start: float, found: dict[str, float]
) -> np.ndarray:
    """The drive's position, by ten implicit steps between two samples."""
    mass, viscous, coulomb, offset = found.values()
    step, q, v = times[-1] / (len(times) - 1) / 10, [start], 0.0
    for force in np.interp(np.arange(0.5, 10 * (len(times) - 1)) * step, times, forces).tolist():
        momentum = mass * v + step * (force - offset)
        v = math.copysign(max(abs(momentum) - step * coulomb, 0), momentum) / (
            mass + step * viscous
        )
        q.append(q[-1] + step * v)
    return np.array(q[::10])


def _fit(job: int | str) -> list[str]:
    if isinstance(job, int):
        solution, seconds = _timed(cases.relay_fit(job))
        error = abs(solution.unknowns["strength"] / 0.6 - 1)
        name, figure, holds = f"the relay's strength, noise {job}", f"{error:.2%}", error <= 0.02
    else:
        data = loadmat(job)
        series = data["t"][:, 0], data["qm"][:, 0], data["gtau"].item() * data["vir"][:, 0]
        solution, seconds = _timed(cases.drive(*map(torch.from_numpy, series)))
        error = np.sqrt(
            np.mean((_simulated(*series[::2], series[1][0], solution.unknowns) - series[1]) ** 2)
        )
        name, figure, holds = (
            "the EMPS drive",
            f"{1e3 * error:.2f} mm",
            error <= 3e-3 and seconds <= 300,
        )
    found = str(solution.report).splitlines()[-1]
    return [name, figure, duration(seconds), solution.report.status, verdict(holds), found]


def main() -> None:
    columns = (
        "worst error of the cost",
        "dense distance",
        "time",
        "target",
        "IPOPT's error",
        "its time",
    )
    heading("Control, three seeds", "problem", *columns)
    for cells in on_each_core(_optimum, range(len(cases.OPTIMA))):
        row(cells)
    heading("Fits", "problem", "error", "time", "status", "target", "found")
    for cells in on_each_core(_fit, [*filter(None, [os.environ.get("EMPS")]), *_SEEDS]):
        row(cells)
