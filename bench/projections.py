"""The public call beside its peers, in float64: forward, and forward plus backward."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from bench.cases import CASES, POINTS, Case, check_projection, normal, points
from bench.solver_peers import Peer
from bench.timing import check, duration, heading, once, race, row, verdict

_TURN = 0.15  # seconds that a solver gets for one call, which sets how many points it is given
_WRONG = 1e-3  # a peer that is this far off is listed, but is not the one to beat


def _call(project: Callable[[Tensor], Tensor], x: Tensor, upstream: Tensor | None) -> Tensor:
    if upstream is None:
        return project(x)
    x = x.detach().requires_grad_()
    return torch.autograd.grad(project(x), x, upstream[: len(x)])[0]


def _affordable(peer: Peer, x: Tensor, upstream: Tensor | None) -> Tensor:
    count = len(x) if peer.batched else 2
    while count < len(x):
        run = functools.partial(_call, peer.project, x[:count], upstream)
        if min(once(run), once(run)) > _TURN / 4:
            break
        count *= 4
    return x[:count]


def _contest(case: Case, peers: dict[str, Peer], count: int, backward: bool) -> list[str]:
    C, x = case.build(count), points(POINTS, case.dim)[:count]
    upstream = normal(count, case.dim, seed=3) if backward else None
    if not backward:
        check_projection(C, x, C.project(x))
    runs = {"ours": functools.partial(_call, C.project, x, upstream)}
    expected, errors, sizes = runs["ours"](), {}, {"ours": count}
    for name, peer in peers.items():
        if peer.differentiable or not backward:
            given = _affordable(peer, x, upstream)
            runs[name], sizes[name] = (
                functools.partial(_call, peer.project, given, upstream),
                len(given),
            )
            # The median for gradients, which jump where a point is near a kink.
            gaps = (runs[name]() - expected[: len(given)]).abs().amax(1).nan_to_num(torch.inf)
            errors[name] = (gaps.median() if backward else gaps.max()).item()
    check(min(errors.values()) < 1e-5, f"no peer agrees on {case.name}")
    each = {name: seconds / sizes[name] for name, seconds in race(runs, 3).items()}
    fastest = min((name for name in errors if errors[name] < _WRONG), key=each.__getitem__)
    ratio = each[fastest] / each["ours"]
    judged = count == POINTS and not backward
    return [
        f"{case.name}; {count}{'; with backward' * backward}",
        duration(each["ours"]),
        f"{ratio:.1f}× {fastest}",
        f"{case.target}× {verdict(ratio >= case.target)}" if judged else "",
        "; ".join(f"{name} {duration(each[name])} ({errors[name]:.0e})" for name in errors),
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    heading("Projections", "case; points", "ours, a point", "ratio", "target", "peers (error)")
    for case in CASES:
        peers = case.peers()
        for count in (POINTS, 300):
            for backward in (False, True):
                row(_contest(case, peers, count, backward))
