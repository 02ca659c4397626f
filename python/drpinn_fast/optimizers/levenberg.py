"""The Levenberg–Marquardt method for the least |r|², whose step solves (JᵀJ + λD) s = −Jᵀr.

Each step is followed by chord steps with the same factors. It takes no bounds.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.numerics.newton import Iterate, Newton
from drpinn_fast.optimizers.linear_models import Dense, OutputLayer

Linearize = Callable[[], tuple[Tensor, Tensor | OutputLayer]]

_ATTEMPTS = 10  # in one step
_CHORD = Newton(tolerance=0.0, most_steps=2, contraction=0.5)


def jacobian_by_autograd(residuals: Tensor, parameters: list[Tensor]) -> Tensor:
    blocks = []
    seeds = torch.eye(len(residuals), dtype=residuals.dtype, device=residuals.device)
    for rows in seeds.split(128):
        gradients = torch.autograd.grad(
            residuals, parameters, rows, retain_graph=True, is_grads_batched=True, allow_unused=True
        )
        pairs = zip(gradients, parameters, strict=True)
        columns = [p.new_zeros(len(rows), *p.shape) if g is None else g for g, p in pairs]
        blocks.append(torch.cat([column.reshape(len(rows), -1) for column in columns], 1))
    return torch.cat(blocks)


class LevenbergMarquardt(torch.optim.Optimizer):
    """An optimizer that minimises |r|². A step solves a dense system, so it suits a few thousand
    weights at most.

    Args:
        params: the tensors to optimise, as one group.
        damping: the first one, which then adapts. Default: 1e-5.
        caution: damps all but the last two parameters, a network's output layer, that much more.
            The model is then nearly linear in what moves, which is what lets the last digits
            converge. With `math.inf` only that layer moves, and a `dr.MLP` may then have hundreds
            of outputs. Default: 1.0.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> root = torch.ones(1, dtype=torch.float64, requires_grad=True)
        >>> optimizer = dr.LevenbergMarquardt([root])
        >>> losses = [optimizer.step(lambda: root**2 - 2) for _ in range(6)]
        >>> round(root.item(), 6)
        1.414214
    """

    def __init__(self, params: Iterable[Any], damping: float = 1e-5, caution: float = 1.0) -> None:
        if not (damping > 0 and caution > 0):
            raise ValueError(f"damping and caution must be positive, got {damping} and {caution}")
        super().__init__(params, {"damping": damping, "caution": caution})
        if len(self.param_groups) != 1:
            raise ValueError("LevenbergMarquardt takes one group of parameters")

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        residuals: Callable[[], Tensor],
        linearize: Linearize | None = None,
    ) -> float:
        """Takes one step. A trial that gives NaN or no decrease is taken back.

        Args:
            residuals: a function of no arguments that returns r, (N,).
            linearize: one that returns r and its Jacobian, (N, weights), faster than autograd,
                which is the default.

        Returns:
            |r|² before the step.
        """
        group = self.param_groups[0]
        parameters = [p for p in group["params"] if p.requires_grad]
        with torch.enable_grad():
            if linearize is None:
                r = residuals().flatten()
                jacobian: Tensor | OutputLayer = jacobian_by_autograd(r, parameters)
            else:
                r, jacobian = linearize()
        loss, before = r.square().sum().item(), [parameter.clone() for parameter in parameters]
        if loss == 0:
            return loss
        if isinstance(jacobian, Tensor):
            mobility = torch.ones_like(jacobian[0], dtype=torch.float64)
            mobility[: sum(p.numel() for p in parameters[:-2])] = group["caution"] ** -0.5
            model: Dense | OutputLayer = Dense(jacobian, mobility)
        else:
            model, parameters, before = jacobian, parameters[-2:], before[-2:]
        if model.is_flat:
            return loss

        best = Iterate(r.new_zeros(sum(map(torch.numel, parameters))), loss, r)

        def evaluate(move: Tensor) -> Iterate:
            nonlocal best
            _place(parameters, before, move)
            values = residuals()
            trial = Iterate(move, values.square().sum().item(), values)
            best = trial if trial.error < best.error else best
            return trial

        def lowers_loss(damping: float) -> bool:
            if model.factor(damping):
                # A network's valleys are narrow and curved. Chord steps lead back to the valley's
                # floor, for the price of a residual each.
                _CHORD.solve(evaluate(-model.solve(r)), evaluate, model.solve)
            return best.error < loss

        damping, is_lower = model.damping_rule(0).search(group["damping"], lowers_loss, _ATTEMPTS)
        _place(parameters, before, best.x)
        group["damping"] = model.damping_rule(best.error).lowered(damping) if is_lower else damping
        return loss


def _place(parameters: list[Tensor], before: list[Tensor], move: Tensor) -> None:
    pieces = move.split([parameter.numel() for parameter in parameters])
    for parameter, old, piece in zip(parameters, before, pieces, strict=True):
        parameter.copy_(old + piece.view_as(old))
