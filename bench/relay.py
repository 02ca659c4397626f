"""A step of `relay_flow` before extinction, beside three NumPy and SciPy solvers."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
import torch

import drpinn_fast as dr
from bench.results import duration, heading, measured, ratio, row, verdict
from bench.timing import check, one_core, race

STRENGTH, DT = 0.6, 1e-4
Solve = Callable[[np.ndarray], np.ndarray]


def _diffusion_solves(n: int) -> dict[str, Solve]:
    angles, workers = np.arange(1, n + 1) * np.pi / (n + 1), torch.get_num_threads()
    values = (2 * (n + 1) * np.sin(angles / 2)) ** 2
    damping = 1 / (1 + DT * (values[:, None] + values))
    dst = functools.partial(scipy.fft.dstn, type=1, norm="ortho", workers=workers if n > 100 else 1)
    solves = {"DST": lambda u: dst(np.multiply(v := dst(u), damping, out=v), overwrite_x=True)}
    if n > 500:  # the other two are many times slower from here on
        return solves
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles))
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    matrix = (scipy.sparse.eye(n * n) + DT * scipy.sparse.kronsum(second, second)).tocsc()
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return solves | {
        "dense sines": lambda u: sines @ (sines @ u @ sines * damping) @ sines,
        "sparse LU": lambda u: factors.solve(u.ravel()).reshape(n, n),
    }


def _march(solve: Solve, u: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        u = solve(u)
        u -= u.clip(-STRENGTH * DT, STRENGTH * DT)
    return u


def _contest(n: int, steps: int) -> tuple[float, dict[str, float]]:
    """Our seconds a step, and the peers'."""
    x = np.arange(1, n + 1) / (n + 1)
    u0 = np.outer(4 * x * (1 - x), 4 * x * (1 - x))
    runs = {k: functools.partial(_march, f, u0, steps) for k, f in _diffusion_solves(n).items()}
    ours = functools.partial(dr.relay_flow, u0, STRENGTH, DT, steps, every=steps)
    last = ours()[-1]
    check(last.max() > 0.1 and all(abs(f() - last).max() < 1e-11 for f in runs.values()), "relay")
    # Apart, since NumPy's threads go on spinning for a while after its call.
    mine, times = race({0: ours}, 2)[0] / steps, {k: s / steps for k, s in race(runs, 2).items()}
    facts = {"case": f"{n}²", "threads": torch.get_num_threads(), "seconds": times | {"ours": mine}}
    measured(**facts, ratio=min(times.values()) / mine)
    return mine, times


def main(*, quick: bool = False) -> None:
    threads = torch.get_num_threads()
    columns = "ratio on 1 thread", f"our gain from {threads}", f"ratio on {threads}", "target"
    heading("relay_flow", "grid", "ours, a step", *columns, "peers")
    grids = [(49, 400, 3), (193, 100, 3), (1023, 8, 1.5), (1020, 8, None), (2047, 8, None)]
    for n, steps, target in grids[: 3 if quick else None]:  # 1021 is a prime, the hard case
        shared, rivals = _contest(n, steps)
        with one_core():
            alone, times = (shared, rivals) if quick else _contest(n, steps)
        lead = min(rivals.values()) / shared
        single = ["", ""] if quick else [ratio(min(times.values()) / alone), ratio(alone / shared)]
        aim = f"{target}× {verdict(lead >= target)}" if target else ""
        peers = "; ".join(f"{name} {duration(seconds)}" for name, seconds in times.items())
        row([f"{n}²", duration(alone), *single, ratio(lead), aim, peers])
