"""A damped rotation, driven by controls in the l1 diamond."""

import functools

import numpy as np
import torch

from drpinn_fast.methods.network.samplers import Equispaced
from drpinn_fast.models.ansatz import InitialValue
from drpinn_fast.models.networks import MLP
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.residuals.measures import DistanceResidual
from drpinn_fast.sets import Polytope
from drpinn_fast.solve.recipe import Recipe

with solver_torch():  # the import may come under any of the caller's settings
    DRIFT = torch.tensor([[-0.5, 1.0], [-1.0, -0.5]], dtype=torch.float64)


def raw_controls() -> Polytope:
    """The diamond's corners, and eight redundant points inside for Quickhull to remove."""
    inner = np.random.default_rng(42).uniform(-0.35, 0.35, (8, 2))
    return Polytope(np.vstack([np.eye(2), -np.eye(2), inner]))


@solver_torch()
def linear_control() -> DifferentialInclusion:
    """The paper's first problem: x' ∈ A x + U from (1, 0), until t = 1.5.

    Returns:
        A `DifferentialInclusion`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.linear_control().horizon
        1.5
    """
    controls = raw_controls().reduced()
    turn = {dtype: DRIFT.T.to(dtype) for dtype in (torch.float32, torch.float64)}
    return DifferentialInclusion(lambda t, x: x @ turn[x.dtype] + controls, [1.0, 0.0], 1.5)


def linear_control_recipe() -> Recipe:
    """How the paper trains `linear_control`.

    Returns:
        A `Recipe`.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.examples.linear_control_recipe().network.width
        64
    """
    return Recipe(
        network=MLP(64, 3, torch.nn.init.xavier_normal_),
        ansatz=InitialValue(),
        residual=DistanceResidual(),
        sampler=Equispaced(300),
        optimizer=functools.partial(torch.optim.Adam, lr=1e-3, fused=True),
        dtype=torch.float32,
        steps=1000,
        rescale=False,
        goal=0.0,
    )
