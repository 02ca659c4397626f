"""The rows of `bench.programs`, each with the peers that have a chance on it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from bench import layer_peers as peers
from known import grids, predictive, workloads
from known.layers import Layer


class Target(NamedTuple):
    times: float
    solvers: tuple[str, ...]  # the fastest of these counts


SPARSE, DENSE = Target(5, ("PIQP", "OSQP")), Target(2, ("DAQP",))


class Case(NamedTuple):
    name: str
    make: Callable[[], Layer]
    ladders: list[peers.Ladder]  # the likeliest first, so that the hopeless are dropped early
    target: Target | None = None
    rewritten: Mapping[str, Callable[[Layer], Layer]] = {}  # for us; the peers keep the best form


def _control() -> Iterator[Case]:
    rivals = peers.PIQP_STAGES + peers.PIQP + peers.OSQP + peers.OSQP_WARM + peers.MOREAU
    for count, stages in ((6, 30), (2, 100)):
        make = partial(predictive.masses, count, stages, 256)
        yield Case(f"control, {count} masses, {stages} stages", make, rivals, SPARSE)
    make, rewritten = partial(predictive.own_dynamics, 64), {"as dense matrices": Layer.dense}
    yield Case("control, dynamics for each point", make, rivals, SPARSE, rewritten)


def _matching() -> Iterator[Case]:
    rivals = peers.PIQP + peers.OSQP + peers.MOREAU
    for size, points in ((30, 256), (100, 64)):
        make = partial(workloads.doubly_stochastic, size, points)
        yield Case(f"doubly stochastic, {size}²", make, rivals + peers.NEWTON, SPARSE)
    make = partial(workloads.assignment, 30, 256)
    yield Case("assignment, 30²", make, rivals + peers.HIGHS, SPARSE)
    yield Case("sudoku", partial(workloads.sudoku, 64), rivals, SPARSE)


def _dense() -> Iterator[Case]:
    rivals = peers.DAQP + peers.PIQP_DENSE + peers.MOREAU_DENSE
    for dim, points in ((10, 1024), (30, 256), (100, 64)):
        make = partial(workloads.random_dense, dim, points)
        yield Case(f"Q and G for each point, d = {dim}", make, rivals, DENSE)
    yield Case("DC3 as a programme", partial(workloads.dc3, 100, 1024), peers.DAQP_REDUCED + rivals)


def _network(name: str, grid: grids.Grid) -> Iterator[Case]:
    small = len(grid.demand) < 500
    # Moreau stores dense rows as sparse ones, and takes seconds to set up a large network's.
    rivals = peers.DAQP + (peers.DAQP_REDUCED + peers.MOREAU_DENSE) * small
    points = 256 if small else 64
    make, rewritten = partial(grids.projection, grid, points), {"as [F; −F]": Layer.one_sided}
    yield Case(f"{name}, dense projection", make, rivals, DENSE, rewritten)
    make = partial(grids.dispatch, grid, points)
    yield Case(f"{name}, dense LP", make, rivals + peers.HIGHS[:1], DENSE)
    yield Case(f"{name}, dense QP", partial(make, rise=0.2), rivals, DENSE)
    rivals = peers.PIQP_ROWS + peers.PIQP + peers.OSQP_WARM + peers.MOREAU[:1]
    onto = partial(grids.projection, grid, points, angles=True)
    yield Case(f"{name}, projection in angles", onto, rivals, SPARSE)
    make = partial(make, angles=True)
    yield Case(f"{name}, LP in angles", make, rivals + peers.HIGHS[:1], SPARSE)
    yield Case(f"{name}, QP in angles", partial(make, rise=0.2), rivals, SPARSE)


def cases() -> Iterator[Case]:
    yield from _control()
    yield from _matching()
    yield from _dense()
    public = grids.public_grids()
    for buses in public or grids.PUBLISHED_COSTS:
        grid = public[buses] if public else grids.made_up(buses)
        yield from _network(f"{buses}{' made-up' * (not public)} buses", grid)
