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
        return self.lift @ self.lift.T + 1e-9 * self.equalities * torch.eye(len(self.lift))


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


def by_daqp(program: Program) -> Peer:
    model = daqp.Model()
    model.setup(
        program.hessian.numpy(), np.zeros(len(program.lift)), program.A.numpy(), program.b.numpy()
    )

    def solved(linear: np.ndarray) -> np.ndarray:
        model.update(f=linear)
        return model.solve()[0]

    return Peer(lambda x: torch.from_numpy(np.array([solved(f) for f in -x.numpy()])), False)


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
    loops = {"SLSQP": Peer(SlsqpPolytope(vertices).project, False), "nnls": by_nnls(vertices)}
    return loops | layers(hull_program(vertices))


def for_polyhedron(A: Tensor, b: Tensor) -> dict[str, Peer]:
    program = Program(torch.eye(A.shape[1], dtype=torch.float64), A, b)
    return {"DAQP": by_daqp(program)} | layers(program)
