"""Projections in plain torch, eager and compiled."""

from collections.abc import Callable

import torch
from torch import Tensor

from bench.solver_peers import Peer

Formula = Callable[[Tensor], Tensor]


def both(**formulas: Formula) -> dict[str, Peer]:
    peers = {}
    for name, formula in formulas.items():
        peers[name] = Peer(formula, batched=True)
        compiled = torch.compile(formula, fullgraph=True, dynamic=False)
        peers[f"compiled {name}"] = Peer(compiled, batched=True)
    return peers


def box(x: Tensor) -> Tensor:
    return x.clamp(-1, 1)


def ball(x: Tensor) -> Tensor:
    return x * torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp(min=1).reciprocal()


def cone(x: Tensor) -> Tensor:
    head, tail = x[:, :1], x[:, 1:]
    norm = torch.linalg.vector_norm(tail, dim=1, keepdim=True)
    height = ((head + norm) / 2).relu()
    return torch.where(norm <= head, x, torch.cat([height, tail * (height / norm)], 1))


def simplex(x: Tensor) -> Tensor:
    sums = x.sort(descending=True).values.cumsum(1) - 1
    return (x - (sums / torch.arange(1, x.shape[1] + 1)).amax(1, True)).relu()


def l1_ball(x: Tensor) -> Tensor:
    sums = x.abs().sort(descending=True).values.cumsum(1) - 1
    threshold = (sums / torch.arange(1, x.shape[1] + 1)).amax(1, True).relu()
    return x - x.clamp(-threshold, threshold)


def capped_simplex(total: float) -> Formula:
    """Bisection, then one exact step on the face found, which carries the gradient."""

    def project(x: Tensor) -> Tensor:
        held = x.detach()
        low, high = held.amin(-1, True) - 1, held.amax(-1, True)
        for _ in range(26 if x.dtype is torch.float64 else 16):
            middle = (low + high) / 2
            is_over = (held - middle).clamp(0, 1).sum(-1, True) > total
            low, high = torch.where(is_over, middle, low), torch.where(is_over, high, middle)
        free = ((held > middle) & (held < middle + 1)).sum(-1, True).clamp(min=1)
        excess = (x - middle).clamp(0, 1).sum(-1, True) - total
        return (x - middle - excess / free).clamp(0, 1)

    return project


def half_space(normal: Tensor, bound: Tensor) -> Formula:
    return lambda x: x - ((x @ normal - bound).relu() / (normal @ normal))[:, None] * normal


def affine(E: Tensor, e: Tensor) -> Formula:
    """Like us, it takes E as it is at the call."""
    return lambda x: x - (x @ E.T - e) @ torch.linalg.solve(E @ E.T, E)


def polygon(vertices: Tensor) -> Formula:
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

    return project


def unrolled_polygon(vertices: Tensor) -> Formula:
    """Our own method, written out edge by edge so that the compiler takes SIMD across points."""
    edges = vertices.roll(-1, 0) - vertices
    table = torch.cat([vertices, edges, edges.norm(dim=1, keepdim=True)], 1).tolist()

    def project(x: Tensor) -> Tensor:
        u, v = nearest = x.unbind(1)
        highest = torch.zeros_like(u)
        for vx, vy, ex, ey, span in table:
            height = ((u - vx) * ey - (v - vy) * ex).detach() * (1 / span)
            share = (((u - vx) * ex + (v - vy) * ey) * span**-2).clamp(0, 1)
            pairs = zip((vx + share * ex, vy + share * ey), nearest, strict=True)
            nearest = tuple([torch.where(height > highest, new, old) for new, old in pairs])
            highest = torch.maximum(height, highest)
        return torch.stack(nearest, 1)

    return project


def ellipsoids(semi_axes: Tensor, x: Tensor, *, unrolled: bool = False) -> Formula:
    """Newton on the reciprocal norm, in the fewest steps that give these points nine digits, or
    five in float32. `unrolled` takes the two coordinates apart, for SIMD across points."""

    def total(terms: list[Tensor]) -> Tensor:
        return terms[0] + terms[1] if unrolled else terms[0].sum(1, True)

    def parts(tensor: Tensor) -> list[Tensor]:
        return list(tensor.split(1, 1)) if unrolled else [tensor]

    def newton(x: Tensor, steps: int) -> Tensor:
        axes = parts(semi_axes[: len(x)])
        squares = [a.square() for a in axes]
        pulls = [a * z for a, z in zip(axes, parts(x), strict=True)]
        starts = [p.detach().abs() - s for p, s in zip(pulls, squares, strict=True)]
        mu = (torch.maximum(*starts) if unrolled else starts[0].amax(1, True)).clamp(min=0)
        for left in reversed(range(steps)):  # the last step carries the gradient
            inverses = [1 / (s + mu) for s in squares]
            pairs = zip(pulls, inverses, strict=True)
            terms = [((p.detach() if left else p) * i).square() for p, i in pairs]
            level = total(terms)
            slope = total([t * i for t, i in zip(terms, inverses, strict=True)])
            mu = (mu + (level.sqrt() - 1) * level / slope).clamp(min=0)
        y = [s * z / (s + mu) for s, z in zip(squares, parts(x), strict=True)]
        return torch.cat(y, 1) if unrolled else y[0]

    exact, error = newton(x, 30), 1e-9 if x.dtype is torch.float64 else 1e-5
    steps = next(n for n in range(1, 30) if (newton(x, n) - exact).abs().max() < error)
    return lambda x: newton(x, steps)


def doubly_stochastic(x: Tensor, tolerance: float) -> Tensor:
    """Damped Newton steps on the duals a and b of relu(x - a - b'), for (N, n, n)."""
    size = x.shape[-1]
    # The start puts each row on its simplex, as far as its largest entries tell.
    top = x.topk(min(size, 8)).values
    a = ((top.cumsum(-1) - 1) / torch.arange(1, top.shape[-1] + 1)).amax(-1, True)
    z, answers, left = x - a, torch.empty_like(x), torch.arange(len(x))
    for _ in range(100):
        y = z.relu()
        rows, columns = y.sum(-1, True) - 1, y.sum(-2)[..., None] - 1
        error = torch.maximum(rows.abs(), columns.abs()).amax((-1, -2), True)
        answers[left] = y
        if not (going := error.flatten() > tolerance).all():
            if not going.any():
                break
            left, z, y, rows, columns, error = (
                t[going] for t in (left, z, y, rows, columns, error)
            )
        free, damping = y.sign(), 0.3 * error.clamp(max=1)
        weights = 1 / (free.sum(-1, True) + damping)
        schur = torch.diag_embed(free.sum(-2) + damping[:, 0]) - free.mT @ (weights * free)
        b = torch.cholesky_solve(columns - free.mT @ (weights * rows), torch.linalg.cholesky(schur))
        z = z - weights * (rows - free @ b) - b.mT
    return answers
