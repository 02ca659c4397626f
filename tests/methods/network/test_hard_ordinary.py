"""Stiff, pulsed, switching and large systems, against SciPy, closed forms and published values."""

import math

import numpy as np
import pytest
import scipy.integrate
import torch
from torch.testing import assert_close

import drpinn_fast as dr


def by_columns(slope):
    return lambda t, x: torch.cat(slope(t, *x.split(1, 1)), 1)


def robertson(t, a, b, c):
    p, q = 0.04 * a - 1e4 * b * c, 3e7 * b * b
    return [-p, p - q, q]


def chaotic(t, y, v):
    return [
        v,
        0.53 * (t.cos() if torch.is_tensor(t) else math.cos(t)) - 0.2 * (y * y - 1) * v + y - y**3,
    ]


SMOOTH = {
    "Robertson": (robertson, [1, 0, 0], 40),
    "23 decades": (lambda t, a, b, c: [-a, 1e-14 * a - b, 1e9 * a - c], [1, 0, 0], 5),
    "chaotic": (chaotic, [0.1, -0.2], 50),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_each_coordinate_to_its_own_size(name):
    slope, x0, horizon = SMOOTH[name]
    problem = dr.DifferentialInclusion(by_columns(slope), x0, horizon)
    solution, (times, stepped) = dr.solve(problem), dr.time_step(problem)
    exact = scipy.integrate.solve_ivp(
        lambda t, x: slope(t, *x), (0, horizon), x0, "LSODA", times[:, 0], rtol=1e-12, atol=1e-24
    ).y.T
    assert solution.report.status is dr.Status.CONVERGED, solution.report
    for found in (solution(times), stepped):
        assert (np.abs(found.numpy() - exact).max(0) < 1e-3 * np.abs(exact).max(0)).all()


def test_robertson_at_the_start():
    solution = dr.solve(dr.DifferentialInclusion(by_columns(robertson), [1, 0, 0], 1))
    assert solution(1)[0].tolist() == pytest.approx([0.96646, 3.0746e-5, 0.03351], rel=1e-3)


def pulse(height, start, end, **settings):
    return dr.DifferentialInclusion(
        lambda t, x: -x + height * ((t > start) & (t < end)).to(x), [1], 2, **settings
    )


@pytest.mark.parametrize(
    ("height", "start", "end", "breaks", "seed"),
    [
        *[(20, 1, 1.05, [], seed) for seed in range(4)],
        (50, 0.713, 0.733, [], 0),
        (1e4, 1, 1.0001, [], 0),
        (1e7, 1, 1 + 1e-7, [1, 1 + 1e-7], 0),
    ],
)
def test_pulses(height, start, end, breaks, seed):
    problem = pulse(height, start, end, breaks=breaks)
    solution, exact = dr.solve(problem, seed=seed), math.exp(-2)
    exact += height * math.exp(start - 2) * math.expm1(end - start)
    assert solution.report.converged, solution.report
    assert solution(2).item() == pytest.approx(exact, rel=1e-4)
    assert dr.time_step(problem).states[-1].item() == pytest.approx(exact, rel=1e-4)


def test_a_second_attempt_resumes_from_a_checkpoint(tmp_path):
    problem, path = pulse(1e4, 1, 1.0001), tmp_path / "checkpoint"
    unbroken = dr.solve(problem)
    cut = dr.solve(problem, checkpoint=path, steps=len(unbroken.history) - 3)
    assert cut.report.status is dr.Status.INACCURATE
    assert "Try more steps" in cut.report.reason
    assert dr.solve(problem, checkpoint=path).history == unbroken.history


def stiction(t, x):
    q, v = x.split(1, 1)
    grip = torch.where(v.abs() < 1e-4, 0.3, 0.2).to(x)
    return dr.Product(v, 400 * (0.01 * t - q) - 9.81 * grip * dr.Sign(v))


def gene(t, x):
    """x is made while y < 1, and y while x > 1."""
    a, b = x.split(1, 1)
    on = dr.Heaviside(a - 1)
    return dr.Product(-a + 2 * on * dr.Heaviside(1 - b), -b + 2 * on)


# name: right-hand side, x0, horizon, the final state, and how near it must be
SWITCHING = {
    "root": (lambda t, x: -x.abs().sqrt() * dr.Sign(x), [1], 3, [0], 1e-5),
    "stiction": (stiction, [0, 0], 1, [0.00681084, 0], 1e-6),
    # y reaches 1 at log 1.8, where x = 31/18, and x is back at 1 at log 3.1.
    "gene": (gene, [1.5, 0.2], 2, [3.1 * math.exp(-2), 4.4 * math.exp(-2)], 1e-5),
    "plane": (lambda t, v: [0.3, 0.4] - dr.Sign(v, euclidean=True), [1, 0], 4, [0, 0], 1e-5),
    "stiff slide": (
        lambda t, x: dr.Product(1e5 * x.diff(), 0.5 * x[:, :1] - dr.Sign(x[:, 1:])),
        [0, 1],
        1,
        [2 - math.exp(0.5)] * 2,
        1e-4,
    ),
}


@pytest.mark.parametrize("name", SWITCHING)
def test_switching(name):
    *data, final, slack = SWITCHING[name]
    problem = dr.DifferentialInclusion(*data)
    solution = dr.solve(problem)
    assert solution.report.converged, solution.report
    for found in (solution(problem.horizon)[0], dr.time_step(problem).states[-1]):
        assert found.tolist() == pytest.approx(final, abs=slack)


def test_a_band_in_one_coordinate_leaves_the_other_exact():
    solution = dr.solve(dr.DifferentialInclusion(lambda t, x: -dr.Sign(x, [0, 0.1]), [0.5, 0.5], 1))
    t = torch.linspace(0, 1, 201, dtype=torch.float64)
    assert solution.report.converged, solution.report
    assert_close(solution(t)[:, 0], (0.5 - t).relu(), atol=1e-5, rtol=0)
    assert solution(t)[t > 0.4, 1].abs().max() < 0.1001


@pytest.mark.slow
def test_ten_masses():
    eye = torch.eye(10, dtype=torch.float64)
    springs = 2 * eye - eye.diag()[1:].diag(1) - eye.diag()[1:].diag(-1)
    problem = dr.DifferentialInclusion(
        lambda t, x: dr.Product(x[:, 10:], -x[:, :10] @ springs - 0.3 * dr.Sign(x[:, 10:])),
        [2 * math.sin(1.7 * i) for i in range(10)] + [0] * 10,
        6,
    )
    solution = dr.solve(problem)
    assert solution.report.converged, solution.report
    assert solution(6)[0, :3].tolist() == pytest.approx([0.96300, -0.04030, -0.38870], abs=1e-4)


def test_many_coupled_states():
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(70, 70, generator=generator, dtype=torch.float64) / 8
    x0 = torch.linspace(1, 2, 70, dtype=torch.float64)
    solution = dr.solve(dr.DifferentialInclusion(lambda t, x: x @ matrix, x0, 1))
    assert solution.report.converged, solution.report
    assert_close(solution(1)[0], x0 @ matrix.matrix_exp(), atol=1e-5, rtol=0)


def test_what_is_too_large_is_refused_at_once():
    huge = dr.DifferentialInclusion(lambda t, x: -x, [1.0] * 501, 1)
    for solver in (dr.solve, dr.time_step):
        with pytest.raises(ValueError, match="at most 500"):
            solver(huge)
    with pytest.raises(ValueError, match="over the limit"):
        dr.time_step(pulse(1, 0, 1), steps=10**10)
    for shape, steps, every in (((9, 9), 10**10, 1), ((99, 99), 10**10, 10**9)):
        with pytest.raises(ValueError, match="over the limit"):
            dr.relay_flow(torch.ones(shape), 1.0, 1e-3, steps, every=every)
    with pytest.raises(ValueError, match="at most 8192"):
        dr.relay_flow(torch.ones(()).expand(10**5, 10**5), 1.0, 1e-3, 1)
    with pytest.raises(ValueError, match=r"breaks must lie in \[0, 2\]"):
        pulse(1, 0, 1, breaks=[3])
