"""Parabolic inclusions in up to three dimensions, by the default recipe. It takes ten minutes."""

import os
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import drpinn_fast as dr
from bench.results import duration, heading, row, verdict
from bench.timing import check, on_each_core
from known.parabolic import CASES

_MOST_SECONDS = 120


def _row(name: str) -> list[str]:
    """Splines draw no random number, so one seed stands for all."""
    case, began = CASES[name](), time.perf_counter()
    solution = dr.solve(case.problem, progress=False)
    seconds, report = time.perf_counter() - began, solution.report
    error = case.error_of(solution, 1e-3 if case.problem.inputs == 2 else 3e-3)
    if case.value:
        t, x, u = case.value
        check(abs(solution(t, [x]).item() - u) < 1e-2 * u, name)
    holds = report.converged and error <= case.target and seconds <= _MOST_SECONDS
    figures = f"{error:.1e}", f"{report.error:.1e}", str(report.windows), duration(report.seconds)
    return [name, *figures, duration(seconds), f"{case.target:.0e} {verdict(holds)}"]


def _by_deepxde(steps: int = 10_000) -> Callable[[Tensor, Tensor], Tensor]:
    """Allen–Cahn with exact side conditions, Adam, and then L-BFGS."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    def residual(x: Tensor, u: Tensor) -> Tensor:
        return dde.grad.jacobian(u, x, j=1) - 1e-3 * dde.grad.hessian(u, x) - 5 * (u - u**3)

    def exact_at_the_sides(p: Tensor, n: Tensor) -> Tensor:
        return p[:, :1] ** 2 * (np.pi * p[:, :1]).cos() + p[:, 1:] * (1 - p[:, :1] ** 2) * n

    dde.config.set_random_seed(0)
    space = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    network = dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal")
    network.apply_output_transform(exact_at_the_sides)
    model = dde.Model(dde.data.TimePDE(space, residual, [], num_domain=4000), network)
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(steps, verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=steps // 4)
    model.compile("L-BFGS", verbose=0)
    model.train(verbose=0)
    return lambda t, x: torch.from_numpy(model.predict(torch.cat([x, t], 1).float().numpy()))


def _job(name: str) -> list[str]:
    if name in CASES:
        return _row(name)
    began = time.perf_counter()
    solution, seconds = _by_deepxde(), duration(time.perf_counter() - began)
    return [name, f"{CASES['Allen–Cahn']().error_of(solution, 1e-3):.1e}", "", "", seconds, "", ""]


def main() -> None:
    heading("Parabolic", "problem", "error", "estimate", "windows", "training", "in all", "target")
    for cells in on_each_core(_job, ["Allen–Cahn, by DeepXDE", *CASES]):
        row(cells)
