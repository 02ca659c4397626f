import numpy as np
import pytest
import scipy.integrate
import torch

import drpinn_fast as dr
from drpinn_fast.paper.ellipse import controls, drift
from drpinn_fast.reference.runge_kutta import RungeKutta
from drpinn_fast.reference.steering import Objective
from zoo import normal


@pytest.mark.parametrize("always", [False, True])
def test_the_gradient_against_central_differences(always):
    scheme = RungeKutta(drift, torch.zeros(2).double(), 3.0, 15)
    objective = Objective(scheme, controls, normal(2), dr.SteeringCost(terminal=1.0), always)
    z = normal(12).numpy()
    slopes = [
        (objective(z + h, 0.1)[0] - objective(z - h, 0.1)[0]) / 2e-6 for h in 1e-6 * np.eye(12)
    ]
    assert objective(z, 0.1)[1] == pytest.approx(slopes, abs=1e-7)


@pytest.mark.parametrize("always", [False, True])
def test_the_control_reaches_the_target_under_another_integrator(always):
    *_, stage = dr.steer(
        drift, controls, [0, 0], 3, [1.8, 0.1], iterations=120, always_admissible=always
    )

    def slope(t, x):
        now = torch.tensor([[t]], dtype=torch.float64)
        return (drift(now, torch.tensor(x)[None]) + stage.control(now))[0].numpy()

    end = scipy.integrate.solve_ivp(slope, (0, 3), [0.0, 0.0], rtol=1e-7, atol=1e-8).y[:, -1]
    assert stage.reached
    assert end == pytest.approx([1.8, 0.1], abs=1e-3)
    t = torch.linspace(0, 3, 2001).double()[:, None] if always else stage.times
    assert controls(t).contains(stage.control(t)).all()
    assert stage.level(t).max() < 1


def test_a_shifted_ball_in_three_dimensions():
    ball = dr.Ball(1.0) + [1.0, 0.0, 0.0]
    (stage,) = dr.steer(
        lambda t, x: 0 * x,
        lambda t: ball,
        [0] * 3,
        1,
        [1, 0.3, 0.4],
        level_weights=[1],
        steps=10,
        nodes=3,
    )
    control = stage.control(stage.times)
    assert torch.trapezoid(control, dx=0.1, dim=0).tolist() == pytest.approx(
        [1, 0.3, 0.4], abs=1e-3
    )
    offsets = control - torch.tensor([1, 0, 0])
    assert stage.mean_level == pytest.approx(offsets.square().sum(1).mean().item())


def test_an_unreachable_target_is_reported():
    with pytest.warns(UserWarning, match="out of reach"):
        stages = dr.steer(drift, controls, [0, 0], 3, [1.8, -1], iterations=10)
    assert not stages[-1].reached


def test_bad_input():
    with pytest.raises(TypeError, match="controls must return a Ball"):
        dr.steer(drift, lambda t: dr.Box(0, 1), [0, 0], 1, [0, 0])
    with pytest.raises(ValueError, match="drift is NaN or infinite at t = 0"):
        dr.steer(lambda t, x: x.log(), controls, [-1, 0], 1, [0, 0])
