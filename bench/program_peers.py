"""Projections onto a `Program` by general solvers, each set up once and with its best options."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import daqp
import moreau
import numpy as np
import torch
from torch import Tensor

from bench import torch_peers
from bench.solver_peers import DAQP_ENDLESS, DAQP_EQUALITY
from known.programs import Program


class Peer(NamedTuple):
    project: Callable[[Tensor], Tensor]
    prepare: Callable[[int], object] = int  # for that many points; it is not timed


def _stacked(parts: list[Tensor | None], axes: int, count: int) -> np.ndarray:
    """For each of `count` points."""
    given = [
        p[:count] if p.ndim > axes else p.expand(count, *p.shape) for p in parts if p is not None
    ]
    return torch.cat(given, 1).numpy()


def by_daqp(program: Program, *, reduces: bool, warm: bool) -> Peer:
    """Bounds go in as bounds. `warm` starts from the last point's active set."""
    E, e, G, h, lower, upper = program
    rows_vary = any(rows is not None and rows.ndim > 2 for rows in (E, G))
    sides_vary = any(side is not None and side.ndim > 1 for side in (e, h))
    model = daqp.Model()
    model.settings = model.settings | {"eq_reduction": 1 if reduces else -1}

    @functools.cache
    def data(count: int) -> tuple[np.ndarray, ...]:
        A = _stacked([E, G], 2, count if rows_vary else 1)
        high = _stacked([upper, e, h], 1, count).clip(max=DAQP_ENDLESS)
        return A, high, _stacked([lower, e, None if h is None else 0 * h - DAQP_ENDLESS], 1, count)

    A, high, low = (part[0] for part in data(1))
    sense = np.where(high == low, DAQP_EQUALITY, 0).astype(np.intc)
    model.setup(np.eye(A.shape[1]), np.zeros(A.shape[1]), A, high, low, sense.copy())
    fixed = {} if warm else {"sense": sense}

    def project(x: Tensor) -> Tensor:
        (A, high, low), answers = data(len(x)), np.empty(x.shape)
        for i, linear in enumerate(-x.numpy()):
            if rows_vary:
                model.update(f=linear, A=A[i], bupper=high[i], blower=low[i], **fixed)
            elif sides_vary:
                model.update(f=linear, bupper=high[i], blower=low[i], **fixed)
            else:
                model.update(f=linear, **fixed)
            answers[i] = model.solve()[0]
        return torch.from_numpy(answers)

    return Peer(project, data)


def by_moreau(program: Program, method: str, upstream: Tensor | None = None) -> Peer:
    """Given `upstream`, it goes on through its backward pass, and returns the points' gradient."""
    E, e, G, h, lower, upper = program
    matrices, sides = [E, G], [e, h]
    for sign, bound in ((1, upper), (-1, lower)) if lower is not None else ():
        matrices.append(sign * torch.eye(len(bound)).double()[bound.isfinite()])
        sides.append(sign * bound[bound.isfinite()])
    rows_vary = G is not None and G.ndim > 2

    @functools.cache
    def prepared(count: int) -> tuple[moreau.CompiledSolver, np.ndarray, np.ndarray]:
        A = _stacked(matrices, 2, count if rows_vary else 1)
        (rows, dim), pattern = A[0].shape, torch.from_numpy(A[0]).to_sparse_csr()
        equal = 0 if E is None else len(E)
        solver = moreau.CompiledSolver(
            dim,
            rows,
            np.arange(dim + 1),
            np.arange(dim),
            pattern.crow_indices().numpy(),
            pattern.col_indices().numpy(),
            moreau.Cones(num_zero_cones=equal, num_nonneg_cones=rows - equal),
            moreau.Settings(
                solver=method, device="cpu", batch_size=count, enable_grad=upstream is not None
            ),
        )
        values = A[:, A[0] != 0] if rows_vary else A[0][A[0] != 0]
        solver.setup(np.ones((*values.shape[:-1], dim)), values)
        return solver, values, _stacked(sides, 1, count)

    def project(x: Tensor) -> Tensor:
        solver, values, b = prepared(len(x))
        if rows_vary:
            solver.setup(np.ones(x.shape), values)
        y = solver.solve(-x.numpy(), b).x
        found = y if upstream is None else -solver.backward(upstream[: len(x)].numpy())["dq"]
        return torch.as_tensor(np.asarray(found))

    return Peer(project, prepared)


def moreau_methods(program: Program, upstream: Tensor | None = None) -> dict[str, Peer]:
    peers = {"Moreau, interior point": by_moreau(program, "ipm", upstream)}
    rows = program.E if program.G is None else program.G
    if rows.shape[-1] <= 500:  # its own limit for choosing this method
        peers["Moreau, active set"] = by_moreau(program, "active_set", upstream)
    return peers


def for_program(program: Program) -> dict[str, Peer]:
    peers = {
        f"DAQP{', reduced' * reduces}{', warm' * warm}": by_daqp(
            program, reduces=reduces, warm=warm
        )
        for reduces in ((True, False) if program.E is not None else (False,))
        for warm in (False, True)
    }
    peers |= moreau_methods(program)
    if program.G is None and len(program.E) == 1:
        peers["torch"] = Peer(torch_peers.capped_simplex(program.e.item()))
    return peers
