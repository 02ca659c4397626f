"""The heat equation with relay feedback, which goes extinct in finite time."""

import functools

import torch
from torch import Tensor

from drpinn_fast.methods.network.samplers import FrontFocused
from drpinn_fast.models.ansatz import InitialValue
from drpinn_fast.models.networks import MLP
from drpinn_fast.optimizers.schedules import Staircase
from drpinn_fast.problems import ParabolicInclusion
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.residuals.measures import DistanceResidual
from drpinn_fast.sets import Box, Sign
from drpinn_fast.solve.recipe import Recipe


def bump(x: Tensor) -> Tensor:
    factors = 4 * x * (1 - x)
    return factors[:, :1] * factors[:, 1:]


@solver_torch()
def relay(strength: float = 0.6, band: float = 0.05) -> ParabolicInclusion:
    """The paper's third problem: u_t - Δu ∈ -strength Sign(u, band) on the unit square, until t =
    0.3.

    Args:
        strength: a positive number. Default: 0.6.
        band: the half-width in which the relay is set-valued; 0 is the exact relay. Default: 0.05.

    Returns:
        A `ParabolicInclusion`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.relay(band=0).horizon
        0.3
    """
    return ParabolicInclusion(
        lambda t, x, u: -strength * Sign(u, band), bump, Box([0, 0], [1, 1]), horizon=0.3
    )


def relay_recipe() -> Recipe:
    """How the paper trains `relay`.

    Returns:
        A `Recipe`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.relay_recipe().steps
        40000
    """
    return Recipe(
        network=MLP(128, 5, torch.nn.init.xavier_normal_),
        ansatz=InitialValue(),
        residual=DistanceResidual(),
        sampler=FrontFocused(2000),
        optimizer=functools.partial(torch.optim.Adam, lr=2e-3, fused=True),
        dtype=torch.float32,
        steps=40_000,
        schedule=Staircase(hold=5000, factor=0.85, every=3000),
        rescale=False,
        goal=0.0,
    )
