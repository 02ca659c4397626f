"""`time_step` on parabolic inclusions, against closed forms and fine splitting."""

import math

import pytest
import torch

import drpinn_fast as dr

ROD = dr.Box(0, 1)


def sine(x):
    return (math.pi * x).sin()


# name: diffusivity, reaction, u0, horizon, a place, and u there at the horizon
RODS = {
    "seed": (0.05, lambda t, x, u: 10 * u * (1 - u), lambda x: sine(x) / 1e3, 1.5, 0.1, 0.6540),
    "obstacles": (
        0.005,
        lambda t, x, u: 5 * u - dr.NormalCone(dr.Box(-1, 1), u),
        lambda x: sine(2 * x) / 10,
        1.5,
        0.02,
        0.591,
    ),
    "narrow source": (
        1,
        lambda t, x, u: 40 * (-(((x - 0.3) / 0.01) ** 2)).exp() - 0.5 * dr.Sign(u),
        lambda x: sine(x) / 10,
        0.5,
        0.3,
        0.0950,
    ),
    "short pulse": (
        1,
        lambda t, x, u: 1e3 * sine(x) * ((t > 0.9) & (t < 0.901)),
        lambda x: 0 * x,
        1,
        0.5,
        math.exp(-0.0995 * math.pi**2),
    ),
}


@pytest.mark.parametrize("name", RODS)
def test_rods(name):
    diffusivity, reaction, u0, horizon, place, value = RODS[name]
    problem = dr.ParabolicInclusion(reaction, u0, ROD, horizon, diffusivity=diffusivity)
    field = dr.time_step(problem, tolerance=3e-3)
    assert field(horizon, [place]).item() == pytest.approx(value, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [
        dr.Ellipse(1.0, 0.4, 0.5),
        dr.Polytope([[0, 0], [1, 0.2], [0.3, 1]]),
        dr.Ball(0.7, [0.1, 0, 0]),
        dr.Polytope([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.2, 0.1, 1]]),
    ],
    ids=repr,
)
def test_a_relay_on_every_kind_of_domain(domain):
    def exact(t, x):
        return (2 * t + 1) * (x.sum(1, True)).exp()

    def reaction(t, x, u):
        return (2 / (2 * t + 1) - x.shape[1]) * exact(t, x) + 1 - dr.Sign(u)

    def boundary(t, x):  # right only there
        return exact(t, x) + 3 * t * region.bubble(x)

    region = dr.ParabolicInclusion(reaction, lambda x: 0.0, domain, 1).region
    problem = dr.ParabolicInclusion(reaction, lambda x: exact(0, x), domain, 0.2, boundary=boundary)
    field, x = dr.time_step(problem), region.sample(500, torch.Generator().manual_seed(0))
    assert (field(0.15, x) - exact(0.15, x)).norm() < 3e-3 * exact(0.15, x).norm()


def test_a_blow_up_is_named():
    problem = dr.ParabolicInclusion(lambda t, x, u: u**3, lambda x: 10 * sine(x), ROD, 1)
    with pytest.raises(RuntimeError, match=r"at t = 0\.005.*blow up"):
        dr.time_step(problem)
