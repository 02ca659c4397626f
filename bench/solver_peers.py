"""Projections by general solvers. Each takes a set's data, and gives a function of the points."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy
import daqp
import moreau
import moreau.torch
import numpy as np
import scipy.optimize
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction
from torch import Tensor

from drpinn_fast.paper.scalability import SlsqpPolytope

DAQP_EQUALITY, DAQP_ENDLESS = 5, 1e30


class Peer(NamedTuple):
    project: Callable[[Tensor], Tensor]
    differentiable: bool = True
    batched: bool = False  # timed on all the points; a solver is timed on as many as fit its turn


class Program(NamedTuple):
    """The projection is z @ lift, for the z that is nearest with A z <= b; some rows are equal."""

    lift: Tensor
    A: Tensor
    b: Tensor
    equalities: int = 0

    @property
    def hessian(self) -> Tensor:
        # A hull's is singular. The ridge, which the active-set solvers need, moves the ninth digit.
        gram = self.lift @ self.lift.T
        return (gram + gram.T) / 2 + 1e-9 * self.equalities * torch.eye(len(gram))


def hull_program(vertices: Tensor) -> Program:
    eye = torch.eye(len(vertices), dtype=torch.float64)
    return Program(
        vertices, torch.cat([eye.sum(0, True), -eye]), torch.cat([eye[0, :1], 0 * eye[0]]), 1
    )


def by_nnls(vertices: Tensor) -> Peer:
    """Exact: the weights are proportional to the u >= 0 that minimises |(V - x)'u|² + (Σu - 1)²."""
    matrix, target = (
        np.vstack([vertices.numpy().T, np.ones(len(vertices))]),
        np.zeros(vertices.shape[1] + 1),
    )
    target[-1] = 1

    def project(x: Tensor) -> Tensor:
        shifts = np.pad(x.numpy(), ((0, 0), (0, 1)))[..., None]
        u = torch.from_numpy(np.array([scipy.optimize.nnls(matrix - s, target)[0] for s in shifts]))
        return u / u.sum(1, True) @ vertices

    return Peer(project, differentiable=False)


def by_daqp(
    hessian: Tensor, A: Tensor, high: Tensor, low: Tensor, to_linear: Tensor, *, warm: bool
) -> Callable[[Tensor], Tensor]:
    """The minimisers for the linear terms `[x, 1] @ to_linear`. Limits beyond A's rows come first,
    and bound the variables. `warm` starts from the last point's active set."""
    model, sense = daqp.Model(), np.where(high == low, DAQP_EQUALITY, 0).astype(np.intc)
    limits = [side.clamp(-DAQP_ENDLESS, DAQP_ENDLESS).numpy() for side in (high, low)]
    rows = A.contiguous().numpy()
    model.setup(hessian.numpy(), np.zeros(len(hessian)), rows, *limits, sense.copy())
    fixed = {} if warm else {"sense": sense}

    def solve(x: Tensor) -> Tensor:
        linears = (x.double() @ to_linear[:-1] + to_linear[-1]).numpy()
        answers = np.empty(linears.shape)
        for i, linear in enumerate(linears):
            model.update(f=linear, **fixed)
            answers[i] = model.solve()[0]
        return torch.from_numpy(answers)

    return solve


def daqp_for_rows(A: Tensor, high: Tensor, low: Tensor) -> dict[str, Peer]:
    eye = torch.eye(A.shape[1], dtype=torch.float64)
    data = eye, A.double(), high.double(), low.double(), torch.cat([-eye, 0 * eye[:1]])
    return {f"DAQP{', warm' * w}": Peer(by_daqp(*data, warm=w), False) for w in (False, True)}


def daqp_for_hull(vertices: Tensor) -> dict[str, Peer]:
    """In the weights, and in the residual r: least ½|r|² - r·x + t, with V r <= t."""
    V, (count, dim) = vertices.double(), vertices.shape
    one, eye = V.new_ones(count, 1), torch.eye(dim + 1, dtype=torch.float64)
    high, low = (torch.cat([bound * one[:, 0], one[0]]) for bound in (torch.inf, 0))
    to_linear = torch.cat([-V.T, 0 * one.T])
    weights = by_daqp(hull_program(V).hessian, one.T, high, low, to_linear, warm=False)
    rows, ridge = torch.cat([V, -one], 1), eye - (1 - 1e-7) * eye[-1].diag()
    to_linear = 2 * eye[-1].diag() - eye
    residual = by_daqp(ridge, rows, 0 * one[:, 0], -torch.inf * one[:, 0], to_linear, warm=False)
    return {
        "DAQP, weights": Peer(lambda x: weights(x) @ V, False),
        "DAQP, residual": Peer(lambda x: x - residual(x)[:, :-1], False),
    }


def by_moreau(program: Program, method: str) -> Peer:
    P, A, solvers = program.hessian.to_sparse_csr(), program.A.to_sparse_csr(), {}
    cones = moreau.Cones(
        num_zero_cones=program.equalities, num_nonneg_cones=len(A) - program.equalities
    )
    pattern = P.crow_indices(), P.col_indices(), A.crow_indices(), A.col_indices()

    def project(x: Tensor) -> Tensor:
        key = len(x), x.requires_grad
        if key not in solvers:
            settings = moreau.Settings(
                solver=method, device="cpu", batch_size=key[0], enable_grad=key[1]
            )
            solvers[key] = moreau.torch.Solver(len(P), len(A), *pattern, cones, settings)
        b = program.b.repeat(len(x), 1)
        return solvers[key].solve(P.values(), A.values(), -x @ program.lift.T, b).x @ program.lift

    return Peer(project)


def by_cvxpylayers(program: Program) -> Peer:
    (lift, A, b), split = (part.numpy() for part in program[:3]), program.equalities
    z, point = cvxpy.Variable(len(lift)), cvxpy.Parameter(lift.shape[1])
    rules = [A[split:] @ z <= b[split:]] + ([A[:split] @ z == b[:split]] if split else [])
    layer = CvxpyLayer(
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(lift.T @ z - point)), rules), [point], [z]
    )
    return Peer(lambda x: layer(x, solver_args={"eps": 1e-7})[0] @ program.lift)


def by_qpth(program: Program) -> Peer:
    A, b, split = program.A, program.b, program.equalities
    equalities = (A[:split], b[:split]) if split else (b[:0], b[:0])
    # It factors the Hessian by itself, and so needs a larger ridge.
    hessian = program.hessian + 1e-6 * split * torch.eye(len(program.lift))
    solve = QPFunction(verbose=-1, check_Q_spd=False)
    return Peer(
        lambda x: (
            solve(hessian, -x @ program.lift.T, A[split:], b[split:], *equalities) @ program.lift
        )
    )


def layers(program: Program) -> dict[str, Peer]:
    return {
        "Moreau, active set": by_moreau(program, "active_set"),
        "Moreau, interior point": by_moreau(program, "ipm"),
        "cvxpylayers": by_cvxpylayers(program),
        "qpth": by_qpth(program),
    }


def for_hull(vertices: Tensor) -> dict[str, Peer]:
    if vertices.dtype is not torch.float64:
        return daqp_for_hull(vertices)
    loops = {"SLSQP": Peer(SlsqpPolytope(vertices).project, False), "nnls": by_nnls(vertices)}
    return loops | daqp_for_hull(vertices) | layers(hull_program(vertices))


def for_polyhedron(A: Tensor, b: Tensor) -> dict[str, Peer]:
    program = Program(torch.eye(A.shape[1], dtype=torch.float64), A, b)
    return daqp_for_rows(A, b, b - torch.inf) | layers(program)
