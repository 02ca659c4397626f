"""Short runs beyond three dimensions, where the error is simulated."""

import pytest

import drpinn_fast as dr
from drpinn_fast.solve.run import Run
from known import stopping
from known.parabolic import Case

SMALL = {"network": dr.MLP(24, 3, mixed_precision=True), "sampler": dr.Stratified(192)}


@pytest.mark.slow
@pytest.mark.parametrize("steps", [40, 1500])
def test_the_interval_holds_the_error_of_a_price(steps, tmp_path):
    option = stopping.put_on_product(5)
    solution = dr.solve(option.problem(), dr.Recipe(**SMALL, steps=steps))
    error, (low, high) = (
        abs(solution(1, option.spot).item() / option.price - 1),
        solution.report.interval,
    )
    assert 0.9 * low <= error <= 1.1 * high
    assert solution.report.converged == (steps == 1500)
    assert error < 1e-2 or not solution.report.converged
    solution.save(tmp_path / "saved")
    again = dr.load(tmp_path / "saved", option.problem())
    assert (again.report, again(1, option.spot)) == (solution.report, solution(1, option.spot))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 300])
def test_a_ball(steps, tmp_path):
    problem, exact = stopping.in_a_ball(6)
    solution = dr.solve(problem, dr.Recipe(**SMALL, steps=steps))
    assert 0.5 < solution.report.error / Case(problem, exact).error_of(solution) < 2
    assert solution.report.converged == (steps == 300)


def test_a_hundred_assets_resume_exactly(tmp_path):
    option, recipe = (
        stopping.call_on_mean(),
        dr.Recipe(dr.MLP(4, 1), sampler=dr.Stratified(16)),
    )
    run = Run(option.problem(), recipe, 0)
    run.train(4, False)
    Run(option.problem(), recipe, 0, tmp_path / "run").train(2, False)
    resumed = Run(option.problem(), recipe, 0, tmp_path / "run")
    resumed.train(4, False)
    assert resumed.history == run.history


def test_a_flux_is_trained_but_not_vouched_for(tmp_path):
    problem = dr.ParabolicInclusion(
        lambda t, x, u: -dr.Sign(u),
        lambda x: x[:, :1],
        dr.Box([0] * 4, 1),
        0.1,
        boundary=dr.Flux(0),
    )
    solution = dr.solve(problem, dr.Recipe(**SMALL, steps=5, tolerance=1e3))
    assert solution.report.status is dr.Status.UNCHECKED
    assert (
        "other coordinates at 0.5, 0.5"
        in solution.plot(tmp_path / "slice.png").subfigs[0].get_suptitle()
    )
