"""One case against its peers: thread for thread, forward and with backward, each answer checked."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from bench import results
from bench.cases import Case, check_projection, normal
from bench.results import duration, heading, ratio, row, verdict
from bench.solver_peers import Peer
from bench.timing import check, once, one_core, race

_TURN = 0.15  # seconds that a solver gets for one call, which sets how many points it is given
_WRONG = 1e-3  # a peer that is this far off is listed, but is not the one to beat
_HOPELESS = 4  # a peer that is this many times slower than another is not timed again


class Standing(NamedTuple):
    """Seconds a point."""

    ours: float
    copy: float
    peers: dict[str, float]
    errors: dict[str, float]

    @property
    def fastest(self) -> str:
        return min((n for n in self.peers if self.errors[n] < _WRONG), key=self.peers.__getitem__)

    @property
    def ratio(self) -> float:
        return self.peers[self.fastest] / self.ours


def _call(project: Callable[[Tensor], Tensor], x: Tensor, upstream: Tensor | None) -> Tensor:
    if upstream is None:
        return project(x)
    x = x.detach().requires_grad_()
    return torch.autograd.grad(project(x), x, upstream)[0]


def _affordable(peer: Peer, x: Tensor, upstream: Tensor | None) -> tuple[Callable, int, float]:
    """A call of the peer, its number of points, and its seconds."""
    count = len(x) if peer.batched else 2
    while True:
        given = [t if t is None else t[:count] for t in (x, upstream)]
        run = functools.partial(_call, peer.project, *given)
        seconds = min(once(run), once(run))
        if count >= len(x) or seconds > _TURN / 4:
            return run, min(count, len(x)), seconds
        count *= 4


def _standing(case: Case, peers: dict[str, Peer], *, backward: bool) -> Standing:
    x = case.x
    upstream = normal(*x.shape, seed=3).to(x.dtype) if backward else None
    # As many bytes as must be read and written: two arrays forward, and three more backward.
    numbers = (
        (5 * x.shape[1] + 2 * case.parameters) if backward else 2 * x.shape[1] + case.parameters
    )
    traffic = x.new_ones(len(x) * numbers // 2)
    runs = {"ours": functools.partial(_call, case.C.project, x, upstream), "copy": traffic.clone}
    expected, sizes, errors, each = runs["ours"](), dict.fromkeys(runs, len(x)), {}, {}
    if not backward:
        check_projection(case.C, x, expected)
    for name, peer in peers.items():
        if peer.differentiable or not backward:
            runs[name], sizes[name], seconds = _affordable(peer, x, upstream)
            each[name] = seconds / sizes[name]
            # The median for gradients, which jump where a point is near a kink.
            gaps = (runs[name]() - expected[: sizes[name]]).abs().amax(1).nan_to_num(torch.inf)
            gaps /= expected[: sizes[name]].abs().amax(1).clamp(min=1)
            errors[name] = (gaps.median() if backward else gaps.max()).item()
    check(min(errors.values()) < 2e-5, f"no peer agrees on {case.label}")
    best = min(each[name] for name in each if errors[name] < _WRONG)
    for name, seconds in each.items():
        if seconds > _HOPELESS * best and seconds * sizes[name] > 0.01:
            del runs[name]
    each |= {name: seconds / sizes[name] for name, seconds in race(runs).items()}
    return Standing(each.pop("ours"), each.pop("copy"), each, errors)


def _contest(case: Case, peers: dict[str, Peer], *, backward: bool, quick: bool) -> None:
    with contextlib.nullcontext() if quick else one_core():
        alone = _standing(case, peers, backward=backward)
    shared = alone if quick else _standing(case, peers, backward=backward)
    target = case.targets[backward]
    first = {} if quick else {1: alone}
    for threads, standing in (first | {torch.get_num_threads(): shared}).items():
        facts = {"case": case.label, "backward": backward, "threads": threads, "target": target}
        results.measured(**facts, ratio=standing.ratio, seconds_a_point=standing._asdict())
    listed = (f"{n} {duration(alone.peers[n])} ({alone.errors[n]:.0e})" for n in alone.peers)
    row(
        [
            case.label + "; with backward" * backward,
            duration(alone.ours),
            "" if quick else f"{ratio(alone.ratio)} {alone.fastest}",
            "" if quick else ratio(alone.ours / shared.ours),
            f"{ratio(shared.ratio)} {shared.fastest}",
            f"{target}× {verdict(shared.ratio >= target)}" if target else "",
            ratio(alone.ours / alone.copy),
            "; ".join(listed),
        ]
    )


def hold(title: str, cases: Iterable[Case], *, quick: bool = False) -> None:
    """`quick` leaves out the runs on one thread, and those without a target."""
    threads = torch.get_num_threads()
    columns = (
        "ours, a point",
        "ratio on 1 thread",
        f"our gain from {threads}",
        f"ratio on {threads}",
    )
    heading(title, "case", *columns, "target", "over a copy", "peers (error)")
    for case in cases:
        torch.compiler.reset()
        peers = case.peers()
        for backward in (False, True):
            if case.targets[backward] or not quick:
                _contest(case, peers, backward=backward, quick=quick)
