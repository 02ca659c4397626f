"""The default recipe on parabolic inclusions of every kind, in up to three dimensions."""

import math

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.solve.run import Run
from known import stopping
from known.parabolic import CASES, FLOOR, ROD, Case, sine

SQUARE = dr.Box([0, 0], 1)


def unchecked(problem, goal=None):
    """Where the answer is known, the check would only take time."""
    run = Run(problem, dr.Recipe(goal=goal), 0)
    run.train(5000, False)
    assert run.trainer.done
    return dr.Solution(problem, Pieces(run.trainer.trials()), None, run.history)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, build in CASES.items() if build().exact])
def test_closed_forms(name):
    case = CASES[name]()
    assert case.error_of(unchecked(case.problem, 2e-4)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, build in CASES.items() if build().value])
def test_known_values(name):
    """The smallest value is known to two digits, which is the absolute tolerance."""
    problem, _, (t, x, u), _ = CASES[name]()
    assert unchecked(problem)(t, [x]).item() == pytest.approx(u, rel=3e-3, abs=5e-7)


def two_modes(t, x):
    """Of the heat equation on a unit cube with the diffusivity 0.1, under a source of u."""
    rate, second = 0.1 * math.pi**2, sine(torch.cat([2 * x[:, :1], x[:, 1:]], 1))
    return ((1 - rate * x.shape[1]) * t).exp() * (sine(x) + (-3 * rate * t).exp() * second / 2)


def receding(t, x):
    """It touches the floor beyond a tilted plane, which moves."""
    return (x.mean(1, True) + t - 0.6).relu() ** 3


def over_the_floor(t, x, u):
    depth = (x.mean(1, True) + t - 0.6).relu()
    pushed_down = 3 * depth**2 - 0.6 * depth / x.shape[1] - (depth == 0).to(u)
    return pushed_down - dr.NormalCone(FLOOR, u)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("exact", "reaction"), [(two_modes, lambda t, x, u: u), (receding, over_the_floor)]
)
def test_the_default_recipe_in_two_and_three_dimensions(exact, reaction, dim):
    cube = dr.Box([0] * dim, 1)
    problem = dr.ParabolicInclusion(
        reaction, lambda x: exact(0 * x[:, :1], x), cube, 0.2, diffusivity=0.1, boundary=exact
    )
    solution = dr.solve(problem)
    assert solution.report.converged, solution.report
    assert solution.report.windows > 1  # a tanh network would have one
    assert Case(problem, exact).error_of(solution) < 1e-3


def test_an_american_put():
    option = stopping.put_on_product(1)
    solution = dr.solve(option.problem())
    assert solution.report.converged
    assert solution(1, option.spot).item() == pytest.approx(option.price, rel=2e-3)
    with pytest.raises(ValueError, match="within the diffusion's reach"):
        solution(1, [5.0])


def test_hestons_put():
    prices = unchecked(stopping.heston(), 4e-4)(0.25, stopping.HESTON_SPOTS)
    assert prices[:, 0].tolist() == pytest.approx(stopping.HESTON_PRICES, abs=2e-3)


def zero(t, x, u):
    return 0.0


def lifting_off(t, x):
    """It rests on the floor at x = 0 until t = 1/2, with a flux, and then leaves it without one."""
    return (0.5 - t).relu() ** 2 * -x + (t - 0.5).relu() ** 2 + x**2


def lifting(t, x, u):
    return 2 * (0.5 - t).relu() * x + 2 * (t - 0.5).relu() - 2


def plane_wave(t, x):
    return (-t).exp() * (x[:, :1] + 2 * x[:, 1:2] - t).sin()


def pair(t, x):
    return sine(x) * torch.cat([(3 * t).cos(), (3 * t).sin()], 1) * 0.5


# name: the exact answer, the reaction, the domain, settings, and the error that splines may have
MADE = {
    "Signorini": (
        lifting_off,
        lifting,
        ROD,
        {
            "boundary": dr.Flux(
                lambda t, x, u: -dr.NormalCone(FLOOR, u), lambda x: x < 0.5, lifting_off
            )
        },
        1e-3,
    ),
    "a matrix and a drift, around a hole": (
        plane_wave,
        lambda t, x, u: 0.3 * u,
        dr.Region(lambda x: (x - 0.5).norm(dim=1, keepdim=True) - 0.2, SQUARE),
        {"operator": dr.Diffusion([[0.3, 0.05], [0.05, 0.2]], [0.6, 0.2]), "boundary": plane_wave},
        1e-3,
    ),
    "a volatility that varies": (
        lambda t, x: (0.29 * t).exp() * x**2,
        zero,
        dr.WholeSpace(dr.Box(1, 2)),
        {"operator": dr.Ito(lambda t, x: 0.1 * x, lambda t, x: 0.3 * x)},
        1e-3,
    ),
    "a system in a ball": (
        pair,
        lambda t, x, u: (
            math.pi**2 * u * u.new_tensor([0.1, 0.3])
            + 3 * u.flip(1) * u.new_tensor([-1, 1])
            - dr.NormalCone(dr.Ball(1.0), u)
        ),
        ROD,
        {"operator": dr.Diffusion([0.1, 0.3])},
        1e-3,
    ),
    "two layers": (
        lambda t, x: torch.where(x < 0.4, x, 0.4 + 5 * (x - 0.4)),
        zero,
        ROD,
        {
            "operator": dr.Diffusion(lambda t, x: torch.where(x < 0.4, 1, 0.2)),
            "boundary": lambda t, x: 3.4 * x,
        },
        3e-3,  # training spreads the conductivity's jump over a layer
    ),
}


