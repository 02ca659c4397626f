"""A nonlinear least-squares loss, Σ |r|² over a list of terms, in the forms optimizers take."""

import math

import torch
from torch import Tensor, nn

from drpinn_fast.methods.network.terms import Term
from drpinn_fast.models.networks import Recording, recorded_jacobian, recorded_slopes
from drpinn_fast.optimizers.levenberg import Linearize
from drpinn_fast.optimizers.linear_models import Block, OutputLayer
from drpinn_fast.problems.calling import EvaluationError

Blocks = list[tuple[Tensor, list[Recording]]]  # each term's residuals, and its passes


class Loss:
    def __init__(self, network: nn.Module, terms: list[Term], *, is_recorded: bool) -> None:
        self.terms = terms
        self.unknowns = list(network.parameters())
        self._learned = [unknown for unknown in self.unknowns if unknown.requires_grad]
        self._is_recorded = is_recorded

    def _blocks(self) -> Blocks:
        passes: list[list[Recording]] = [[] for _ in self.terms]
        return [(term.residuals(made), made) for term, made in zip(self.terms, passes, strict=True)]

    def value_and_gradient(self) -> float:
        blocks = [block for block, _ in self._blocks()]
        values = [block.detach() for block in blocks]
        # Not `backward`, which would also reach tensors that the user's functions hold.
        slopes = torch.autograd.grad(
            blocks, self._learned, [2 * v for v in values], allow_unused=True
        )
        for unknown, slope in zip(self._learned, slopes, strict=True):
            unknown.grad = None if slope is None else slope.contiguous()
        # In our own network a bad derivative at any point shows in the last bias.
        watched = slopes[-1:] if self._is_recorded else slopes
        if not math.isfinite(sum(slope.sum().item() for slope in watched if slope is not None)):
            for term in self.terms:
                term.explain_bad_derivative()
            raise EvaluationError(
                "the gradient of the loss overflowed; try a smaller learning rate"
            )
        return sum(value.square().sum().item() for value in values)

    def residuals(self) -> Tensor:
        try:
            return _stacked(self._blocks())
        except EvaluationError:
            if torch.is_grad_enabled():
                raise
            return torch.tensor(math.nan)  # only a trial step, which is then taken back

    def linearizer(self, *, outputs_only: bool) -> Linearize | None:
        if not self._is_recorded:
            return None
        return self._linearize_outputs if outputs_only else self._linearize

    def _linearize(self) -> tuple[Tensor, Tensor]:
        blocks = self._blocks()
        jacobian = torch.cat([recorded_jacobian(*block) for block in blocks])
        # A point with an infinite slope, as of √x at 0, sits this step out.
        return _stacked(blocks), jacobian.nan_to_num(0, 0, 0)

    def _linearize_outputs(self) -> tuple[Tensor, OutputLayer]:
        blocks = self._blocks()
        found = (recorded_slopes(*block) for block in blocks)
        return _stacked(blocks), OutputLayer([Block(s.nan_to_num_(0, 0, 0), f) for s, f in found])


def _stacked(blocks: Blocks) -> Tensor:
    return torch.cat([block.T.flatten() for block, _ in blocks])
