"""Costs, sets at the ends, state constraints and fits, against known optima."""

import math

import pytest
import torch
from scipy.optimize import curve_fit
from torch.testing import assert_close

import drpinn_fast as dr
from known import control as cases
from known.control import INF, Optimum, pushed
from known.parabolic import ROD, sine

SOONEST, EFFORT = dr.Cost(final=lambda t, x: t), dr.Cost(lambda t, x, v: v[:, 1:] ** 2)


def across_a_current():
    problem = dr.DifferentialInclusion(
        lambda t, x: x.new_tensor([0.5, 0]) + dr.Ball(1.0),
        [0, 0],
        dr.Unknown(1, 0.01, 20),
        [0, 3],
        cost=SOONEST,
    )
    return Optimum(problem, 3 / math.sqrt(0.75))


def regulator():
    cost = dr.Cost(lambda t, x, v: x**2 + v**2)
    return Optimum(
        dr.DifferentialInclusion(lambda t, x: dr.Box(-INF, INF), [1], 2, cost=cost), math.tanh(2)
    )


def from_a_disc_to_a_wall():
    cost, wall = dr.Cost(lambda t, x, v: v.square().sum(1, True)), dr.Polyhedron([[-1, -1]], [-3])
    problem = dr.DifferentialInclusion(
        lambda t, x: dr.Ball(2.0), dr.Ball(0.5, [0, 0]), 2, wall, cost=cost
    )
    return Optimum(problem, (3 / math.sqrt(2) - 0.5) ** 2 / 2)


def under_a_moving_ceiling():
    cost = dr.Cost(lambda t, x, v: -x)
    problem = dr.DifferentialInclusion(
        lambda t, x: dr.Box(-2, 2), [0], 1, cost=cost, within=lambda t: dr.Box(-INF + 0 * t, 1 - t)
    )
    return Optimum(problem, -1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [*cases.OPTIMA, across_a_current, regulator, from_a_disc_to_a_wall, under_a_moving_ceiling],
)
def test_known_optima(build):
    problem, cost, _ = build()
    solution = dr.solve(problem)
    assert solution.report.converged, solution.report
    assert solution.cost == (None if cost is None else pytest.approx(cost, rel=2e-4))
    assert ("local" in solution.report.reason) == (cost is not None)
    if problem.target is not None:
        assert_close(solution(solution.horizon)[0], problem.target, atol=1e-5, rtol=0)


def test_the_control_is_in_its_set_and_gives_the_velocity():
    t = torch.linspace(0, 2, 501, dtype=torch.float64)[:, None]
    for cost in (None, dr.Cost(lambda t, x, v: (v - 1).square().sum(1, True))):
        solution = dr.solve(
            dr.DifferentialInclusion(
                lambda t, x: cases.car(t, x) + 2 * t.expand(-1, 3), [0, 0, 0.3], 2, cost=cost
            )
        )
        u, heading = solution.control(t), solution(t)[:, 2:]
        assert u.abs().max() <= 1
        velocity = (
            torch.cat([u[:, :1] * heading.cos(), u[:, :1] * heading.sin(), u[:, 1:]], 1) + 2 * t
        )
        assert_close(solution.velocity(t), velocity, atol=1e-3, rtol=0)


def test_an_unreachable_target_is_not_bought():
    report = dr.solve(
        dr.DifferentialInclusion(pushed(1), [-1, 0], 1.95, [0, 0], cost=EFFORT)
    ).report
    assert report.status is dr.Status.OUT_OF_REACH


@pytest.mark.slow
def test_a_cost_without_a_least_value_is_not_converged():
    def descent(fastest):
        cost = dr.Cost(final=lambda t, x: x)
        return dr.DifferentialInclusion(lambda t, x: dr.Box(-fastest, INF), [0], 1, cost=cost)

    bounded, endless = (dr.solve(descent(fastest)).report for fastest in (3, INF))
    assert bounded.converged and bounded.cost == pytest.approx(-3)
    assert endless.status is dr.Status.NOT_OPTIMAL
    assert "the cost fell without bound" in endless.reason


def decay_data(noise, seed=0):
    generator = torch.Generator().manual_seed(seed)
    t = 3 * torch.rand(40, 1, dtype=torch.float64, generator=generator)
    values = 2 * (-0.7 * t).exp() + noise * torch.randn(40, 1, generator=generator)
    values[5] = torch.nan
    return dr.Observations(t, values)


def decay(observations, **unknowns):
    return dr.DifferentialInclusion(
        lambda t, x, rate, other=0.0: -(rate + other) * x,
        [2],
        3,
        unknowns=unknowns,
        observations=observations,
    )


