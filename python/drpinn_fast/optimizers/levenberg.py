"""Levenberg–Marquardt on a vector of residuals."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_CORRECTIONS = 2


def jacobian_by_autograd(residuals: Tensor, parameters: list[Tensor]) -> Tensor:
    blocks = []
    for rows in torch.eye(len(residuals), dtype=residuals.dtype, device=residuals.device).split(
        128
    ):
        gradients = torch.autograd.grad(
            residuals, parameters, rows, retain_graph=True, is_grads_batched=True, allow_unused=True
        )
        pairs = zip(gradients, parameters, strict=True)
        columns = [p.new_zeros(len(rows), *p.shape) if g is None else g for g, p in pairs]
        blocks.append(torch.cat([column.reshape(len(rows), -1) for column in columns], 1))
    return torch.cat(blocks)


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises |r|². A step solves a dense system, so it suits a few thousand weights at most.

    `caution` damps all but the last two parameters, a network's output layer, that much more. The
    model is then nearly linear in what moves, which is what lets the last digits converge.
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
        linearize: Callable[[], tuple[Tensor, Tensor]] | None = None,
    ) -> float:
        """`residuals` returns r. `linearize`, if given, returns r and its Jacobian faster.

        Returns |r|² before the step. A trial that gives NaN or no decrease is taken back.
        """
        group = self.param_groups[0]
        parameters = [p for p in group["params"] if p.requires_grad]
        with torch.enable_grad():
            if linearize is None:
                r = residuals().flatten()
                jacobian = jacobian_by_autograd(r, parameters)
            else:
                r, jacobian = linearize()
        loss = r.square().sum().item()
        moving = jacobian.any(1)  # rows inside their set say nothing
        if loss == 0 or not moving.any():
            return loss
        mobility = torch.ones_like(jacobian[0], dtype=torch.float64)
        mobility[: sum(p.numel() for p in parameters[:-2])] = group["caution"] ** -0.5
        jacobian = jacobian[moving] * mobility
        wide = len(jacobian) < jacobian.shape[1]
        gram = jacobian @ jacobian.T if wide else jacobian.T @ jacobian
        unit = gram.trace() * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        before = [parameter.clone() for parameter in parameters]

        def damped_step(factor: Tensor, values: Tensor) -> Tensor:
            values = values.flatten()[moving].double()[:, None]
            if wide:
                return mobility * (jacobian.T @ torch.cholesky_solve(values, factor))[:, 0]
            return mobility * torch.cholesky_solve(jacobian.T @ values, factor)[:, 0]

        def attempt(step: Tensor) -> tuple[Tensor, float]:
            _place(parameters, before, step)
            values = residuals()
            return values, values.square().sum().nan_to_num(math.inf, math.inf).item()

        for _ in range(10):
            factor, failed = torch.linalg.cholesky_ex(gram + group["damping"] * unit)
            if not failed:
                step = damped_step(factor, r)
                values, reached = attempt(step)
                # A network's valleys are narrow and curved. Further steps with the same Jacobian
                # lead back to the valley's floor, for the price of a residual each.
                for _ in range(_CORRECTIONS if reached < math.inf else 0):
                    longer = step + damped_step(factor, values)
                    values, corrected = attempt(longer)
                    gain, step = (
                        reached / max(corrected, 1e-300),
                        longer if corrected < reached else step,
                    )
                    reached = min(reached, corrected)
                    if gain < 2:
                        break
                if reached < loss:
                    _place(parameters, before, step)
                    group["damping"] = max(group["damping"] / 15, 1e-16)
                    return loss
            group["damping"] = min(group["damping"] * 6, 1e3)
        _place(parameters, before, torch.zeros_like(jacobian[0]))
        return loss


def _place(parameters: list[Tensor], before: list[Tensor], step: Tensor) -> None:
    pieces = step.split([parameter.numel() for parameter in parameters])
    for parameter, old, piece in zip(parameters, before, pieces, strict=True):
        parameter.copy_(old - piece.view_as(old))
