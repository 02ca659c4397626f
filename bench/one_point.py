"""One point a call, where Python is most of the cost: closed loops and a safety filter."""

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import lsq_linear

import drpinn_fast as dr
from bench.layer_peers import by_daqp, members
from bench.programs import checked, distances
from bench.results import chosen, duration, heading, measured, row, verdict
from bench.timing import WRONG, check, one_core, race
from known import predictive, workloads
from known.layers import Layer

_STEPS = 200
_ALLOWANCE = 50e-6  # seconds that a warm step may take beyond DAQP's


def _loop(steps: list[Layer], warm: bool) -> list[Any]:
    best, answers = None, []
    for step in steps:
        best = step.minimize(start=best if warm else None)
        answers.append(best.point)
    return answers


def _filter(steps: list[Layer], **options: str) -> list[Any]:
    return [
        dr.Intersection(
            dr.Polyhedron(step.G, step.high), dr.Box(step.lower, step.upper), **options
        ).project(step.p)
        for step in steps
    ]


def _steps(layer: Layer) -> list[Layer]:
    return [layer.at(i) for i in range(len(layer.p))]


def _contest(name: str, layer: Layer, runs: dict[str, Any], has_target: bool) -> None:
    y, batch = checked(layer, name).numpy(), members(layer)
    for way, run in runs.items():
        check(distances(torch.stack(run()).numpy(), y).max() < 1e-7, f"{name}, {way}")
    for way in ("warm", "cold"):
        runs[f"DAQP {way}"] = run = by_daqp(batch, warm=way == "warm")
        check(distances(run(), y).max() < WRONG, f"DAQP {way} on {name}")
    each = {way: seconds / len(y) for way, seconds in race(runs, 3).items()}
    behind = each.get("warm", each["cold"]) - min(each["DAQP warm"], each["DAQP cold"])
    ways = "warm", "cold", "DAQP warm", "DAQP cold"
    outcome = f"{behind * 1e6:+.0f} µs {verdict(behind <= _ALLOWANCE) if has_target else ''}"
    row([name, *(duration(each[way]) if way in each else "" for way in ways), outcome])
    measured(case=name, seconds=each)


def _least_violation(step: Layer) -> np.ndarray:
    """How far each row must give way, as a distance: least squares in y and the rows' slacks."""
    lengths = step.G.norm(dim=-1)
    A = torch.cat([step.G / lengths[:, None], torch.eye(len(lengths))], 1).numpy()
    bounds = np.r_[step.lower, 0 * lengths], np.r_[step.upper, lengths + np.inf]
    return lsq_linear(A, (step.high / lengths).numpy(), bounds, "bvls").fun * lengths.numpy()


def _conflicting(name: str) -> None:
    steps = _steps(workloads.safety_filter(2, _STEPS, feasible=False))
    run = partial(_filter, [step._replace(p=-step.p) for step in steps], on_empty="nearest")
    for step, y in zip(steps, run(), strict=True):
        relaxed = step._replace(high=step.high + torch.from_numpy(_least_violation(step)) + 1e-9)
        expected = by_daqp([relaxed.member()], warm=False)()
        check(distances(y.numpy()[None], expected).max() < WRONG, name)
    seconds = race({name: run}, 3)[name] / _STEPS
    row([name, "", duration(seconds), "", "", ""])
    measured(case=name, seconds={"cold": seconds})


def main() -> None:
    columns = "ours, warm", "ours, cold", "DAQP, warm", "DAQP, cold", "behind DAQP (50 µs)"
    heading("One point a call", "case", *columns)
    with one_core():
        for stages in (10, 50):
            if chosen(name := f"closed loop, {stages} stages"):
                layer = predictive.closed_loop(stages, _STEPS)
                runs = {
                    way: partial(_loop, _steps(layer), way == "warm") for way in ("warm", "cold")
                }
                _contest(name, layer, runs, has_target=True)
        if chosen(name := "safety filter, feasible"):
            layer = workloads.safety_filter(2, _STEPS)
            runs = {"cold": partial(_filter, _steps(layer._replace(p=-layer.p)))}
            _contest(name, layer, runs, has_target=False)
        if chosen(name := "safety filter, conflicting"):
            _conflicting(name)
