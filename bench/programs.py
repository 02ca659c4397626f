"""Batches of programmes beside their peers: float64, one thread each, a new set in each call."""

import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bench import layer_peers, layers
from bench.cases import normal
from bench.results import chosen, duration, heading, measured, ratio, row, verdict
from bench.timing import HOPELESS, WRONG, check, one_core, race
from known.layers import MATRICES, Layer, Member

_TURN = 0.1  # seconds that a peer gets for one call, which sets how many points it is given


class Entry(NamedTuple):
    """A peer at one setting, ready to run on the first `count` points."""

    name: str
    peer: layer_peers.Peer
    run: layer_peers.Run
    count: int
    seconds: float  # a point
    error: float

    @property
    def solver(self) -> str:
        return self.name.split()[0]

    def rank(self) -> tuple[bool, float]:
        return self.error > WRONG, self.seconds

    def __str__(self) -> str:
        return f"{self.name}: {duration(self.seconds)} ({self.error:.0e})"


def distances(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each point; relative, where its answer is larger than 1."""
    expected = expected[: len(found)]
    gaps = np.abs(found - expected).max(-1) / np.abs(expected).max(-1).clip(min=1)
    return np.nan_to_num(gaps, nan=np.inf)


def checked(layer: Layer, name: str) -> Tensor:
    """Our answer, once the judge has passed every point of it."""
    best, y = layer.minimize(), layer.point()
    for i, member in enumerate(layer_peers.members(layer)):
        check(max(layer.residuals(best, i, member)) < 1e-8, f"{name}, point {i}")
    check(distances(y.numpy(), best.point.numpy()).max() < 1e-7, f"the projection of {name}")
    return y


def gradients(
    layer: Layer, upstream: Tensor, names: tuple[str, ...] = ("p",)
) -> tuple[Tensor, ...]:
    varying = layer.varying()
    leaves = {name: varying[name].detach().requires_grad_() for name in names}
    return torch.autograd.grad(layer.with_values(**leaves).point(), [*leaves.values()], upstream)


def _check_gradients(layer: Layer, upstream: Tensor, names: tuple[str, ...], what: str) -> None:
    """Along one direction in each part. The median forgives a point that changes its face."""
    for name, gradient in zip(names, gradients(layer, upstream, names), strict=True):
        part = layer.varying()[name]
        way = normal(*part.shape, seed=4) * part  # so that zeros stay zeros
        way = way + way.mT if name == "Q" and way.ndim == 3 else way
        way = way + normal(*part.shape, seed=5) if name == "p" else way
        ahead, behind = (layer.with_values(**{name: part + h * way}).point() for h in (1e-6, -1e-6))
        slopes = ((ahead - behind) * upstream).sum(-1) / 2e-6
        gaps = (slopes - (gradient * way).flatten(1).sum(-1)).abs() / (1 + slopes.abs())
        check(gaps.median() < 1e-3, f"the gradient in {name} of {what}")


def _try(name: str, peer: layer_peers.Peer, batch: list[Member], y: np.ndarray) -> Entry:
    run = peer(batch)
    run()  # a kept solver has a point behind it
    began = time.perf_counter()
    found = run()
    seconds = (time.perf_counter() - began) / len(batch)
    return Entry(name, peer, run, len(batch), seconds, distances(found, y).max())


def _climb(ladder: layer_peers.Ladder, batch: list[Member], y: np.ndarray, best: float) -> Entry:
    """The loosest setting that is right, or the one at which it fell hopelessly behind `best`."""
    count = 2  # with fewer, a warm start would be handed its own answer
    for name, peer in ladder.items():
        entry = _try(name, peer, batch[:count], y)
        if entry.seconds > HOPELESS * best:
            break
        if (
            entry.error <= WRONG
            and (fits := min(int(_TURN / entry.seconds), len(batch))) > 2 * count
        ):
            entry = _try(name, peer, batch[: (count := fits)], y)
        if entry.error <= WRONG:
            break
    return entry


def _entries(case: layers.Case, batch: list[Member], y: np.ndarray) -> list[Entry]:
    """Each solver at its best."""
    best: dict[str, Entry] = {}
    for ladder in case.ladders:
        solver = next(iter(ladder)).split()[0]
        # PIQP and OSQP share a target, so neither need go on once it is far behind the other.
        rivals = layers.SPARSE.solvers if solver in layers.SPARSE.solvers else (solver,)
        times = [e.seconds for e in best.values() if e.solver in rivals and e.error <= WRONG]
        entry = _climb(ladder, batch, y, min(times, default=np.inf))
        best[solver] = min(best.get(solver, entry), entry, key=Entry.rank)
    return sorted(best.values(), key=Entry.rank)


def _moreau_backward(entry: Entry, batch: list[Member], upstream: Tensor, ours: Tensor) -> Entry:
    """At the setting that its forward pass needs. The error is that of the median point."""
    peer = partial(entry.peer, upstream=upstream.numpy())
    both = _try("backward", peer, batch[: entry.count], ours.numpy())
    return both._replace(error=np.median(distances(both.run(), ours.numpy())))


def _our_runs(layer: Layer, upstream: Tensor, name: str) -> dict[Any, Any]:
    names = ("p", *(part for part in MATRICES if part in layer.varying()))
    _check_gradients(layer.at(slice(8)), upstream[:8], names, name)
    runs = {(name, "forward"): layer.point, (name, "p"): partial(gradients, layer, upstream)}
    if len(names) > 1:
        runs[name, "matrices"] = partial(gradients, layer, upstream, names)
    return runs


def _lead(entries: list[Entry], ours: float) -> tuple[float, str]:
    right = [entry for entry in entries if entry.error <= WRONG]
    if not right:
        return np.nan, "none is right"
    fastest = min(right, key=Entry.rank)
    return fastest.seconds / ours, f"{ratio(fastest.seconds / ours)} {fastest.solver}"


def _report(
    name: str,
    target: layers.Target | None,
    ours: dict[str, float],
    entries: list[Entry],
    points: int,
) -> None:
    backward = next((entry for entry in entries if entry.name == "backward"), None)
    entries = [entry for entry in entries if entry is not backward]
    cells = [f"{name}; {points}", duration(ours["forward"]), _lead(entries, ours["forward"])[1], ""]
    if target:
        lead, text = _lead([e for e in entries if e.solver in target.solvers], ours["forward"])
        outcome = "" if np.isnan(lead) else f" ({target.times}) {verdict(lead >= target.times)}"
        cells[-1] = text + outcome

    def judged(text: str, holds: bool) -> str:
        return f"{text} {verdict(holds)}" if target is layers.SPARSE else text

    for way in ("p", "matrices"):
        over = ours.get(way, 0) / ours["forward"]
        cells.append(judged(ratio(over), over <= 1.3) if over else "")
    cells.append("")
    if backward:  # it always finds the gradients in the matrices too
        lead = backward.seconds / ours.get("matrices", ours["p"])
        text = f"{ratio(lead)}, of {duration(backward.seconds)} ({backward.error:.0e})"
        cells[-1] = judged(text, lead >= 10)
    row([*cells, "; ".join(map(str, entries))])
    theirs = {e.name: {"seconds": e.seconds, "error": float(e.error)} for e in entries}
    measured(case=name, points=points, ours=ours, peers=theirs)


def _contest(case: layers.Case, names: list[str]) -> None:
    layer = case.make()
    y, upstream = checked(layer, case.name), normal(*layer.p.shape, seed=3)
    runs = _our_runs(layer, upstream, case.name) if case.name in names else {}
    for label, rewrite in case.rewritten.items():
        if (name := f"{case.name}, {label}") in names:
            other = rewrite(layer)
            check(distances(other.point().numpy(), y.numpy()).max() < 1e-7, name)
            runs |= _our_runs(other, upstream, name)
    batch = layer_peers.members(layer)
    entries = _entries(case, batch, y.numpy())
    check(entries[0].error <= WRONG, f"no peer agrees on {case.name}")
    if moreau := next((entry for entry in entries if entry.solver == "Moreau"), None):
        entries.append(_moreau_backward(moreau, batch, upstream, *gradients(layer, upstream)))
    runs |= {e.name: e.run for e in entries if e.seconds * e.count < HOPELESS * _TURN}
    times = race(runs, 2)
    entries = [
        e._replace(seconds=min(e.seconds, times.get(e.name, np.inf) / e.count)) for e in entries
    ]
    for name in names:
        ours = {key[1]: seconds / len(y) for key, seconds in times.items() if key[0] == name}
        _report(name, case.target, ours, entries, len(y))


def main() -> None:
    columns = "ours, a point", "against the fastest", "against the target's peers (target)"
    columns += "with backward in p, over our forward (1.3)", "and in the matrices (1.3)"
    columns += "with backward, against Moreau's (10; its error)", "peers (error)"
    heading("Programme layers", "case; points", *columns)
    with one_core():
        for case in layers.cases():
            names = [case.name, *(f"{case.name}, {label}" for label in case.rewritten)]
            if names := [name for name in names if chosen(name)]:
                _contest(case, names)