def made(name):
    exact, reaction, domain, settings, target = MADE[name]
    problem = dr.ParabolicInclusion(
        reaction, lambda x: exact(0 * x[:, :1], x), domain, 1, **settings
    )
    return Case(problem, exact, target=target)


@pytest.mark.parametrize("name", MADE)
def test_both_solvers_on_answers_made_to_order(name):
    case = made(name)
    solution = dr.solve(case.problem)
    assert solution.report.converged
    assert case.error_of(solution) < case.target
    assert case.error_of(dr.time_step(case.problem, tolerance=1e-3)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Signorini", "a system in a ball"])
def test_a_tanh_network_takes_them_too(name):
    case = made(name)
    solution = dr.solve(
        case.problem, dr.Recipe(dr.MLP(16, 2), sampler=dr.Stratified(128), steps=500)
    )
    assert case.error_of(solution) < 0.1
    assert solution.report.error == pytest.approx(case.error_of(solution), rel=0.5, abs=1e-3)


def test_saving_resuming_and_seeds(tmp_path):
    problem, recipe = made("Signorini").problem, dr.Recipe(goal=1e-3)
    x = torch.linspace(0, 1, 9).double()[:, None]
    whole = dr.solve(problem, recipe)
    stopped = dr.solve(problem, recipe, steps=7, checkpoint=tmp_path / "run", seed=1)
    assert stopped.report.status is dr.Status.OUT_OF_STEPS
    dr.solve(problem, recipe, checkpoint=tmp_path / "run", seed=1).save(tmp_path / "saved")
    assert torch.equal(dr.load(tmp_path / "saved", problem)(x, x), whole(x, x))
    insulated = dr.Flux(0, lambda x: x < 0.5, lifting_off)
    for change in (
        {"boundary": insulated},
        {"boundary": problem.boundary, "operator": dr.Ito(0, 1)},
    ):
        with pytest.raises(ValueError, match="another problem"):
            dr.load(
                tmp_path / "saved", dr.ParabolicInclusion(lifting, problem.u0, ROD, 1, **change)
            )


def test_a_solution_starts_at_u0_and_is_differentiable():
    solution = unchecked(CASES["hot rod, cold ends"]().problem, 1e-3)
    assert_close(solution(0, [[1e-7], [0.5]]), torch.ones(2, 1).double())
    t, x = (torch.tensor([[v]]).double().requires_grad_() for v in (0.1, 0.3))
    assert torch.autograd.gradgradcheck(solution, (t, x))
    assert_close(solution.velocity(t, x), torch.autograd.grad(solution(t, x), t)[0])
    assert_close(torch.func.vmap(lambda t, x: solution(t, x))(t[None], x[None])[0], solution(t, x))


def test_a_blow_up_and_a_nan_are_named():
    problem = dr.ParabolicInclusion(lambda t, x, u: u**3, lambda x: 10 * sine(x), ROD, 1)
    assert dr.solve(problem, dr.Recipe(goal=1e-2)).report.status is dr.Status.STUCK
    with pytest.raises(ValueError, match=r"NaN.* at t = 0\.5"):
        dr.solve(
            dr.ParabolicInclusion(lambda t, x, u: (0.5 - t).sqrt(), sine, ROD, 1),
            dr.Recipe(goal=1e-2),
        )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: dr.Region(lambda x: -1 - x[:, :1], SQUARE), "Region is empty"),
        (lambda: dr.Region(lambda x: x, SQUARE), "level must return shape"),
        (lambda: dr.Region(sine, dr.Ball(1, [0, 0])), "bounds must be a Box"),
        (lambda: dr.WholeSpace(dr.Box(0, math.inf)), "near must be bounded"),
        (lambda: dr.Diffusion(0), "conductivity must be positive"),
        (lambda: dr.solve(CASES["Robin"]().problem, dr.Recipe(ansatz=dr.HeatLift())), "a Flux"),
        (
            lambda: dr.solve(
                CASES["hot rod, cold ends"]().problem, dr.Recipe(ansatz=dr.InitialValue())
            ),
            "u0 disagrees",
        ),
        (lambda: dr.solve(dr.examples.relay(), dr.Recipe(dr.Splines(), finish=5)), "own finish"),
        (lambda: dr.time_step(stopping.put_on_product(5).problem()), "three dimensions"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
