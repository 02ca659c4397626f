"""Equilibration of switching functions: each s becomes s / |∇s|, so that one γ serves them all.

The length of the gradient in the state is a mean over some points, and not a function of the state.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from drpinn_fast.problems.base import Inclusion
from drpinn_fast.problems.calling import checked_shape, jacobian_of
from drpinn_fast.problems.scales import Slopes
from drpinn_fast.sets.graph import Bands, Graph
from drpinn_fast.sets.interface import graph_residual, jumps


def measure_slopes(
    problem: Inclusion, points: Tensor, state: Tensor, bands: Bands = Bands.MIXED
) -> Slopes:
    """The typical length of each switching function's gradient in the state."""
    slopes: Slopes = []
    state = state.detach().requires_grad_()

    def record(argument: Tensor) -> Tensor:
        rows = argument.expand(len(state), argument.shape[-1])
        slope = jacobian_of(rows, state).nan_to_num(0, 0, 0).square().sum(-1).mean(0).sqrt()
        # One that ignores the state switches at known places, so it can be as sharp as we like.
        sharp = 1e-12 * rows.detach().abs().amax(0).clamp(min=1e-12)
        slopes.append(torch.where(slope > 0, slope, sharp).tolist())
        return argument.new_ones(1)

    with torch.enable_grad(), problem.locating(points, state):
        admissible = problem.admissible(points, state)
        if jumps(admissible):
            graph_residual(admissible, torch.zeros_like(state), Graph(1.0, record, bands=bands))
    return slopes


def scaled_graph(
    gamma: Tensor | float, slopes: Slopes, margin: float = 0.0, bands: Bands = Bands.MIXED
) -> Graph:
    """Settings for one evaluation of the graph residual."""
    remaining = iter(slopes)
    return Graph(gamma, lambda s: s.new_tensor(next(remaining, 1.0)), margin, bands=bands)


def scaled_graph_residual(
    inclusion: Inclusion,
    rate: Tensor,
    state: Tensor,
    points: Tensor,
    gamma: Tensor | float,
    slopes: Sequence[list[float]] = (),
    bands: Bands = Bands.MIXED,
) -> Tensor:
    """The graph residual of an inclusion at some points, with each switch scaled by its slope."""
    with inclusion.locating(points, state):
        graph = scaled_graph(gamma, list(slopes), bands=bands)
        return checked_shape(graph_residual(inclusion.admissible(points, state), rate, graph), rate)
