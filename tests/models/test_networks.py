"""Forward-propagated derivatives against autograd."""

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.models.networks import jet_by_autograd, recorded_jacobian
from drpinn_fast.optimizers.levenberg import jacobian_by_autograd
from drpinn_fast.solve.run import Run
from known.stopping import heston, in_a_ball


def on_box(sides):
    box = dr.Box([0] * len(sides), sides)
    return dr.ParabolicInclusion(
        lambda t, x, u: -u,
        lambda x: (torch.pi * x / x.new_tensor(sides)).sin().prod(1, True) + 2,
        box,
        0.5,
        diffusivity=0.7,
        boundary=2.0,
    )


PROBLEMS = {
    "Heston": heston(),
    "six dimensions": in_a_ball(6)[0],
    "ordinary": dr.examples.linear_control(),
    "endpoints": dr.examples.rotating_ellipse(),
    "interval": on_box([2.0]),
    "rectangle": on_box([1.0, 2.0]),
    "cuboid": on_box([1.0, 2.0, 0.5]),
    "disc": dr.ParabolicInclusion(
        lambda t, x, u: 0.0, lambda x: 1 - x.square().sum(1, True), dr.Ball(1, [0, 0]), 0.1
    ),
}


def trial_of(name, mixed=False, **settings):
    network = dr.MLP(7, 3, torch.nn.init.xavier_normal_, mixed)
    run = Run(PROBLEMS[name], dr.Recipe(network, windows=False, **settings), 0)
    return run.trainer.fit.trial, PROBLEMS[name].spread_points(23).to(run.settings.dtype)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({}, 1e-10),
        ({"rescale": False}, 1e-10),
        ({"mixed": True}, 2e-4),
        ({"dtype": torch.float32}, 2e-4),
    ],
)
def test_rates_and_their_gradients(name, settings, tolerance):
    trial, points = trial_of(name, **settings)
    state, rate = trial.state_and_rate(points)
    jet = jet_by_autograd(trial, points, trial.problem.local(points))
    assert_close((state, rate), (jet.value, jet.rate), atol=tolerance, rtol=tolerance)
    gradients = [
        torch.autograd.grad((u * z).square().mean(), list(trial.network.parameters()))
        for u, z in ((state, rate), (jet.value, jet.rate))
    ]
    assert_close(*gradients, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", ["ordinary", "rectangle"])
def test_the_jacobian_of_levenberg_marquardt(name):
    (trial, points), recordings = trial_of(name), []
    rate = trial.state_and_rate(points, recordings)[1]
    trial.state_and_rate(points + 0.01)  # a later pass must not take this one's memory
    plain = jet_by_autograd(trial, points, trial.problem.local(points)).rate.T.flatten()
    expected = jacobian_by_autograd(plain, list(trial.network.parameters()))
    assert_close(recorded_jacobian(rate, recordings), expected)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, x: x.sin() - (1 + x[:, :1] ** 2) * dr.Ellipsoid([0.2, 0.1]),
        lambda t, x: dr.Product(3 + x[:, 1:], dr.Box([1], [2])),
        lambda t, x: 2 + dr.Ball(x[:, :1] ** 2 / 9),
    ],
)
def test_a_step_follows_the_gradient_of_the_squared_distance(rhs):
    recipe = dr.Recipe(
        dr.MLP(7, 2, torch.nn.init.xavier_normal_),
        residual=dr.DistanceResidual(),
        sampler=dr.Equispaced(9),
        optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.0),
        rescale=False,
    )
    run = Run(dr.DifferentialInclusion(rhs, [1, 2], 1), recipe, 0)
    run.step(1)
    trial, t = run.trainer.fit.trial, torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    jet, parameters = (
        jet_by_autograd(trial, t, trial.problem.local(t)),
        list(trial.network.parameters()),
    )
    expected = torch.autograd.grad(rhs(t, jet.value).squared_distance(jet.rate).mean(), parameters)
    assert_close([parameter.grad for parameter in parameters], list(expected))
