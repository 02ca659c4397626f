"""The damped normal equations (JᵀJ + λ tr(JᵀJ) I) s = Jᵀr, for two kinds of Jacobian J.

Each has `factor` for a λ and then `solve` for any r: by Cholesky's method, or for a wide output
layer by conjugate gradients. If it `is_flat`, no step changes the residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.numerics.damping import DampingRule
from drpinn_fast.numerics.dense import cholesky

_RANK_FLOOR = 1e-11  # mixtures of features that are this small beside the largest are rounding
_MOST_DIRECT = 1500  # unknowns; past that, conjugate gradients cost less than a factorization
_MOST_ITERATIONS, _ITERATION_TOLERANCE = 100, 1e-4
_MOST_DAMPING = 1e3  # by then the step is a short one down the gradient


class Dense:
    """Each parameter moves in proportion to the square of its `mobility`."""

    def __init__(self, jacobian: Tensor, mobility: Tensor) -> None:
        self._moving = jacobian.any(1)  # rows inside their set say nothing
        self.is_flat = not self._moving.any()
        self._jacobian = jacobian = jacobian[self._moving] * mobility
        self._mobility, self._is_wide = mobility, len(jacobian) < jacobian.shape[1]
        self._gram = jacobian @ jacobian.T if self._is_wide else jacobian.T @ jacobian

    def damping_rule(self, loss: float) -> DampingRule:
        return DampingRule(down=15, up=6, least=1e-16, most=_MOST_DAMPING)

    def factor(self, damping: float) -> bool:
        self._factor = cholesky(self._gram, damping * self._gram.trace())
        return self._factor is not None

    def solve(self, residuals: Tensor) -> Tensor:
        assert self._factor is not None
        jacobian, values = self._jacobian, residuals.flatten()[self._moving].double()[:, None]
        if self._is_wide:
            return self._mobility * (jacobian.T @ torch.cholesky_solve(values, self._factor))[:, 0]
        return self._mobility * torch.cholesky_solve(jacobian.T @ values, self._factor)[:, 0]


class Block(NamedTuple):
    """Row (k, n) has the slope Σ_c slopes[n, k, c, i] features[n, c, j] in the weight (i, j)."""

    slopes: Tensor
    features: Tensor


class OutputLayer:
    """The Jacobian in a last linear layer alone, whose bias is the weight of the last feature.

    It is never formed, so memory grows as the square of the outputs and not with the features too.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        weighted = torch.cat(
            [(b.slopes.norm(dim=(1, 3))[..., None] * b.features).flatten(0, 1) for b in blocks]
        )
        self._trace = weighted.square().sum()
        self.is_flat = not self._trace > 0
        # In the features' singular basis the normal equations keep the digits of the small ones.
        _, strengths, basis = torch.linalg.svd(weighted, full_matrices=False)
        self._basis = basis[strengths >= _RANK_FLOOR * strengths[0]]
        self._blocks = [Block(b.slopes, b.features @ self._basis.T) for b in blocks]
        self._shape = blocks[0].slopes.shape[-1], len(self._basis)
        self._is_direct = self._shape[0] * self._shape[1] <= _MOST_DIRECT
        if self._is_direct:
            self._gram = torch.stack([_gram(block) for block in self._blocks]).sum(0)
        else:
            self._axes, self._gram = self._decoupled()

    def damping_rule(self, loss: float) -> DampingRule:
        # A floor in proportion to the loss bounds the step, so the weights cannot go wild.
        least = min(max(1e-9 * loss, 1e-26), 1e-11)
        return DampingRule(down=300, up=30, least=least, most=_MOST_DAMPING)

    def factor(self, damping: float) -> bool:
        self._shift = damping * self._trace
        self._factor = cholesky(self._gram, self._shift)
        return self._factor is not None

    def solve(self, residuals: Tensor) -> Tensor:
        assert self._factor is not None
        counts = [block.slopes.shape[:2].numel() for block in self._blocks]
        parts = zip(residuals.double().split(counts), self._blocks, strict=True)
        side = self._pulled_back([part.view(-1, len(b.slopes)).T for part, b in parts])
        if self._is_direct:
            found = torch.cholesky_solve(side.reshape(-1, 1), self._factor).view(self._shape)
        else:
            found = self._iterated(side, self._shift, self._factor)
        found = found @ self._basis
        return torch.cat([found[:, :-1].flatten(), found[:, -1]])

    def _pulled_back(self, rows: Sequence[Tensor]) -> Tensor:
        total = rows[0].new_zeros(self._shape)
        for values, (slopes, features) in zip(rows, self._blocks, strict=True):
            outputs = (values[:, None] @ slopes.flatten(2)).view(-1, self._shape[0])
            total += outputs.T @ features.flatten(0, 1)
        return total

    def _decoupled(self) -> tuple[Tensor, Tensor]:
        """Returns axes in which the outputs barely interact, and the normal matrix along each."""
        sampled = torch.cat([b.slopes[:: 1 + len(b.slopes) // 4] for b in self._blocks])
        rows = sampled.flatten(0, 2)
        axes, grams = torch.linalg.eigh(rows.T @ rows).eigenvectors, []
        for slopes, features in self._blocks:
            for part, own in zip(slopes.split(8), features.split(8), strict=True):
                turned = part @ axes
                products = (turned[:, :, :, None] * turned[:, :, None]).sum(1)
                pairs = own[:, :, None, :, None] * own[:, None, :, None]
                grams.append(torch.tensordot(products, pairs, ([0, 1, 2], [0, 1, 2])))
        return axes, torch.stack(grams).sum(0)

    def _iterated(self, side: Tensor, shift: Tensor, factor: Tensor) -> Tensor:
        """Runs conjugate gradients, with the decoupled equations as the preconditioner."""
        found, direction, first, last = torch.zeros_like(side), torch.zeros_like(side), None, 1.0
        for _ in range(_MOST_ITERATIONS):
            turned = (self._axes.T @ side)[..., None]
            guess = self._axes @ torch.cholesky_solve(turned, factor)[..., 0]
            size = (guess * side).sum().item()
            first = size if first is None else first
            if size <= _ITERATION_TOLERANCE**2 * first:
                break
            direction, last = guess + size / last * direction, size
            rows = [
                ((features @ direction.T).flatten(1)[:, None] @ slopes.flatten(2).mT)[:, 0]
                for slopes, features in self._blocks
            ]
            image = self._pulled_back(rows) + shift * direction
            length = size / (direction * image).sum()
            found, side = found + length * direction, side - length * image
        return found


def _gram(block: Block) -> Tensor:
    slopes, features = block
    (count, _, channels, outputs), width = slopes.shape, features.shape[-1]
    products = slopes.flatten(2).mT @ slopes.flatten(2)
    products = products.view(count, channels, outputs, channels, outputs)
    pairs = features[:, :, None, :, None] * features[:, None, :, None]
    gram = torch.tensordot(products, pairs, ([0, 1, 3], [0, 1, 2]))
    return gram.transpose(1, 2).reshape(outputs * width, -1)
