"""Short runs on parabolic inclusions; the long ones are in the benchmark."""

import math

import pytest
import scipy.special
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.checks.norms import Decay
from drpinn_fast.methods.network.samplers import Draw

SQUARE = dr.Box([0, 0], [1, 1])


def sines(x):
    return (math.pi * x).sin().prod(1, True)


def bessel(x):
    quarter = -(2.404826**2) * x.square().sum(1, True) / 4
    return sum(quarter**k / math.factorial(k) ** 2 for k in range(12))


def triangle_mode(x):
    s, c = (math.pi * x).sin(), (math.pi * x).cos()
    return s[:, :1] * s[:, 1:] * (c[:, 1:] - c[:, :1])


def corners(x):
    return x.prod(1, True) * (1 - x.sum(1, True))


def bend(x):
    """The Laplacian of `corners`."""
    return -2 * x.sum(1, True)


def none(t, x, u):
    return 0.0


# name: reaction, domain, exact answer, settings
CASES = {
    "square": (none, SQUARE, lambda t, x: (-2 * math.pi**2 * t).exp() * sines(x), {}),
    "disc": (none, dr.Ball(1, [0, 0]), lambda t, x: (-5.783186 * t).exp() * bessel(x), {}),
    "triangle": (
        none,
        dr.Polytope([[0, 0], [1, 0], [1, 1]]),
        lambda t, x: (-0.5 * math.pi**2 * t).exp() * triangle_mode(x),
        {"diffusivity": 0.1},
    ),
    "cube": (
        lambda t, x, u: 2 * u,
        dr.Box([0] * 3, [1] * 3),
        lambda t, x: ((2 - 3 * math.pi**2) * t).exp() * sines(x),
        {},
    ),
    "a relay on a disc": (
        lambda t, x, u: 4.5 + 4 * t + (1 - x.square().sum(1, True)) - 0.5 * dr.Sign(u),
        dr.Ball(1, [0, 0]),
        lambda t, x: (1 + t) * (1 - x.square().sum(1, True)),
        {},
    ),
    "a wave on a triangle": (
        lambda t, x, u: 5 * (5 * t).cos() * corners(x) - (5 * t).sin() * bend(x),
        dr.Polytope([[0, 0], [1, 0], [0, 1]]),
        lambda t, x: (5 * t).sin() * corners(x),
        {},
    ),
    "boundary values": (
        lambda t, x, u: -u + t + x,
        dr.Box(0, 1),
        lambda t, x: t + x - 1 + ((-1 - math.pi**2) * t).exp() * sines(x),
        {"boundary": lambda t, x: t + x - 1},
    ),
}


def error_of(name, recipe):
    reaction, domain, exact, settings = CASES[name]
    problem = dr.ParabolicInclusion(
        reaction, lambda x: exact(0 * x[:, :1], x), domain, 0.2, **settings
    )
    solution = dr.solve(problem, recipe)
    x = problem.region.sample(4000, torch.Generator().manual_seed(5))
    t = torch.linspace(0, 0.2, 4000, dtype=torch.float64)[:, None]
    return ((solution(t, x) - exact(t, x)).norm() / exact(t, x).norm()).item(), solution


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    error, solution = error_of(
        name, dr.Recipe(dr.MLP(24, 2), sampler=dr.Stratified(256), steps=700)
    )
    assert solution.report.converged, solution.report
    assert solution.report.condition_error < 1e-6
    assert error < 1e-3


def test_the_series_for_bessel_is_right():
    assert bessel(torch.tensor([[0.6, 0.0]]).double()).item() == pytest.approx(
        scipy.special.j0(0.6 * 2.404826)
    )


@pytest.mark.parametrize("ansatz", [dr.Penalty(), dr.InitialValue()])
def test_the_papers_ansatzes(ansatz):
    recipe = dr.Recipe(
        dr.MLP(12, 2), ansatz, None, dr.Stratified(256), dr.LevenbergMarquardt, steps=60
    )
    assert error_of("boundary values", recipe)[0] < 2e-3


@pytest.fixture(scope="module")
def relay():
    recipe = dr.Recipe(dr.MLP(32, 3, mixed_precision=True), sampler=dr.Stratified(384), steps=700)
    return dr.solve(dr.examples.relay(0.6, 0.0), recipe)


