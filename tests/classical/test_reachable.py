import math

import pytest
import scipy.integrate
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.paper.control import DRIFT, raw_controls
from zoo import normal

DOUBLE_INTEGRATOR = [[0, 1], [0, 0]], [[0.0], [1.0]] @ dr.Box(-1, 1), [0, 0]


def test_the_support_function_of_the_double_integrator():
    directions = normal(40, 2)
    expected = [
        scipy.integrate.quad(lambda s, a=a, b=b: abs(a * s + b), 0, 2, points=[-b / a])[0]
        for a, b in directions.tolist()
    ]
    support = dr.ReachableTube(*DOUBLE_INTEGRATOR).support(2.0, directions)
    assert support.tolist() == pytest.approx(expected, abs=1e-9)


def test_the_distance_to_a_turning_disc():
    tube = dr.ReachableTube([[0, -1], [1, 0]], dr.Ball(0.5), [1, 0])
    t, x = torch.linspace(0, 2, 12).double(), normal(12, 2)
    expected = ((x - torch.stack([t.cos(), t.sin()], 1)).norm(dim=1) - t / 2).clamp(min=0)
    assert (expected == 0).any()
    assert_close(tube.distance(t, x), expected, atol=1e-6, rtol=0)


def test_membership_beside_a_curved_boundary():
    # At t = 1 and speed 0 the double integrator reaches as far as 1/4.
    inside = dr.ReachableTube(*DOUBLE_INTEGRATOR).contains(1, [[0.24999, 0], [0.25001, 0]])
    assert inside.tolist() == [True, False]


def test_sampled_trajectories_and_a_network_stay_inside():
    tube = dr.ReachableTube(DRIFT, raw_controls(), [1, 0])
    cloud = tube.sample(1.5, count=6, times=9)
    path = dr.solve(dr.examples.linear_control())(cloud.times)
    states = torch.cat([cloud.states, path[None]])
    assert states.shape == (11, 9, 2)
    assert cloud.integration_error < 1e-8
    assert tube.contains(cloud.times.repeat(11), states.flatten(0, 1)).all()


def test_one_sided_hausdorff():
    assert dr.one_sided_hausdorff([[[0.0]], [[5.0]]], [[[1.0]], [[2.0]], [[90.0]]]).tolist() == [3]
    with pytest.raises(ValueError, match="same T and d"):
        dr.one_sided_hausdorff(normal(2, 1, 2), normal(2, 5, 2))


def test_bad_input():
    with pytest.raises(ValueError, match="bounded"):
        dr.ReachableTube([[0]], dr.Box(0, math.inf), [0])
    with pytest.raises(ValueError, match="t must be a non-negative"):
        dr.ReachableTube(*DOUBLE_INTEGRATOR).support(-1, [1, 0])
