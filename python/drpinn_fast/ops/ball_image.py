"""Projection onto {G u : |u| <= 1} for any matrix G.

The native ellipsoid kernel works in the frame of G's singular vectors. Those have no derivative
where singular values meet, so the derivatives in G come from a formula that holds them constant.
"""

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.derivatives import search
from drpinn_fast.ops.faces import NEWTON_STEPS, apply
from drpinn_fast.ops.faults import finite
from drpinn_fast.ops.grafting import with_value
from drpinn_fast.ops.kinds import ELLIPSOID
from drpinn_fast.ops.rebuild import guarding_unanswered


def _project(x: Tensor, matrix: Tensor) -> Tensor:
    dtype, (rows, columns) = x.dtype, matrix.shape[-2:]
    x = x.double()
    matrix = finite(matrix.flatten(-2), "matrix").reshape(matrix.shape).double()
    left, values, right = torch.linalg.svd(matrix.detach())
    longest = values[..., :1]
    noise = max(rows, columns) * torch.finfo(torch.float64).eps
    values = torch.where(values > noise * longest, values, 0.0)
    axes = torch.nn.functional.pad(values, (0, rows - values.shape[-1]))
    if not modes.may_be_differentiated((matrix,)):
        return torch.ops.drpinn_fast.project_ellipsoid(x, axes, left, None).to(dtype)

    y, found = search(ELLIPSOID, False, x, (axes, left, None))
    size = torch.where(longest > 0, longest, 1.0)
    values = torch.nn.functional.pad(values, (0, columns - values.shape[-1])) / size
    turned = matrix @ right.mT / size[..., None]
    inside = (found.dual == 0) & (axes[..., -1:] > 0)

    def formula(x: Tensor) -> Tensor:
        return torch.where(inside, x, size * _nearest(x / size, turned, values, found.dual))

    return with_value(y, guarding_unanswered(formula, x, y)).to(dtype)


def _nearest(x: Tensor, matrix: Tensor, values: Tensor, root: Tensor) -> Tensor:
    """G u with (G'G + mu) u = G'x and |u| = 1, for G with orthogonal columns of these lengths."""
    active = root > 0
    used = active | (values > 0)
    balance = torch.where(used, values.square() + root, 1.0).rsqrt()
    matrix = torch.where(used[..., None, :], matrix * balance[..., None, :], 0.0)
    gram = matrix.mT @ matrix + torch.diag_embed((~used).to(x.dtype))
    pull = apply(matrix.mT, x)

    def inverse_at(mu: Tensor) -> Tensor:
        return torch.linalg.inv_ex(gram + torch.diag_embed(mu * balance.square()))[0]

    mu = root
    for _ in range(NEWTON_STEPS):
        inverse = inverse_at(mu)
        u = torch.where(active, balance * apply(inverse, pull), 1.0)
        level = u.square().sum(-1, keepdim=True)
        slope = (balance * u * apply(inverse, balance * u)).sum(-1, keepdim=True)
        mu = with_value(root, mu + torch.where(active, level * (level.sqrt() - 1) / slope, 0.0))
    return apply(matrix, apply(inverse_at(mu), pull))


library.define("project_ball_image(Tensor x, Tensor matrix) -> Tensor")
library.impl("project_ball_image", _project, "CompositeImplicitAutograd")
library.impl("project_ball_image", _project, "FuncTorchBatchedDecomposition")
