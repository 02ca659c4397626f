"""General solvers on the members of a `Layer`: set up once, and then told only what changes."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import daqp
import highspy
import moreau
import numpy as np
import osqp
import piqp
import torch
from scipy import sparse

from bench import torch_peers
from bench.solver_peers import DAQP_ENDLESS, DAQP_EQUALITY
from known.layers import MATRICES, Layer, Member

Run = Callable[[], np.ndarray]  # solves each member in turn
Peer = Callable[[list[Member]], Run]  # sets up, which is not timed
Ladder = dict[str, Peer]  # one method at ever tighter tolerances


def members(layer: Layer) -> list[Member]:
    """A part that is the same for every point is one object, which is how a peer can tell."""
    varying = {name: part for name, part in layer.varying().items() if (part != part[0]).any()}
    if varying.keys() & MATRICES:
        layer = layer.sparse()  # so that the members have one pattern
    first, found = layer.member(), []
    for i in range(len(layer.p)):
        if varying.keys() & MATRICES:
            own = layer.member(i)._asdict()
        else:
            own = {name: part[i].numpy() for name, part in varying.items()}
        found.append(first._replace(**{name: own[name] for name in varying}))
    return found


def _arguments(batch: list[Member], **recipes: Callable[..., Any]) -> tuple[dict, list[dict]]:
    """For the set-up, and for each member's update. A recipe gets the parts that it names."""
    first, updates = {}, [{} for _ in batch]
    for name, recipe in recipes.items():
        parts = [[getattr(m, f) for f in inspect.signature(recipe).parameters] for m in batch]
        first[name] = recipe(*parts[0])
        if any(a is not b for a, b in zip(parts[0], parts[-1], strict=True)):
            for update, own in zip(updates, parts, strict=True):
                update[name] = recipe(*own)
    return first, updates


def piqp_solver(method: str, tolerance: float, **options: Any) -> Any:
    solver = piqp.DenseSolver() if method == "dense_cholesky" else piqp.SparseSolver()
    options |= {"kkt_solver": getattr(piqp.KKTSolver, method)}
    for name in ("abs", "rel", "duality_gap_abs", "duality_gap_rel"):
        options.setdefault(f"eps_{name}", tolerance)
    for name, value in options.items():
        setattr(solver.settings, name, value)
    return solver


def by_piqp(batch: list[Member], method: str, tolerance: float) -> Run:
    def matrix(M: sparse.csc_matrix) -> Any:
        return M.toarray("F") if method == "dense_cholesky" else M

    first, updates = _arguments(
        batch,
        P=lambda Q: matrix(Q),
        c=lambda p: p,
        A=lambda E: matrix(E),
        b=lambda e: e,
        G=lambda G: matrix(G),
        h_l=lambda low: low,
        h_u=lambda high: high,
        x_l=lambda lower: lower,
        x_u=lambda upper: upper,
    )
    solver = piqp_solver(method, tolerance, preconditioner_reuse_on_update=True)
    solver.setup(**first)

    def run() -> np.ndarray:
        answers = np.empty((len(batch), len(batch[0].p)))
        for i, update in enumerate(updates):
            solver.update(**update)
            solver.solve()
            answers[i] = solver.result.x
        return answers

    return run


def by_osqp(batch: list[Member], tolerance: float, **options: Any) -> Run:
    bounded = np.isfinite(batch[0].lower) | np.isfinite(batch[0].upper)
    eye = sparse.identity(len(bounded), format="csr")[bounded]
    first, updates = _arguments(
        batch,
        P=lambda Q: sparse.triu(Q, format="csc"),
        q=lambda p: p,
        A=lambda E, G: sparse.vstack([E, G, eye], "csc"),
        l=lambda e, low, lower: np.r_[e, low, lower[bounded]],
        u=lambda e, high, upper: np.r_[e, high, upper[bounded]],
    )
    for update in updates:
        update |= {f"{name}x": update.pop(name).data for name in "PA" if name in update}
    solver = osqp.OSQP()
    options = {"check_termination": 5, "check_dualgap": False, "max_iter": 4000} | options
    solver.setup(**first, eps_abs=tolerance, eps_rel=tolerance, verbose=False, **options)

    def run() -> np.ndarray:
        answers = np.empty((len(batch), len(bounded)))
        for i, update in enumerate(updates):
            solver.update(**update)
            answers[i] = solver.solve(raise_error=False).x
        return answers

    return run


