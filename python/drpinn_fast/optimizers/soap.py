"""SOAP (Vyas et al., 2024) runs Adam on Lᵀ G R, for the eigenbases L of G Gᵀ and R of Gᵀ G.

Those are Shampoo's two factors, averaged over a matrix's gradients G. There is no weight decay.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class SOAP(torch.optim.Optimizer):
    """An optimizer: Adam in the eigenbases of each matrix's gradients. Vectors get plain Adam.

    Args:
        params: the tensors to optimise, or groups of them.
        lr: the learning rate. Default: 0.003.
        betas: the decay of the first and of the second moments. Default: (0.95, 0.99).
        refresh: the steps between two updates of the bases. Default: 5.
        eps: added to the root of the second moment. Default: 1e-12.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(optimizer=lambda params: dr.SOAP(params, lr=1e-3))
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh: int = 5,
        eps: float = 1e-12,
    ) -> None:
        if not (lr >= 0 and all(0 <= beta < 1 for beta in betas) and refresh >= 1 and eps > 0):
            raise ValueError("SOAP needs lr >= 0, betas in [0, 1), refresh >= 1 and eps > 0")
        super().__init__(params, {"lr": lr, "betas": betas, "refresh": refresh, "eps": eps})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (first_beta, second_beta) = self.state[parameter], group["betas"]
        is_matrix = gradient.ndim > 1
        gradient = gradient.flatten(1) if is_matrix else gradient
        if not state:
            state.update(
                count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient)
            )
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - first_beta)
        if is_matrix:
            self._track_bases(state, gradient, second_beta, group["refresh"])
            left, right = state["left_basis"], state["right_basis"]
            gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
        square = state["square"].lerp_(gradient.square(), 1 - second_beta)
        direction = mean / square.sqrt().add_(group["eps"])
        if is_matrix:
            direction = left @ direction @ right.T
        count = state["count"]
        size = group["lr"] * (1 - second_beta**count) ** 0.5 / (1 - first_beta**count)
        # Until a basis has seen other gradients than the one it is used on, most of it is noise.
        size *= min(1.0, count / (4 * group["refresh"]))
        parameter.sub_(direction.view_as(parameter), alpha=size)

    @staticmethod
    def _track_bases(state: dict[str, Any], gradient: Tensor, beta: float, refresh: int) -> None:
        for axis, (side, rows) in enumerate((("left", gradient), ("right", gradient.T))):
            if side not in state:
                state[side] = rows.new_zeros(len(rows), len(rows))
                state[f"{side}_basis"] = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
            factor = state[side].addmm_(rows, rows.T, beta=beta, alpha=1 - beta)
            if state["count"] % refresh == 0:
                # One step of subspace iteration, strongest direction first; the moments follow.
                image = factor @ state[f"{side}_basis"]
                order = (state[f"{side}_basis"] * image).sum(0).argsort(descending=True)
                state[f"{side}_basis"] = torch.linalg.qr(image[:, order]).Q.contiguous()
                state["square"] = state["square"].index_select(axis, order)
