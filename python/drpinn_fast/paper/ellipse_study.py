"""The paper's second experiment: steering with controls in a rotating ellipse."""

import statistics
import warnings
from dataclasses import replace

import torch

from drpinn_fast.classical.runge_kutta import RungeKutta
from drpinn_fast.classical.selector import Frames
from drpinn_fast.classical.steering import Steering, steer
from drpinn_fast.paper import ellipse_figures as figures
from drpinn_fast.paper.ellipse import controls, drift, rotating_ellipse, rotating_ellipse_recipe
from drpinn_fast.paper.setting import Setting, Study
from drpinn_fast.paper.tables import Pair, Table, comparison

# For each stage: the mismatch, the mean level and the maximum level.
PAPER_STAGES = ((2.0e-5, 0.972, 0.982), (4.8e-6, 0.971, 0.982), (9.7e-6, 0.968, 0.982))


def ellipse_study(setting: Setting) -> Study:
    problem, recipe, seeds = rotating_ellipse(), rotating_ellipse_recipe(), range(5)
    assert problem.target is not None
    if setting.quick:
        recipe, seeds = replace(recipe, steps=300), range(1)
    companions = setting.solved({"rotating-ellipse": problem}, recipe, seeds)
    task, iterations = (problem.x0, problem.horizon, problem.target), 60 if setting.quick else 3000
    with warnings.catch_warnings(action="ignore" if setting.quick else "default"):
        stages, always = (
            steer(drift, controls, *task, iterations=iterations, always_admissible=variant)
            for variant in (False, True)
        )
    t = torch.linspace(0, problem.horizon, 20_001, dtype=torch.float64)[:, None]
    frames = Frames(controls, t, 2)
    levels = [frames.level(net.velocity(t) - drift(t, net(t))) for net in companions]
    lowest = RungeKutta(drift, problem.x0, problem.horizon, 400).solve(
        controls(t[::25]).support_point([0.0, -1.0])
    )
    reports, median = [net.report for net in companions], statistics.median
    results = {
        "steering: maximum level on 20,001 times": (0.987, stages[-1].level(t).max().item()),
        "lowest x₂(T), by the support point downwards": (-0.05, lowest[-1, 1].item()),
        "network: last loss": (6.9e-19, median(net.history[-1] for net in companions)),
        "network: dense mean distance": (2.1e-9, median(r.mean_distance for r in reports)),
        "network: dense maximum distance": (1.4e-6, median(r.max_distance for r in reports)),
        "network: the same, worst seed": ("not given", max(r.max_distance for r in reports)),
        "network: largest miss of an endpoint": (0.0, max(r.condition_error for r in reports)),
        "network: mean level": (0.923, median(level.mean().item() for level in levels)),
        "network: maximum level": ("1.000006", f"{median(v.max().item() for v in levels):.6f}"),
    }
    rows = [
        {"λ_ξ": stage.level_weight}
        | {
            name: Pair(*both)
            for name, *both in zip(_figures(stage), paper, _figures(stage).values(), strict=True)
        }
        | {"dense maximum level": stage.level(t).max().item(), "iterations": stage.iterations}
        for stage, paper in zip(stages, PAPER_STAGES, strict=True)
    ]
    variant_rows = [
        {"λ_ξ": s.level_weight, **_figures(s), "dense maximum level": s.level(t).max().item()}
        for s in always
    ]
    return Study(
        "The rotating ellipse",
        f"Steering starts from seed 0, with at most {iterations} iterations a stage. The network "
        f"has the published recipe; its figures are medians over seeds "
        f"{', '.join(map(str, seeds))}, where the paper has one seed.",
        [
            Table("ellipse-continuation", "Hard-admissible steering, stage by stage.", rows),
            Table(None, "The variant that rebuilds the control at every RK4 stage.", variant_rows),
            comparison("Dense checks, and the companion network.", results),
        ],
        {
            "ellipse-tube": figures.tube(stages[-1]),
            "ellipse-selector": figures.selector(stages[-1]),
            "ellipse-state": figures.state(stages[-1], problem.target),
        },
    )


def _figures(stage: Steering) -> dict[str, float]:
    return {
        "mismatch": stage.mismatch,
        "mean level": stage.mean_level,
        "maximum level": stage.max_level,
    }
