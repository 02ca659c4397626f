"""Predictive control of x' = A x + B u: with the states as variables, and condensed."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from known.layers import Layer, Pattern


def _staged(A, B, x0, stages: int, weights, limits) -> Layer:
    """In the variables u₀, x₁, u₁, x₂, ..., with `weights` and `limits` for one pair of them."""
    states, inputs = B.shape[-2:]
    width = inputs + states
    minus = np.broadcast_to(-np.eye(states), A.shape)
    block = Pattern.of(torch.from_numpy(np.concatenate([A, B, minus], -1)))
    stage = torch.arange(stages)[:, None]
    rows = (block.rows + states * stage).ravel()
    columns = (block.columns + width * stage - states).ravel()
    kept = columns >= 0  # x₀ is known, and goes to the right side
    values = block.values.tile(stages)[..., kept]
    E = Pattern(rows[kept], columns[kept], values, (states * stages, width * stages))
    e = torch.zeros(len(x0), states * stages, dtype=torch.float64)
    e[:, :states] = torch.from_numpy(-(A @ x0[..., None])[..., 0])
    weights, limits = (torch.from_numpy(part).tile(stages) for part in (weights, limits))
    p = e.new_zeros(len(x0), width * stages)
    return Layer(p, Pattern.diagonal(weights), E, e, lower=-limits, upper=limits)


def masses(count: int, stages: int, points: int, seed: int = 0) -> Layer:
    """A chain of springs between two walls, with a force on each mass. Speeds cost nothing."""
    eye = np.eye(count)
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * eye
    rates = np.block([[0 * eye, eye, 0 * eye], [springs, 0 * eye, eye], [np.tile(0 * eye, 3)]])
    A, B = np.split(expm(0.5 * rates)[: 2 * count], [2 * count], 1)
    x0 = np.random.default_rng(seed).uniform(-1.5, 1.5, (points, 2 * count))
    weights, limits = np.repeat([0.1, 1.0, 0.0], count), np.repeat([0.5, 4.0, 4.0], count)
    return _staged(A, B, x0, stages, weights, limits)


def _plant(dice: np.random.Generator, states: int, inputs: int, *batch: int):
    """Lightly damped rotations, so that a state left alone never grows in norm."""
    turn = dice.normal(size=(*batch, states, states)) / states**0.5
    A = 0.98 * expm(0.2 * (turn - turn.swapaxes(-1, -2)))
    return A, 0.3 * dice.normal(size=(*batch, states, inputs))


def own_dynamics(
    points: int, stages: int = 20, states: int = 12, inputs: int = 4, seed: int = 0
) -> Layer:
    """Each point has its own A and B. `dense()` gives the matrices that are mostly zeros."""
    dice = np.random.default_rng(seed)
    A, B = _plant(dice, states, inputs, points)
    x0 = dice.normal(size=(points, states))
    x0 *= 4 / np.linalg.norm(x0, axis=1, keepdims=True)
    weights, limits = (np.repeat(pair, [inputs, states]) for pair in ([0.1, 1.0], [0.5, 4.0]))
    return _staged(A, B, x0, stages, weights, limits)


def closed_loop(
    stages: int, steps: int, solve: Callable[[Layer], Tensor] = Layer.point, seed: int = 0
) -> Layer:
    """The programmes that a loop meets, one a step, in the 4 inputs of each stage.

    The 12 states are rows. `solve` is given each step as a batch of one, and steers the plant.
    """
    dice, states, inputs = np.random.default_rng(seed), 12, 4
    A, B = (torch.from_numpy(part) for part in _plant(dice, states, inputs))
    powers = torch.stack([torch.linalg.matrix_power(A, k) for k in range(stages + 1)])
    G = A.new_zeros(stages, states, stages, inputs)
    for k in range(stages):
        G[k:, :, k] = powers[: stages - k] @ B
    G, coasting = G.view(stages * states, -1), powers[1:].reshape(-1, states)
    Q = G.T @ G + 0.1 * torch.eye(stages * inputs, dtype=torch.float64)
    limit = A.new_full((stages * inputs,), 0.5)
    shared = Layer(limit, (Q + Q.T) / 2, G=G, lower=-limit, upper=limit)
    x, gust, met = A.new_zeros(states), A.new_zeros(states), []
    for noise in torch.from_numpy(dice.normal(size=(steps, states))):
        gust = 0.8 * gust + 0.1 * noise
        x = x + gust
        free = coasting @ x
        # A limit gives way where coasting would break it, so that no gust leaves the set empty.
        low, high = (-1 - free).clamp(max=-0.01), (1 - free).clamp(min=0.01)
        met.append((G.T @ free, low, high))
        u = solve(shared._replace(p=met[-1][0][None], low=low, high=high))[0, :inputs]
        x = A @ x + B @ u
    p, low, high = (torch.stack(part) for part in zip(*met, strict=True))
    return shared._replace(p=p, low=low, high=high)