def test_the_exact_relay_goes_extinct(relay):
    checks = dr.validate_relay(relay, 0.6, nodes=41, substeps=100, samples=4000)
    assert relay.report.residual == "graph"
    assert checks.relative_error < 3e-3
    assert checks.persistent_entry == pytest.approx(0.165, abs=0.01)
    assert checks.energy_defect < 3e-3
    assert checks.tail_to_zero < 1e-3
    assert not checks.witness_admissible
    # The L² norm of the unit square's torsion function is 0.04126.
    assert checks.tail_to_witness == pytest.approx(0.6 * 0.04126, abs=1e-3)
    assert checks.cloud.rate[checks.cloud.u > 0.05].median() == pytest.approx(-0.6, abs=0.01)
    with pytest.raises(ValueError, match=r"reaction is not -0\.4"):
        dr.validate_relay(relay, 0.4)


def test_a_solution_is_differentiable_in_time_and_space(relay):
    t, x = (torch.tensor(v).double().requires_grad_() for v in ([[0.1]], [[0.3, 0.6]]))
    assert torch.autograd.gradcheck(relay, (t, x))
    assert torch.autograd.gradgradcheck(relay, (t, x))
    assert_close(relay.velocity(t, x), torch.autograd.grad(relay(t, x), t)[0])
    with pytest.raises(ValueError, match="x must lie in the domain"):
        relay(0.1, [2.0, 0.5])


def test_an_untrained_network_is_not_converged():
    assert "Try more steps" in dr.solve(dr.examples.relay(), steps=2).report.reason


def test_first_and_persistent_entry():
    sup = torch.tensor([3.0, 0.5, 2.0, 0.5, 0.1])
    decay = Decay(torch.arange(5.0), sup, sup)
    assert (decay.first_entry(1), decay.persistent_entry(1), decay.first_entry(0.1)) == (1, 3, None)


@pytest.mark.parametrize(("kind", "column"), [(dr.FrontFocused, 0), (dr.ResidualBased, 1)])
def test_adaptive_samplers_go_where_they_should(kind, column):
    def inspect(points):  # the state is least at small t, the residual largest at small x
        return points[:, :1], 1 - points[:, 1:2]

    draw = Draw(dr.examples.relay(), 0.0, 0.3, torch.Generator().manual_seed(0), 0, inspect)
    uniform, hard = kind(2000)(draw).split([1400, 600])
    assert hard[:, column].max() < 0.35 * uniform[:, column].max()
    assert (hard[:, 1:] - 0.5).abs().max() <= 0.45


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"u0": lambda x: sines(x)[:, 0]}, r"u0 must return shape \(512, 1\)"),
        ({"domain": dr.Box([0, 0], [1, math.inf])}, "domain must be bounded"),
        ({"domain": dr.Polytope([[0, 0], [1, 1]])}, "flat"),
        ({"domain": dr.Box([0] * 257, 1)}, "at most 256 dimensions"),
        ({"operator": dr.Diffusion(lambda t, x: x[:, :1] - 0.5)}, "must be positive.* at t ="),
        ({"operator": dr.Diffusion([[1, 2], [2, 1]])}, "must be positive definite"),
        ({"operator": dr.Diffusion([1, 2, 3])}, "one for each of the 1 components"),
        ({"operator": dr.Diffusion(1, [1, 2, 3])}, "velocity must .* 2 coordinates"),
        ({"operator": dr.Ito(0, torch.ones(3, 2))}, r"volatility must be .* \(2, k\)"),
        ({"operator": dr.Ito(lambda t, x: x[:, 0], 1)}, "drift must give a row for each point"),
        ({"operator": dr.Ito(0, 1), "diffusivity": 2}, "diffusivity or operator"),
        ({"boundary": dr.Flux(0, where=lambda x: x[:, 0] > 2)}, "picks no part"),
        ({"boundary": dr.Flux(0, where=lambda x: x[:, 0])}, "where must return booleans"),
        ({"boundary": dr.Flux(lambda t, x, u: x)}, "g must return .* 1 coordinates"),
        ({"boundary": [0, 1]}, "boundary must return shape"),
        ({"domain": dr.WholeSpace([0, 0]), "boundary": 1}, "has no boundary"),
        ({"horizon": -1}, "horizon must be a positive"),
    ],
)
def test_bad_problems(change, words):
    with pytest.raises(ValueError, match=words):
        dr.ParabolicInclusion(
            **{"reaction": none, "u0": sines, "domain": SQUARE, "horizon": 1} | change
        )
