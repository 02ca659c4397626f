"""Constraint layers beside their peers: float64, one thread each, a new set in each call."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from bench import program_peers
from bench.cases import normal
from bench.results import duration, heading, row, verdict
from bench.timing import HOPELESS, WRONG, check, one_core, race
from known.programs import Program, dc3, kkt_error, sudoku

_TURN = 0.3  # seconds that a peer gets for one call, which sets how many points it is given


class Case(NamedTuple):
    name: str
    program: Program
    x: Tensor
    target: float | None = None  # times faster than DAQP


def _cases() -> Iterator[Case]:
    yield Case("DC3, d = 100", dc3(100, 1024)[2], 3 * normal(1024, 100), 5)
    yield Case("DC3, d = 1,000", dc3(1000, 16)[2], 10 * normal(16, 1000), 3)
    for dim in (2, 3, 4):
        one, rows, room = torch.ones(dim).double(), normal(4096, 6, dim), normal(4096, 6, seed=1)
        filters = Program(G=rows, h=room.abs(), lower=-one, upper=one)
        yield Case(f"safety filter, d = {dim}", filters, 2 * normal(4096, dim, seed=2))
    one = torch.ones(1000).double()
    capped = Program(one[None], 50 * one[:1], lower=0 * one, upper=one)
    yield Case("capped simplex, d = 1,000", capped, normal(256, 1000))
    yield Case("sudoku, 9 × 9", sudoku(), normal(16, 729))


def _backward(case: Case, upstream: Tensor) -> Tensor:
    x = case.x.detach().requires_grad_()
    return torch.autograd.grad(case.program.build().project(x), x, upstream)[0]


def _first_call(case: Case) -> Callable[[], Tensor]:
    """With matrices that were never seen, so that nothing prepared for them can be used."""
    name = "E" if case.program.E is not None else "G"
    matrix = getattr(case.program, name).clone()
    program = case.program._replace(**{name: matrix})

    def run() -> Tensor:
        matrix[..., 0, :] *= 1 + 1e-15
        return program.build().project(case.x)

    return run


def _against_moreau(case: Case, upstream: Tensor, sizes: dict[str, int]) -> str:
    """Our lead over its quicker method, forward and backward, and how far its gradient is off."""
    runs, errors, each = {"ours": functools.partial(_backward, case, upstream)}, {}, {}
    expected = runs["ours"]()
    for name, peer in program_peers.moreau_methods(case.program, upstream).items():
        peer.prepare(count := sizes[name])
        began = time.perf_counter()
        gradients = peer.project(case.x[:count])
        each[name] = (seconds := time.perf_counter() - began) / count
        errors[name] = (gradients - expected[:count]).abs().amax(-1).median().item()
        if seconds < HOPELESS * _TURN:
            runs[name] = functools.partial(peer.project, case.x[:count])
    each |= {name: seconds / sizes[name] for name, seconds in race(runs, 1).items()}
    fastest = min(errors, key=lambda name: (errors[name] > WRONG, each[name]))
    return f"{each[fastest] / each['ours']:.1f}× {fastest} ({errors[fastest]:.0e})"


def _contest(case: Case) -> list[str]:
    program, x = case.program, case.x
    y, upstream = program.build().project(x), normal(*x.shape, seed=3)
    for i in range(0, len(x), len(x) // 4):
        check(kkt_error(program.at(i), x[i], y[i]) < 1e-11, case.name)
    nudged = [program.build().project(x + step * upstream) for step in (1e-7, -1e-7)]
    gaps = ((nudged[0] - nudged[1]) / 2e-7 - _backward(case, upstream)).abs().amax(-1)
    check(gaps.median() < 1e-5, f"the gradient of {case.name}")  # the Jacobian is symmetric
    runs = {
        "ours": lambda: program.build().project(x),
        "both": functools.partial(_backward, case, upstream),
        "first": _first_call(case),
    }
    sizes, errors = dict.fromkeys(runs, len(x)), {}
    each = {}
    for name, peer in program_peers.for_program(program).items():
        # At least two, or a warm start would be handed its own answer.
        for count in (2, 8, 64, 512, len(x)):
            peer.prepare(count := min(count, len(x)))
            began = time.perf_counter()
            answers = peer.project(x[:count])
            if (seconds := time.perf_counter() - began) > _TURN / 8:
                break
        errors[name] = (answers - y[:count]).abs().max().item()
        sizes[name], each[name] = count, seconds / count
        if errors[name] < WRONG and each[name] < HOPELESS * min(each.values()):
            runs[name] = functools.partial(peer.project, x[:count])
    each |= {name: seconds / sizes[name] for name, seconds in race(runs, 2).items()}
    right = [name for name in errors if errors[name] < WRONG]
    check(right, f"no peer agrees on {case.name}")
    fastest = min(right, key=each.__getitem__)
    ratio, both = each[fastest] / each["ours"], each["both"] / each["ours"]
    return [
        f"{case.name}; {len(x)}",
        duration(each["ours"]),
        f"{ratio:.1f}× {fastest}",
        f"{case.target}× {verdict(ratio >= case.target)}" if case.target else "",
        f"{each[fastest] / each['first']:.1f}×",
        f"{both:.2f}× {verdict(both <= 2) if case.target else ''}",
        _against_moreau(case, upstream, sizes),
        "; ".join(f"{name} {duration(each[name])} ({errors[name]:.0e})" for name in errors),
    ]


def main() -> None:
    columns = "ratio", "target", "ratio with new matrices", "with backward, over our forward (2)"
    columns += ("with backward, against Moreau's (its error)",)
    heading("Constraint layers", "case; points", "ours, a point", *columns, "peers (error)")
    with one_core():
        for case in _cases():
            row(_contest(case))
