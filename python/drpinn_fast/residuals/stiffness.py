"""Sampson's distance: it weighs a residual by the error that it causes, to first order.

In a stiff direction a tiny error of the state makes a huge residual, which is forgotten at once.
With B the residual's Jacobian in the state, |(I + τ² B Bᵀ)^(-1/2) r| is the least change of the
rate, and of the state over τ, that removes r. That is the distance to the inclusion's graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 1 / 20  # τ, as a share of the span of time
_WORK = 4e6  # Jacobians times d³; with many states, neighbouring times share one
_FEWEST = 8


class StiffWeights:
    """`jacobians` maps rows of `times` to (rows, d, d). Rates are measured in `scales`."""

    def __init__(
        self, times: Tensor, jacobians: Callable[[Tensor], Tensor], scales: Tensor, span: float
    ) -> None:
        count, dim = len(times), len(scales)
        share = -(-count // max(_FEWEST, int(_WORK / dim**3)))
        order = times.argsort()
        padded = torch.cat([order, order[-1:].expand(-count % share)])
        self._groups, self._places = padded.view(-1, share), order.argsort()
        middles = self._groups[:, share // 2]
        scaled = jacobians(middles) * (scales / scales[:, None]) * _MEMORY * span
        identity = torch.eye(dim, dtype=scaled.dtype).expand_as(scaled)
        # Not Cholesky's factor of the product, whose rounding would swamp the identity.
        factor = torch.linalg.qr(torch.cat([scaled.mT, identity], 1), "r").R
        inverse = torch.linalg.solve_triangular(factor, identity, upper=True)
        self._weights = inverse / scales[:, None]

    def __call__(self, residual: Tensor) -> Tensor:
        return (residual[self._groups] @ self._weights).flatten(0, 1)[self._places]
