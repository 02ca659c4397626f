"""The default recipe on ordinary inclusions with known answers."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr


def friction(t, x):
    return torch.cat([x[:, 1:], -x[:, :1]], 1) - [[0.0], [1.0]] @ dr.Sign(x[:, 1:])


def damped_swings(t):
    """From q = 4.5 at rest: half a swing about 1, half a swing about -1, then stuck at 0.5."""
    size = torch.where(t < math.pi, 3.5, 1.5).double()
    moving = torch.cat([torch.where(t < math.pi, 1, -1) + size * t.cos(), -size * t.sin()], 1)
    return torch.where(t < 2 * math.pi, moving, t.new_tensor([0.5, 0]))


# name: right-hand side, x0, horizon, exact answer
CASES = {
    "classical limit": (lambda t, x: -x, [1], 1, lambda t: (-t).exp()),
    "sliding": (
        lambda t, x: 1 - 2 * dr.Sign(x),
        [-1],
        math.pi / 4,
        lambda t: (3 * t - 1).clamp(max=0),
    ),
    "leaving a slide": (lambda t, x: t - dr.Sign(x), [0], 1.5, lambda t: (t - 1).relu() ** 2 / 2),
    "sticking": (lambda t, x: 0.5 - dr.Sign(x), [1], 4, lambda t: (1 - t / 2).relu()),
    "crossing": (lambda t, x: 2 - dr.Sign(x), [-3], 2, lambda t: (3 * t - 3).minimum(t - 1)),
    "moving set": (
        lambda t, x: -dr.NormalCone(dr.Box(t - 1, t + 1), x),
        [0],
        3,
        lambda t: (t - 1).relu(),
    ),
    "friction": (friction, [4.5, 0], 8, damped_swings),
    "heaviside": (lambda t, x: 1 - 3 * dr.Heaviside(x - 1), [0], 2, lambda t: t.clamp(max=1)),
    "state-dependent gain": (
        lambda t, x: -(1 + x.abs()) * dr.Sign(x),
        [1],
        1,
        lambda t: (2 * (-t).exp() - 1).relu(),
    ),
    "two switches": (
        lambda t, x: -dr.Sign(x) - dr.Heaviside(x - 1),
        [2],
        2,
        lambda t: (2 - 2 * t).maximum(1.5 - t).relu(),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", [0, 1])
def test_known_answers(name, seed):
    rhs, x0, horizon, exact = CASES[name]
    solution = dr.solve(dr.DifferentialInclusion(rhs, x0, horizon), seed=seed)
    t = torch.linspace(0, horizon, 4001, dtype=torch.float64)[:, None]
    assert solution.report.converged, solution.report
    assert solution.report.gap < 1e-4
    assert_close(solution(t), exact(t), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_the_classical_time_stepper(name):
    rhs, x0, horizon, exact = CASES[name]
    times, states = dr.time_step(dr.DifferentialInclusion(rhs, x0, horizon), 4000)
    assert_close(states, exact(times), atol=8 * horizon / 4000, rtol=0)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e3), (1e5, 1e-4)])
def test_other_units_give_the_same_relative_accuracy(length, time):
    problem = dr.DifferentialInclusion(
        lambda t, x: length / time * (0.5 - dr.Sign(x)), [length], 4 * time
    )
    t = torch.linspace(0, 4, 1001, dtype=torch.float64)[:, None]
    assert_close(dr.solve(problem)(t * time) / length, (1 - t / 2).relu(), atol=1e-4, rtol=0)


def test_a_product_of_a_switch_and_an_ordinary_set():
    problem = dr.DifferentialInclusion(
        lambda t, x: dr.Product(-dr.Sign(x[:, :1]), dr.Box([1], [2]) - x[:, 1:]), [1, 0], 2
    )
    solution, t = dr.solve(problem), torch.linspace(0, 2, 1001, dtype=torch.float64)
    assert solution.report.converged, solution.report
    assert_close(solution(t)[:, 0], (1 - t).relu(), atol=1e-4, rtol=0)
    assert ((solution.velocity(t) + solution(t))[:, 1] - 1.5).abs().max() < 0.5001


LOGISTIC = dr.DifferentialInclusion(lambda t, x: x * (1 - x) * dr.Box(0.9, 1.1), [0.01], 20)


def test_small_loss_wrong_answer():
    solution = dr.solve(LOGISTIC)
    assert solution.report.converged, solution.report
    assert solution(20).item() == pytest.approx(0.999999, abs=1e-4)


def test_a_small_residual_with_a_large_gap_is_not_converged():
    # cos t solves it, and any other trajectory leaves cos t like exp(4t).
    unstable = dr.DifferentialInclusion(lambda t, x: 4 * (x - t.cos()) - t.sin(), [1.0], 6)
    solution = dr.solve(unstable, dr.Recipe(windows=False, tolerance=1e-2), steps=25)
    report, t = solution.report, torch.linspace(0, 6, 601, dtype=torch.float64)[:, None]
    assert report.max_distance < 1e-2
    assert report.gap == pytest.approx((solution(t) - t.cos()).abs().max().item(), rel=0.1)
    assert not report.converged
    assert "amplifies errors" in report.reason


@pytest.mark.parametrize("build", [dr.examples.linear_control, dr.examples.rotating_ellipse])
@pytest.mark.parametrize("seed", range(3))
def test_the_examples_are_admissible_throughout(build, seed):
    problem = build()
    solution = dr.solve(problem, seed=seed)
    t = torch.linspace(0, problem.horizon, 20_001, dtype=torch.float64)[:, None]
    assert solution.report.converged
    assert solution.report.condition_error < 1e-15
    assert problem.rhs(t, solution(t)).distance(solution.velocity(t)).max() < 1e-8


def test_no_solution():
    report = dr.solve(dr.examples.rotating_ellipse((1.8, -1)), steps=70).report
    assert not report.converged
    assert "out of reach" in report.reason


def test_blow_up():
    report = dr.solve(dr.DifferentialInclusion(lambda t, x: x**2, [1], 2), steps=300).report
    assert not report.converged
    assert "t = " in report.reason


def test_a_nan_is_reported_with_its_time_and_place():
    with pytest.raises(ValueError, match=r"NaN.* t = 0\.5.*, x = "):
        dr.solve(dr.DifferentialInclusion(lambda t, x: torch.where(t > 0.5, torch.nan, -x), [1], 1))


def test_seeds():
    before = torch.get_rng_state()
    recipe = dr.Recipe(lambda i, o: torch.nn.Linear(i, o), optimizer=torch.optim.Adam, steps=3)
    for choice in (None, recipe):
        one, again, two = (
            dr.solve(dr.examples.rotating_ellipse(), choice, seed=s)(1.0) for s in (1, 1, 2)
        )
        assert torch.equal(one, again)
        assert not torch.equal(one, two)
    assert torch.equal(before, torch.get_rng_state())


def test_the_published_linear_control_recipe():
    solution = dr.solve(dr.examples.linear_control(), dr.examples.linear_control_recipe(), seed=42)
    assert solution.history[-1] < 1e-8
    assert solution.report.max_distance < 1e-3


DECAY = dr.DifferentialInclusion(lambda t, x: -x, [1.0], 1.0)
OWN = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.SiLU(), torch.nn.Linear(8, 1))
for index, parameter in enumerate(OWN.parameters()):
    torch.nn.init.normal_(parameter, generator=torch.Generator().manual_seed(index))
RECIPES = {
    "penalty": dr.Recipe(ansatz=dr.Penalty(), steps=25),
    "own network": dr.Recipe(OWN),
    "own points": dr.Recipe(sampler=dr.Points(torch.linspace(0, 1, 50))),
    "L-BFGS": dr.Recipe(optimizer=torch.optim.LBFGS, steps=15),
    "finish": dr.Recipe(optimizer=torch.optim.Adam, steps=80, finish=40),
    "float32": dr.Recipe(dtype=torch.float32),
}


@pytest.mark.parametrize("name", RECIPES)
def test_other_recipes(name):
    assert dr.solve(DECAY, RECIPES[name])(1).item() == pytest.approx(math.exp(-1), abs=1e-3)


def test_a_solution_answers_in_the_callers_form():
    solution, t = dr.solve(DECAY), torch.tensor([0.25, 0.5], requires_grad=True)
    assert solution(t).dtype is torch.float32
    assert solution(0.5).shape == (1, 1)
    assert solution([0, 1]).shape == solution(t.detach().numpy()).shape == (2, 1)
    assert_close(torch.autograd.grad(solution(t).sum(), t)[0][:, None], solution.velocity(t))
    with pytest.raises(ValueError, match=r"t must lie in \[0, 1\]"):
        solution(1.5)


@pytest.mark.parametrize(
    ("rhs", "words"),
    [
        (lambda t, x: None, "must return a set or a tensor"),
        (lambda t, x: x[:, 0], "2 coordinates"),
        (lambda t, x: x @ torch.eye(2), "float32 against float64"),
        (lambda t, x: x @ np.eye(2), "rhs passes its tensors to NumPy"),
        (lambda t, x: np.sin(x), "rhs passes its tensors to NumPy"),
        (lambda t, x: dr.Ball(t - 0.5), "invalid set .*radius.* at t = "),
        (lambda t, x: -dr.NormalCone(dr.Ball(0.5), x), "x0 must lie in the set"),
    ],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_a_bad_right_hand_side(rhs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dr.solve(dr.DifferentialInclusion(rhs, [1, 0], 1))