def test_a_fit_is_that_of_the_closed_form():
    seen = decay_data(0.02)
    solution = dr.solve(decay(seen, rate=dr.Unknown(2.1, 0, 10)))
    t, values = (v[~seen.values.isnan()].numpy() for v in (seen.t, seen.values))
    (rate,), ((variance,),) = curve_fit(lambda t, rate: 2 * math.e ** (-rate * t), t, values)
    assert solution.report.converged
    assert solution.unknowns["rate"] == pytest.approx(rate, rel=1e-5)
    assert solution.report.standard_errors["rate"] == pytest.approx(variance**0.5, rel=1e-2)
    assert solution.report.misfit == pytest.approx(0.02, rel=0.3)
    assert dr.solve(decay(seen, rate=dr.Unknown(0.2, 0, 0.5))).unknowns["rate"] == 0.5


def test_what_the_data_leave_open_is_named():
    report = dr.solve(decay(decay_data(1e-3), rate=dr.Unknown(0.2), other=dr.Unknown(0.3))).report
    assert report.status is dr.Status.UNDETERMINED
    assert report.standard_errors == {"rate": INF, "other": INF}


def rod_fit():
    points = torch.rand(60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    t, x = 0.2 * points[:, :1], points[:, 1:]
    seen = dr.Observations(t, ((3 - math.pi**2) * t).exp() * sine(x), at=x)
    return dr.ParabolicInclusion(
        lambda t, x, u, growth: growth * u,
        sine,
        ROD,
        0.2,
        unknowns={"growth": dr.Unknown(1, 0, 20)},
        observations=seen,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "stop", "unknowns"),
    [
        (rod_fit, 1, {"growth": 3}),
        (lambda: cases.bryson_denham().problem, 30, {}),
        (lambda: cases.parking().problem, 125, {}),
    ],
)
def test_resumed_saved_and_drawn(build, stop, unknowns, tmp_path):
    problem = build()
    whole = dr.solve(problem)
    assert not dr.solve(problem, steps=stop, checkpoint=tmp_path / "run").report.converged
    resumed = dr.solve(problem, checkpoint=tmp_path / "run")
    assert resumed.history == whole.history
    resumed.save(tmp_path / "saved")
    again, at = dr.load(tmp_path / "saved", build()), (0.1, [0.5])[: problem.inputs]
    assert (again.report, again(*at).tolist()) == (resumed.report, whole(*at).tolist())
    assert again.check().converged
    assert again.unknowns == pytest.approx(unknowns, rel=1e-3)
    again.plot(tmp_path / "picture.png")


def test_another_cost_or_other_data_is_another_problem(tmp_path):
    rate = dr.Unknown(1, 0, 5)
    for one, other in (
        (decay(decay_data(0.1), rate=rate), decay(decay_data(0.1, seed=1), rate=rate)),
        (
            regulator().problem,
            dr.DifferentialInclusion(
                regulator().problem.rhs, [1], 2, cost=dr.Cost(lambda t, x, v: v**2)
            ),
        ),
    ):
        dr.solve(one, steps=1).save(tmp_path / "saved")
        with pytest.raises(ValueError, match="another problem"):
            dr.load(tmp_path / "saved", other)


def test_a_sweep(tmp_path):
    (run,) = dr.sweep({"regulator": regulator().problem}, out=tmp_path)
    assert run.solution.cost == pytest.approx(math.tanh(2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: dr.Unknown(7, 0, 5), "guess 7 must be .* within its bounds"),
        (lambda: decay(dr.Observations([4.0], [1.0]), rate=dr.Unknown(1)), "outside the horizon"),
        (lambda: decay(decay_data(0), grip=dr.Unknown(1)), "does not take the unknown 'grip'"),
        (lambda: decay(dr.Observations([1.0], [[1.0, 2.0]]), rate=dr.Unknown(1)), "2 columns"),
        (lambda: decay(None, rate=dr.Unknown(1)), "need observations"),
        (lambda: dr.Observations([1.0, 2.0], [1.0]), "values must have 2 rows"),
        (
            lambda: dr.DifferentialInclusion(pushed(1), [2, 0], 1, within=dr.Box(-1, 1)),
            "lie in `within`",
        ),
        (lambda: dr.solve(regulator().problem, dr.Recipe(dr.MLP())), "takes no network"),
        (
            lambda: dr.solve(
                dr.DifferentialInclusion(pushed(1), [0, 0], 1, cost=dr.Cost(lambda t, x, v: x))
            ),
            "running must return shape",
        ),
        (lambda: dr.time_step(regulator().problem), "chosen or fitted"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(ValueError, match=words):
        build()
