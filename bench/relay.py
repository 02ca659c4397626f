"""A step of `relay_flow` before extinction, beside three NumPy and SciPy solvers."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
import torch

import drpinn_fast as dr
from bench.timing import check, duration, heading, race, row, verdict

STRENGTH, DT = 0.6, 1e-4
Solve = Callable[[np.ndarray], np.ndarray]


def _diffusion_solves(n: int) -> dict[str, Solve]:
    angles, workers = np.arange(1, n + 1) * np.pi / (n + 1), torch.get_num_threads()
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles))
    values = (2 * (n + 1) * np.sin(angles / 2)) ** 2
    damping = 1 / (1 + DT * (values[:, None] + values))
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    matrix = (scipy.sparse.eye(n * n) + DT * scipy.sparse.kronsum(second, second)).tocsc()
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    dst = functools.partial(scipy.fft.dstn, type=1, norm="ortho", workers=workers if n > 100 else 1)
    return {
        "dense sines": lambda u: sines @ (sines @ u @ sines * damping) @ sines,
        "DST": lambda u: dst(dst(u) * damping, overwrite_x=True),
        "sparse LU": lambda u: factors.solve(u.ravel()).reshape(n, n),
    }


def _march(solve: Solve, u: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        u = solve(u)
        u -= u.clip(-STRENGTH * DT, STRENGTH * DT)
    return u


def main() -> None:
    heading("relay_flow", "grid", "ours, a step", "ratio", "target", "peers")
    for n, steps, target in ((49, 400, 3), (193, 100, 3), (1023, 8, 1)):
        x = np.arange(1, n + 1) / (n + 1)
        u0 = np.outer(4 * x * (1 - x), 4 * x * (1 - x))
        runs = {
            name: functools.partial(_march, f, u0, steps)
            for name, f in _diffusion_solves(n).items()
        }
        ours = functools.partial(dr.relay_flow, u0, STRENGTH, DT, steps, every=steps)
        last = ours()[-1]
        check(
            last.max() > 0.1 and all(abs(run() - last).max() < 1e-11 for run in runs.values()),
            "relay",
        )
        # Apart, since NumPy's threads go on spinning for a while after its call.
        mine, times = race({0: ours})[0], race(runs, 2)
        ratio = min(times.values()) / mine
        peers = "; ".join(f"{name} {duration(seconds / steps)}" for name, seconds in times.items())
        row(
            [
                f"{n}²",
                duration(mine / steps),
                f"{ratio:.1f}×",
                f"{target}× {verdict(ratio >= target)}",
                peers,
            ]
        )
