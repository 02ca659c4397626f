import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import torch

import drpinn_fast as dr
from drpinn_fast.classical.runge_kutta import RungeKutta
from drpinn_fast.classical.steering_cost import Objective
from drpinn_fast.paper.ellipse import controls, drift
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


@pytest.mark.parametrize(
    ("drift", "radius", "target", "tolerance"),
    [
        (lambda t, x: 60 * x.flip(1) * x.new_tensor([1, -1]), 60.0, [0.8, 0.3], 1e-3),
        (lambda t, x: -x, 2e-3, [1e-3, 5e-4], 1e-6),
    ],
    ids=["too quick for the grid", "too small for the weight"],
)
def test_the_defaults_adapt_and_inference_mode_does_no_harm(drift, radius, target, tolerance):
    x0 = [target[0], 0]
    with torch.inference_mode():
        (stage,) = dr.steer(
            drift,
            lambda t: dr.Ball(radius),
            x0,
            2,
            target,
            level_weights=[0.01],
            nodes=4,
            tolerance=tolerance,
        )
    times = torch.linspace(0, 2, 20_001).double()
    control = scipy.interpolate.make_interp_spline(times, stage.control(times), 1)

    def slope(t, x):
        return drift(t, torch.tensor(x)[None])[0].numpy() + control(t)

    end = scipy.integrate.solve_ivp(slope, (0, 2), x0, "DOP853", rtol=1e-6, atol=1e-12).y[:, -1]
    assert stage.reached
    assert stage.states.shape == (120, 2)
    assert end == pytest.approx(target, abs=2 * tolerance)
