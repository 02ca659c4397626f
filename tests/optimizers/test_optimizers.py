import pytest
import torch

import drpinn_fast as dr
from zoo import normal, orthogonal


def test_levenberg_marquardt_solves_rosenbrock():
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = dr.LevenbergMarquardt([x])
    losses = [
        optimizer.step(lambda: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])) for _ in range(30)
    ]
    assert losses == sorted(losses, reverse=True)
    assert x.tolist() == pytest.approx([1, 1], abs=1e-10)


def test_soap_beats_adam_on_a_turned_ill_conditioned_regression():
    stretch = torch.logspace(0, -1.5, 8).double()[:, None] * orthogonal(8, 8)
    errors = []
    for kind in (dr.SOAP, torch.optim.Adam):
        W = torch.zeros(8, 8, dtype=torch.float64, requires_grad=True)
        optimizer = kind([W], lr=0.05)
        for step in range(800):
            optimizer.param_groups[0]["lr"] = 0.05 * dr.LinearDecay()(step, 800)
            optimizer.zero_grad()
            (
                normal(32, 8, seed=step + 2) @ stretch @ (W - normal(8, 8, seed=1))
            ).square().sum().backward()
            optimizer.step()
        errors.append((W - normal(8, 8, seed=1)).norm().item())
    assert errors[0] < errors[1] / 10


def test_the_published_staircase():
    factors = [dr.Staircase(5000, 0.85, 3000)(step, 40_000) for step in (0, 7999, 8000, 11_000)]
    assert factors == [1, 1, 0.85, 0.85**2]
