"""The control problems in CasADi: multiple shooting with RK4 steps, solved by IPOPT."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

_INTERVALS = 200


class Written(NamedTuple):
    slope: Callable[[Any, Any], list[Any]]  # of the states, and then of the running cost
    start: Sequence[float | None]
    end: Sequence[float | None]
    controls: list[tuple[float, float]]
    horizon: tuple[float, float, float]  # the least, a guess, the most
    final: Callable[[Any, Any], Any] = lambda t, x: 0
    bound: tuple[int, float, float] = (0, -math.inf, math.inf)  # on one coordinate


def _rocket(x: Any, u: Any) -> list[Any]:
    drag = 310 * x[1] ** 2 * ca.exp(500 * (1 - x[0]))
    return [x[1], (3.5 * u[0] - drag) / x[2] - 1 / x[0] ** 2, -7 * u[0], 0]


WRITTEN = {
    "bang_bang": Written(lambda x, u: [x[1], u[0], 1], [-1, 0], [0, 0], [(-1, 1)], (0.1, 3, 10)),
    "bryson_denham": Written(
        lambda x, u: [x[1], u[0], u[0] ** 2],
        [0, 1],
        [0, -1],
        [(-10, 10)],
        (1, 1, 1),
        bound=(0, -math.inf, 0.1),
    ),
    "fuller": Written(lambda x, u: [x[1], u[0], x[0] ** 2], [0, 1], [0, 0], [(-1, 1)], (3.5,) * 3),
    "goddard": Written(
        _rocket,
        [1, 0, 1],
        [None, None, 0.6],
        [(0, 1)],
        (0.01, 0.3, 1),
        lambda t, x: -x[0],
        (1, 0, 0.1),
    ),
    # It takes no Sign, so that is smoothed over a step.
    "through_a_switch": Written(
        lambda x, u: [2 - ca.tanh(x[0] / 0.01), x[0] ** 2],
        [None],
        [None],
        [(0, 0)],
        (2, 2, 2),
        lambda t, x: (x[0] - 5 / 3) ** 2,
    ),
    "parking": Written(
        lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1], 0],
        [0, 0, 0],
        [0, 1, 0],
        [(-1, 1)] * 2,
        (5, 5, 5),
    ),
}


def by_ipopt(problem: Written) -> float | None:
    """The cost, or None if it fails."""
    dim, (lowest, highest) = len(problem.start), np.array(problem.controls).T
    x, u, h = ca.SX.sym("x", dim), ca.SX.sym("u", len(lowest)), ca.SX.sym("h")
    slopes = [ca.SX(ca.vertcat(*problem.slope(x, u)))]
    for share in (0.5, 0.5, 1):
        slopes.append(ca.vertcat(*problem.slope(x + share * h * slopes[-1][:dim], u)))
    gain = h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    states, controls, horizon = (
        ca.SX.sym("X", dim, _INTERVALS + 1),
        ca.SX.sym("U", len(lowest), _INTERVALS),
        ca.SX.sym("T"),
    )
    gains = ca.Function("step", [x, u, h], [gain]).map(_INTERVALS)(
        states[:, :-1], controls, horizon / _INTERVALS
    )
    program = {
        "x": ca.veccat(states, controls, horizon),
        "f": ca.sum2(gains[dim, :]) + problem.final(horizon, states[:, -1]),
        "g": ca.vec(states[:, 1:] - states[:, :-1] - gains[:dim, :]),
    }
    limits = np.array([-np.inf, np.inf])[:, None, None] * np.ones((_INTERVALS + 1, dim))
    limits[:, :, problem.bound[0]] = np.array(problem.bound[1:])[:, None]
    ends = np.array([problem.start, problem.end], dtype=float)
    limits[:, [0, -1]] = np.where(np.isnan(ends), limits[:, [0, -1]], ends)
    first = np.nan_to_num(ends[0])
    line = np.linspace(first, np.where(np.isnan(ends[1]), first, ends[1]), _INTERVALS + 1)
    stirred = (lowest + highest) / 2 + (highest - lowest) / 20 * np.random.default_rng(0).normal(
        size=(_INTERVALS, 1)
    )
    lower, guess, upper = (
        np.concatenate([own.flatten(), np.broadcast_to(control, stirred.shape).flatten(), [time]])
        for own, control, time in zip(
            (limits[0], line, limits[1]), (lowest, stirred, highest), problem.horizon, strict=True
        )
    )
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("solver", "ipopt", program, quiet)
    cost = float(solver(x0=guess, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])
    return cost if solver.stats()["success"] else None
