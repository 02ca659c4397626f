"""The gradient and the Hessian of a path's loss, against differences of the loss itself."""

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.methods.collocation.loss import total
from drpinn_fast.methods.collocation.start import first_fit
from drpinn_fast.numerics.bordered import Bordered
from zoo import normal

PENALTY = 3.0


def swing(horizon):
    """Every kind of term is curved: the dynamics, the controls, both costs and the sets."""

    def rhs(t, x):
        drift = torch.cat([x[:, 1:], -x[:, :1].sin() * (1 + t)], 1)
        return drift + (1 + x[:, :1] ** 2) * dr.Ball(0.05)

    cost = dr.Cost(lambda t, x, v: (x * v).sum(1, True) ** 2 + t, lambda t, x: t * x[:, 1:].exp())
    return dr.DifferentialInclusion(
        rhs, [0.5, 0], horizon, dr.Ball(0.1, [0, 2]), cost=cost, within=dr.Ball(0.9)
    )


def differences(function, point, hop=2e-5):
    hops = hop * torch.eye(len(point), dtype=point.dtype)
    return torch.stack([(function(point + h) - function(point - h)) / (2 * hop) for h in hops])


@pytest.mark.parametrize("horizon", [1.5, dr.Unknown(1.5, 0.1, 5)], ids=["fixed", "free"])
@torch.no_grad()
def test_the_derivatives_of_a_paths_loss(horizon):
    knots = torch.tensor([0, 0.4, 1], dtype=torch.float64)
    fit = first_fit(swing(horizon), knots, 1.0, torch.Generator().manual_seed(0))
    fit.vector += 0.1 * normal(len(fit.vector))
    fit.update_multipliers(2.0)
    terms, gradient = fit._linearized(PENALTY, is_exact=True)
    system = Bordered(len(fit.path.weights))
    system.update([term.curvature for term in terms], torch.zeros(len(gradient), dtype=torch.bool))

    def loss(vector):
        return vector.new_tensor(total(fit.terms, vector, PENALTY)[1])

    def slope(vector):
        return differences(loss, vector)

    # Solving with the Hessian must undo its products with some directions.
    directions = normal(3, len(gradient), seed=1)
    products = differences(lambda c: slope(fit.vector + c @ directions), torch.zeros(3).double())
    assert_close(gradient, slope(fit.vector), atol=1e-6 * gradient.norm(), rtol=0)
    damping = torch.full_like(gradient, products.abs().max())
    assert system.factor(damping)
    found = torch.stack([system.solve(side) for side in products + damping * directions])
    assert_close(found, directions, atol=3e-6, rtol=0)
