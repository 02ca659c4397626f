"""Steering with controls in an ellipse that turns and breathes."""

import functools
import math

import torch
from torch import Tensor

from drpinn_fast.methods.network.samplers import Uniform
from drpinn_fast.models.ansatz import Endpoints
from drpinn_fast.models.networks import MLP
from drpinn_fast.optimizers.schedules import Staircase
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.residuals.measures import DistanceResidual
from drpinn_fast.sets import Ellipse
from drpinn_fast.sets.values import Values
from drpinn_fast.solve.recipe import Recipe

HORIZON = 3.0


def drift(t: Tensor, x: Tensor) -> Tensor:
    phase = 2 * math.pi / HORIZON * t
    return torch.cat(
        [x[:, :1].sin() + 0.15 * phase.cos(), 0.5 * x[:, 1:].cos() - 0.2 * phase.sin()], 1
    )


def controls(t: Tensor) -> Ellipse:
    angle = math.pi / HORIZON * t
    return Ellipse(0.3 + 0.4 * angle.sin().abs(), 0.15 + 0.25 * angle.cos().abs(), angle)


@solver_torch()
def rotating_ellipse(target: Values = (1.8, 0.1)) -> DifferentialInclusion:
    """The paper's second problem: x' ∈ g(t, x) + E(t), from the origin, until t = 3.

    Args:
        target: the last state, (2,). Default: (1.8, 0.1).

    Returns:
        A `DifferentialInclusion`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.rotating_ellipse([1.5, 0.0]).dim
        2
    """
    return DifferentialInclusion(
        lambda t, x: drift(t, x) + controls(t), [0.0, 0.0], HORIZON, target
    )


def rotating_ellipse_recipe() -> Recipe:
    """How the paper trains `rotating_ellipse`.

    Returns:
        A `Recipe`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.rotating_ellipse_recipe().ansatz
        Endpoints()
    """
    return Recipe(
        network=MLP(64, 3, torch.nn.init.xavier_uniform_),
        ansatz=Endpoints(),
        residual=DistanceResidual(),
        sampler=Uniform(512),
        optimizer=functools.partial(torch.optim.Adam, lr=2e-3, fused=True),
        steps=7000,
        schedule=Staircase(hold=4000, factor=0.9, every=500),
        rescale=False,
        goal=0.0,
    )