def by_daqp(batch: list[Member], *, warm: bool, **options: Any) -> Run:
    """Bounds go in as bounds, and equal sides as equalities. `warm` keeps the last active set."""
    bounded = slice(None if np.isfinite([batch[0].lower, batch[0].upper]).any() else 0)
    first, updates = _arguments(
        batch,
        H=lambda Q: Q.toarray("C"),
        f=lambda p: p,
        A=lambda E, G: sparse.vstack([E, G]).toarray("C"),
        bupper=lambda upper, e, high: np.r_[upper[bounded], e, high].clip(max=DAQP_ENDLESS),
        blower=lambda lower, e, low: np.r_[lower[bounded], e, low].clip(min=-DAQP_ENDLESS),
    )
    sense = np.where(first["bupper"] == first["blower"], DAQP_EQUALITY, 0).astype(np.intc)
    model = daqp.Model()
    if not batch[0].Q.nnz:
        options["eps_prox"] = 0.01  # its default ends a linear programme 1e-3 off, and no sooner
    model.settings = model.settings | options
    if model.setup(**first, sense=sense.copy())[0] < 0:
        return lambda: np.full((len(batch), len(batch[0].p)), np.nan)
    updates = updates if warm else [update | {"sense": sense} for update in updates]

    def run() -> np.ndarray:
        answers = np.empty((len(batch), len(batch[0].p)))
        for i, update in enumerate(updates):
            model.update(**update)
            answers[i] = model.solve()[0]
        return answers

    return run


def by_highs(batch: list[Member], **options: Any) -> Run:
    """The simplex method, from the last point's basis. Only costs and rows' sides may vary."""
    first, updates = _arguments(
        batch,
        cost=lambda p: p,
        sides=lambda e, low, high: (np.r_[e, low], np.r_[e, high]),
    )
    one, solver = batch[0], highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        solver.setOptionValue(name, value)
    A = sparse.vstack([one.E, one.G], "csr")
    rows, columns = (np.arange(size, dtype=np.int32) for size in A.shape)
    solver.addVars(len(columns), one.lower, one.upper)
    solver.changeColsCost(len(columns), columns, first["cost"])
    solver.addRows(len(rows), *first["sides"], A.nnz, A.indptr, A.indices, A.data)

    def run() -> np.ndarray:
        answers = np.empty((len(batch), len(columns)))
        for i, update in enumerate(updates):
            if "cost" in update:
                solver.changeColsCost(len(columns), columns, update["cost"])
            if "sides" in update:
                solver.changeRowsBounds(len(rows), rows, *update["sides"])
            solver.run()
            answers[i] = solver.getSolution().col_value
        return answers

    return run


