"""The Maros–Mészáros programmes, one at a time and with set-up, beside PIQP."""

import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import drpinn_fast as dr
from bench.layer_peers import piqp_solver
from bench.results import chosen, duration, heading, measured, ratio, row, verdict
from bench.timing import one_core
from known import workloads
from known.layers import Layer, Member, judge

_TOLERANCES = 1e-6, 1e-9
# PIQP's residuals are not quite the judge's, so it also gets to aim lower than it is asked.
# Refining every step, or scaling the cost, solved no more.
_AIMS = 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11


class Attempt(NamedTuple):
    seconds: float
    residual: float  # the judge's worst
    status: str


Attempts = dict[str, Attempt]


def _ours(layer: Layer) -> Attempt:
    began = time.perf_counter()
    try:
        best = layer.minimize(on_failure="nan")
    except ValueError as error:  # a Q that is not semidefinite, say
        return Attempt(time.perf_counter() - began, np.inf, f"refused: {error}")
    seconds = time.perf_counter() - began
    return Attempt(seconds, max(layer.residuals(best)), dr.Outcome(best.status.item()).name)


def _piqp(m: Member, **settings: float) -> Attempt:
    solver = piqp_solver("sparse_ldlt", **settings)
    began = time.perf_counter()
    solver.setup(m.Q, m.p, m.E, m.e, m.G, m.low, m.high, m.lower, m.upper)
    status = solver.solve()
    seconds, found = time.perf_counter() - began, solver.result
    multipliers = np.r_[found.y, found.z_u - found.z_l, found.z_bu - found.z_bl]
    return Attempt(seconds, max(judge(m, found.x, multipliers)), status.name.removeprefix("PIQP_"))


def _round(solve: Callable[..., Attempt], problems: dict, last: Attempts | None = None) -> Attempts:
    """Going round more problems than our caches hold makes every call a cold one."""
    found = {name: solve(problem) for name, problem in problems.items()}
    return {name: min(attempt, (last or found)[name]) for name, attempt in found.items()}


def _solved(attempts: Attempts, tolerance: float) -> set[str]:
    return {name for name, attempt in attempts.items() if attempt.residual <= tolerance}


def _wrong(attempts: Attempts) -> int:
    return sum(a.status == "SOLVED" and a.residual > 1e-6 for a in attempts.values())


def _best(tried: dict[str, Attempts], tolerance: float) -> str:
    """The one setting that solves the most, and among those the quickest."""

    def rank(setting: str) -> tuple[int, float]:
        times = [attempt.seconds for attempt in tried[setting].values()]
        return -len(_solved(tried[setting], tolerance)), geometric_mean(times)

    return min(tried, key=rank)


def _report(ours: Attempts, theirs: dict[float, tuple[str, Attempts]]) -> None:
    columns = [f"PIQP for {tolerance:.0e}" for tolerance in theirs]
    heading("Maros–Mészáros: time (residual)", "programme", "ours", *columns)
    for name in ours:
        attempts = [ours[name], *(found[name] for _, found in theirs.values())]
        cells = [
            f"{duration(a.seconds)} ({a.residual:.0e}){f' {a.status}' * (a.status != 'SOLVED')}"
            for a in attempts
        ]
        row([name, *cells])
        measured(case=name, attempts=[attempt._asdict() for attempt in attempts])
    columns = "PIQP's setting", "we solve", "it solves", "wrongly solved: ours; its"
    speed = "our speed where both solve, in the geometric mean (0.7)"
    heading(f"Maros–Mészáros: {len(ours)} programmes", "residual", *columns, speed)
    for tolerance, (setting, found) in theirs.items():
        we, it = _solved(ours, tolerance), _solved(found, tolerance)
        lead = geometric_mean([found[n].seconds / ours[n].seconds for n in we & it] or [np.nan])
        counts = f"{len(we)} {verdict(len(we) >= len(it))}", len(it)
        wrong = f"{_wrong(ours)} {verdict(not _wrong(ours))}; {_wrong(found)}"
        row([f"{tolerance:.0e}", setting, *counts, wrong, f"{ratio(lead)} {verdict(lead >= 0.7)}"])


def main() -> None:
    layers = {f.stem: workloads.maros(f) for f in workloads.maros_files() if chosen(f.stem)}
    if not layers:
        print("\nNo Maros–Mészáros programme: set MAROS_MESZAROS to a folder of those .mat files.")
        return
    members = {name: layer.member() for name, layer in layers.items()}
    solvers = {f"{aim:.0e}": partial(_piqp, tolerance=aim) for aim in _AIMS}
    with one_core():
        ours = _round(_ours, layers)
        tried = {name: _round(solve, members) for name, solve in solvers.items()}
        if len(layers) > 8:  # with fewer, our second round would find them all cached
            ours = _round(_ours, layers, ours)
        theirs = {}
        for tolerance in _TOLERANCES:
            name = _best(tried, tolerance)
            theirs[tolerance] = name, _round(solvers[name], members, tried[name])
    _report(ours, theirs)
