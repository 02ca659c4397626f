"""Converged means right, and the estimate is near the true error."""

import dataclasses
import json
import math
from pathlib import Path

import pytest
import torch

import drpinn_fast as dr
from known.drawn import outcome
from released_work import sticking

ROD = dr.Box(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("index", [*range(12), 19, 20, 22, 25, 28, 43, 44, 45, 67])
def test_drawn_problems(index):
    found = outcome(index)
    assert not found.is_wrongly_converged
    assert found.converged or found.training != "full"
    assert not found.must_be_close or 1 / 3 < found.estimate / found.error < 3


def test_allen_cahn_is_not_called_converged():
    problem = dr.ParabolicInclusion(
        lambda t, x, u: 5 * (u - u**3),
        lambda x: x * x * (math.pi * x).cos(),
        dr.Box(-1, 1),
        1,
        diffusivity=1e-3,
        boundary=-1,
    )
    solution = dr.solve(problem, dr.Recipe(dr.MLP(16, 2), steps=200, tolerance=1))
    assert abs(solution(1, [0.0]).item() - 0.2753) > 0.05
    assert solution.report.status is dr.Status.INACCURATE
    assert dr.time_step(problem, tolerance=3e-3)(1, [0.0]).item() == pytest.approx(0.2753, abs=2e-3)


def tent(x):
    return 1 - (2 * x - 1).abs()


def cone(x):
    return 1 - x.abs().amax(1, True)


def test_a_kink_is_handled_or_refused():
    rod = dr.ParabolicInclusion(lambda t, x, u: 0.0, tent, ROD, 1)
    diamond = dr.Polytope([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    for problem, ansatz in (
        (rod, dr.InitialValue()),
        (dr.ParabolicInclusion(rod.reaction, cone, diamond, 1), dr.HeatLift()),
        (
            dr.ParabolicInclusion(rod.reaction, tent, ROD, 1, boundary=lambda t, x: tent(x)),
            dr.HeatLift(),
        ),
    ):
        for dtype in (torch.float64, torch.float32):
            with pytest.raises(ValueError, match="has a kink or a jump near x"):
                dr.solve(problem, dr.Recipe(ansatz=ansatz, dtype=dtype))
    for solution in (dr.solve(rod), dr.solve(rod, dr.Recipe(ansatz=dr.HeatLift()), steps=0)):
        assert solution.report.converged
        assert solution(1, [0.5]).item() == pytest.approx(4.193e-5, rel=1e-2)


def test_a_steep_profile_is_no_kink():
    problem = dr.ParabolicInclusion(
        lambda t, x, u: 0.0, lambda x: x * (1 - x) * (300 * (x - 0.4)).tanh(), ROD, 0.01
    )
    assert dr.solve(problem, dr.Recipe(ansatz=dr.InitialValue(), steps=0)).report.error > 0.01


def test_an_untrained_solution_says_how_far_off_it_is():
    solution = dr.solve(
        dr.examples.relay(0.05, 0.0), dr.Recipe(windows=False, error_limit=1e-3), steps=0
    )
    grid = torch.cartesian_prod(*[torch.arange(1, 32).double() / 32] * 2)
    frames = dr.relay_flow(solution.problem.u0(grid).view(31, 31), 0.05, 1e-4, 3000, every=100)
    found = torch.stack([solution(k / 100, grid).view(31, 31) for k in range(31)])
    error = (found - frames).norm(dim=(1, 2)).max() / frames[0].norm()
    assert solution.report.status is dr.Status.INACCURATE
    assert 0.7 < solution.report.error / error < 1.4


def test_a_target_has_an_estimate():
    problem = dr.DifferentialInclusion(lambda t, x: x + dr.Box(0, 0), [1], 1, [math.e])
    solution = dr.solve(problem, steps=0)
    t = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
    error = (solution(t) - t.exp()).abs().max().item() / math.e
    assert solution.report.error == pytest.approx(error, rel=1e-2)


def test_without_an_estimate_there_is_no_verdict():
    # No grid resolves this source, and no collocation point falls in it.
    problem = dr.ParabolicInclusion(
        lambda t, x, u: 3e3 * ((x - 0.3).abs() < 4e-5), lambda x: (math.pi * x).sin(), ROD, 0.1
    )
    report = dr.solve(problem, dr.Recipe(windows=False, tolerance=1e3), steps=0).report
    assert (report.status, report.error, report.converged) == (dr.Status.UNCHECKED, None, False)


def test_advice_is_what_has_not_been_tried():
    hopeless = dr.DifferentialInclusion(lambda t, x: 40 * (x - t.cos()).tanh() - t.sin(), [1], 1)
    marched = dr.solve(hopeless).report
    wavy = dr.DifferentialInclusion(lambda t, x: (30 * t).cos() - x, [0], 3)
    single = dr.solve(wavy, dr.Recipe(windows=False, tolerance=1e3), steps=2).report
    assert not marched.converged
    assert "windows" not in marched.reason.split("Try")[1]
    assert "windows" in single.reason.split("Try")[1]
    assert all("Try" in status.text for status in dr.Status if status is not dr.Status.CONVERGED)
    assert json.loads(json.dumps(dataclasses.asdict(marched)))["status"] == marched.status


def test_a_tighter_limit_is_met():
    problem = dr.DifferentialInclusion(lambda t, x: (8 * t).sin() - x**3, [1], 3)
    assert dr.solve(problem, dr.Recipe(error_limit=1e-8)).report.error <= 1e-8


def test_a_solution_of_format_1_can_be_checked():
    solution = dr.load(Path(__file__).parents[1] / "released/format-1/windows.solution", sticking())
    assert (solution.report.status, solution.report.error) == (dr.Status.CONVERGED, None)
    assert solution.check().error < 1e-4
    assert not solution.check(dr.Recipe(error_limit=1e-10)).converged