def by_moreau(
    batch: list[Member], method: str, tolerance: float = 0, upstream: np.ndarray | None = None
) -> Run:
    """Given `upstream`, it goes on through its backward pass, and returns the gradient in p.

    `method` is "active_set", or the linear solver of its interior-point method.
    """
    least, most = batch[0].sides()
    equal, eye = least == most, sparse.identity(len(batch[0].p))
    above, below = np.isfinite(most) & ~equal, np.isfinite(least) & ~equal
    # Where every variable is just non-negative, it can take that without rows.
    signed = np.arange(len(batch[0].p))
    if direct := method != "active_set" and not batch[0].lower.any() and not above.any():
        below[-len(signed) :] = False

    def matrix(E: sparse.csc_matrix, G: sparse.csc_matrix) -> sparse.csr_matrix:
        A = sparse.vstack([E, G, eye], "csr")
        return sparse.vstack([A[equal], A[above], -A[below]], "csr")

    def side(m: Member) -> np.ndarray:
        low, high = m.sides()
        return np.r_[high[equal], high[above], -low[below]]

    first, updates = _arguments(batch, P=lambda Q: Q.tocsr(), A=matrix)
    P, A = first.values()
    options: dict[str, Any] = {"solver": method}
    if method != "active_set":
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        inner = moreau.IPMSettings(direct_solve_method=method, **tolerances)
        options = {"solver": "ipm", "ipm_settings": inner}
    settings = moreau.Settings(
        device="cpu", batch_size=len(batch), enable_grad=upstream is not None, **options
    )
    cones = moreau.Cones(
        num_zero_cones=equal.sum(),
        num_nonneg_cones=above.sum() + below.sum(),
        dir_cones=[moreau.DirectConeSpec(kind="nonneg", indices=signed.tolist())] if direct else [],
    )
    solver = moreau.CompiledSolver(
        *A.shape[::-1], P.indptr, P.indices, A.indptr, A.indices, cones, settings
    )
    values = [P.data, A.data]
    if updates[0]:
        values = [np.stack([(first | own)[name].data for own in updates]) for name in "PA"]
    solver.setup(*values)
    p, b = np.stack([m.p for m in batch]), np.stack([side(m) for m in batch])

    def run() -> np.ndarray:
        if updates[0]:
            solver.setup(*values)
        y = solver.solve(p, b).x
        return np.asarray(y if upstream is None else solver.backward(upstream[: len(p)])["dq"])

    return run


def by_newton(batch: list[Member], tolerance: float) -> Run:
    """Only for projections onto the doubly stochastic matrices."""
    size = len(batch[0].e) // 2
    x = -torch.from_numpy(np.stack([m.p for m in batch])).view(-1, size, size)
    return lambda: torch_peers.doubly_stochastic(x, tolerance).flatten(1).numpy()


def _ladder(name: str, peer: Callable[..., Run], digits: range, **options: Any) -> Ladder:
    return {f"{name}, 1e-{n}": partial(peer, tolerance=10.0**-n, **options) for n in digits}


def _piqp(name: str, method: str) -> Ladder:
    return _ladder(f"PIQP {name}", by_piqp, range(3, 13), method=method)


def _osqp(name: str, **options: Any) -> Ladder:
    return _ladder(f"OSQP {name}", by_osqp, range(2, 9), **options)


def _moreau(method: str) -> Ladder:
    return _ladder(f"Moreau {method}", by_moreau, range(4, 13), method=method)


def _exact(name: str, peer: Callable[..., Run], **options: Any) -> Ladder:
    return {name: partial(peer, **options)}


# A name's first word is the solver. Settings that never led on any row are left out.
PIQP = [_piqp("sparse", "sparse_ldlt")]
PIQP_ROWS = [_piqp("with rows condensed", "sparse_ldlt_ineq_cond")]
PIQP_STAGES = [_piqp("multistage", "sparse_multistage")]
PIQP_DENSE = [_piqp("dense", "dense_cholesky")]
OSQP = [
    _osqp("polished", polishing=True, warm_starting=False),
    _osqp("plain", warm_starting=False),
]
OSQP_WARM = [_osqp("polished and warm", polishing=True), _osqp("warm")]
DAQP = [
    _exact("DAQP warm", by_daqp, warm=True, eq_reduction=-1),
    _exact("DAQP cold", by_daqp, warm=False, eq_reduction=-1),
]
DAQP_REDUCED = [
    _exact("DAQP reduced and warm", by_daqp, warm=True, eq_reduction=1),
    _exact("DAQP reduced", by_daqp, warm=False, eq_reduction=1),
]
HIGHS = [
    _exact("HiGHS dual", by_highs, simplex_strategy=1),
    _exact("HiGHS primal", by_highs, simplex_strategy=4),
]
NEWTON = [_ladder("Newton in torch", by_newton, range(3, 7))]
MOREAU = [_moreau("qdldl"), _moreau("faer-1t")]
MOREAU_DENSE = [_exact("Moreau active set", by_moreau, method="active_set")]
