"""Projections in plain torch, eager and compiled."""

from collections.abc import Callable

import torch
from torch import Tensor

from bench.solver_peers import Peer


def both(project: Callable[[Tensor], Tensor]) -> dict[str, Peer]:
    torch.compiler.reset()
    compiled = torch.compile(project, fullgraph=True, dynamic=False)
    return {"torch": Peer(project, batched=True), "compiled torch": Peer(compiled, batched=True)}


def polygon(vertices: Tensor) -> dict[str, Peer]:
    """The vertices are given anticlockwise, which spares this peer the hull."""
    edges = vertices.roll(-1, 0) - vertices
    (vx, vy), (ex, ey) = vertices.T.contiguous(), edges.T.contiguous()
    inverse = 1 / edges.square().sum(1)

    def project(x: Tensor) -> Tensor:
        dx, dy = x.detach()[:, :1] - vx, x.detach()[:, 1:] - vy
        along = ((dx * ex + dy * ey) * inverse).clamp(0, 1)
        nearest = ((dx - along * ex).square() + (dy - along * ey).square()).argmin(1)
        inside = (ex * dy - ey * dx).amin(1, keepdim=True) >= 0
        start, edge = vertices[nearest], edges[nearest]
        share = (((x - start) * edge).sum(1) * inverse[nearest]).clamp(0, 1)
        return torch.where(inside, x, start + share[:, None] * edge)

    return both(project)


def ellipsoids(semi_axes: Tensor, x: Tensor) -> dict[str, Peer]:
    """Newton on the reciprocal norm, with the fewest steps that give these points nine digits."""

    def newton(x: Tensor, steps: int) -> Tensor:
        axes = semi_axes[: len(x)]
        squares, weighted = axes.square(), axes * x

        def step(mu: Tensor, weighted: Tensor) -> Tensor:
            inverse = 1 / (squares + mu)
            terms = (weighted * inverse).square()
            level, slope = terms.sum(1, True), (terms * inverse).sum(1, True)
            return (mu + (level.sqrt() - 1) * level / slope).clamp(min=0)

        mu = (weighted.detach().abs() - squares).amax(1, True).clamp(min=0)
        for _ in range(steps - 1):
            mu = step(mu, weighted.detach())
        return squares * x / (squares + step(mu, weighted))  # the last step carries the gradient

    exact = newton(x, 30)
    steps = next(n for n in range(1, 30) if (newton(x, n) - exact).abs().max() < 1e-9)
    return both(lambda x: newton(x, steps))


def simplex() -> dict[str, Peer]:
    def project(x: Tensor) -> Tensor:
        sums = x.sort(descending=True).values.cumsum(1) - 1
        return (x - (sums / torch.arange(1, x.shape[1] + 1)).amax(1, True)).relu()

    return both(project)
