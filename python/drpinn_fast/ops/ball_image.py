"""Projection onto {G u : |u| <= 1} for any matrix G, which is a trust-region subproblem.

The answer is G u with (G'G + μ) u = G'x, where μ >= 0 is zero or solves the secular equation
|u| = 1. The native ellipsoid kernel finds it in the frame of G's singular vectors. Those have no
derivative where singular values meet, so the derivatives in G come from a formula that holds them
constant. Only the shorter side of G is ever squared.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.derivatives import search
from drpinn_fast.ops.faces import NEWTON_STEPS, apply, dot
from drpinn_fast.ops.faults import finite
from drpinn_fast.ops.kinds import ELLIPSOID
from drpinn_fast.ops.rebuild import guarding_unanswered
from drpinn_fast.ops.straight_through import with_value


def _project(x: Tensor, matrix: Tensor) -> Tensor:
    dtype, (rows, columns) = x.dtype, matrix.shape[-2:]
    x = x.double()
    matrix = finite(matrix.flatten(-2), "matrix").reshape(matrix.shape).double()
    left, values, right = torch.linalg.svd(matrix.detach(), full_matrices=False)
    longest = values[..., :1]
    noise = max(rows, columns) * torch.finfo(torch.float64).eps
    values = torch.where(values > noise * longest, values, 0.0)
    # A tall matrix's image is flat, and is projected onto within its span.
    is_tall = rows > columns
    point, frame = (apply(left.mT, x), None) if is_tall else (x, left)
    if not modes.may_be_differentiated((matrix,)):
        y = torch.ops.drpinn_fast.project_ellipsoid(point, values, frame, None)
        return (apply(left, y) if is_tall else y).to(dtype)

    y, found = search(ELLIPSOID, False, point, (values, frame, None))
    y = apply(left, y) if is_tall else y
    root = torch.where(y.isfinite().all(-1, keepdim=True), found.dual, 0.0)
    size = torch.where(longest > 0, longest, 1.0)
    scaled, lengths = matrix / size[..., None], values / size

    def formula(x: Tensor) -> Tensor:
        nearest = _by_columns(x / size, scaled @ right.mT, lengths, root)
        if columns > rows:  # The columns that were left out count only on the boundary.
            beyond = _by_rows(apply(left.mT, x / size), left.mT @ scaled, lengths, root)
            nearest = torch.where(root > 0, apply(left, beyond), nearest)
        if is_tall:
            return size * nearest
        return torch.where((root == 0) & (values[..., -1:] > 0), x, size * nearest)

    return with_value(y, guarding_unanswered(formula, x, y)).to(dtype)


def _by_columns(x: Tensor, matrix: Tensor, lengths: Tensor, root: Tensor) -> Tensor:
    """G u with (G'G + μ) u = G'x, for G with orthogonal columns of these lengths."""
    used = (root > 0) | (lengths > 0)
    balance = torch.where(used, lengths.square() + root, 1.0).rsqrt()
    both = used[..., None, :] & used[..., None]
    gram = torch.where(both, matrix.mT @ matrix, torch.diag_embed((~used).to(x.dtype)))
    pull = torch.where(used, apply(matrix.mT, x), 0.0)
    return apply(matrix, _secular_solution(gram, pull, balance, root, lambda u: u))


def _by_rows(x: Tensor, matrix: Tensor, lengths: Tensor, root: Tensor) -> Tensor:
    """The same as G G'w with (G G' + μ) w = x, for G with orthogonal rows and a positive μ."""
    gram, positive = matrix @ matrix.mT, torch.where(root > 0, root, 1.0)
    balance = (lengths.square() + positive).rsqrt()
    x = torch.where(root > 0, x, 2.0)
    return apply(gram, _secular_solution(gram, x, balance, positive, lambda w: apply(gram, w)))


def _secular_solution(
    gram: Tensor, side: Tensor, balance: Tensor, root: Tensor, weigh: Callable[[Tensor], Tensor]
) -> Tensor:
    """v with (gram + μ) v = side. A positive μ takes Newton's steps on v · weigh(v) = 1."""
    gram = balance[..., None] * gram * balance[..., None, :]

    def solver_at(mu: Tensor) -> Callable[[Tensor], Tensor]:
        inverse = torch.linalg.inv_ex(gram + torch.diag_embed(mu * balance.square()))[0]
        return lambda vector: balance * apply(inverse, balance * vector)

    mu = root
    for _ in range(NEWTON_STEPS):
        solve = solver_at(mu)
        v = torch.where(root > 0, solve(side), 1.0)
        level, slope = dot(v, weigh(v)), dot(weigh(v), solve(v))
        moves = (root > 0) & (slope > 0)
        step = level * (torch.where(moves, level, 1.0).sqrt() - 1) / torch.where(moves, slope, 1.0)
        mu = with_value(root, mu + step)
    return solver_at(mu)(side)


library.define("project_ball_image(Tensor x, Tensor matrix) -> Tensor")
library.impl("project_ball_image", _project, "CompositeImplicitAutograd")
library.impl("project_ball_image", _project, "FuncTorchBatchedDecomposition")
