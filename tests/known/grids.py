"""Power networks in the DC model, per unit: PGLib's, or made up with the same fields."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.linalg import splu

from known.layers import Layer, Pattern
from known.workloads import public_files

PUBLISHED_COSTS = {118: 9.3101e4, 1354: 1.2182e6, 2869: 2.3864e6}  # by the number of buses


class Grid(NamedTuple):
    demand: np.ndarray  # for each bus
    start: np.ndarray  # for each line
    end: np.ndarray
    susceptance: np.ndarray
    limit: np.ndarray
    bus: np.ndarray  # for each generator
    lower: np.ndarray
    upper: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    constant: np.ndarray

    def matrices(self) -> tuple[sparse.csr_matrix, ...]:
        """From outputs to the buses' supply, from angles to flows, and from angles to outflow."""
        buses = sparse.identity(len(self.demand), format="csr")
        incidence = buses[self.start] - buses[self.end]
        flows = sparse.diags(self.susceptance) @ incidence
        return buses[self.bus].T, flows, incidence.T @ flows

    def flows(self, injections: np.ndarray) -> np.ndarray:
        """For each column of injections, when bus 0 takes up what they leave."""
        _, flows, outflow = self.matrices()
        return flows[:, 1:] @ splu(outflow.tocsc()[1:, 1:]).solve(injections[1:])


def public_grids() -> dict[int, Grid]:
    """Those in the folder PGLIB_GRIDS, by the number of buses."""
    files = map(loadmat, public_files("PGLIB_GRIDS"))
    grids = [Grid(*(data[name].ravel() for name in Grid._fields)) for data in files]
    return {len(grid.demand): grid for grid in sorted(grids, key=lambda grid: len(grid.demand))}


def made_up(buses: int, seed: int = 0) -> Grid:
    """Lines between near buses, half as many again as a tree has, and a few that congest."""
    dice = np.random.default_rng(seed)
    places, lines = dice.random((buses, 2)), []
    for new in range(1, buses):
        nearest = np.linalg.norm(places[:new] - places[new], axis=1).argsort()
        lines += [(old, new) for old in nearest[: 1 + (new % 2 == 0)]]
    start, end = np.array(lines).T
    count = max(2, buses // 5)
    demand, bus = dice.uniform(0.1, 1, buses), dice.choice(buses, count, replace=False)
    share = dice.uniform(0.2, 1, count)
    output = share * demand.sum() / share.sum()
    lower, upper = 0.2 * output, 1.6 * output
    lower[7::8] = upper[7::8] = output[7::8]  # real data has fixed generators too
    susceptance, price = 10 ** dice.uniform(1, 2.5, len(lines)), dice.uniform(1e3, 5e3, count)
    zero = np.zeros(count)
    grid = Grid(demand, start, end, susceptance, None, bus, lower, upper, zero, price, zero)
    # The limits leave room around one dispatch, which ignores the prices.
    flows = grid.flows(np.bincount(bus, output, buses) - demand)
    return grid._replace(limit=dice.uniform(1.2, 3, len(lines)) * (np.abs(flows) + 0.3))


def _set(grid: Grid, demands: np.ndarray, angles: bool) -> dict:
    supply, flows, outflow = grid.matrices()
    if angles:
        swing = np.r_[0, np.full(len(grid.demand) - 1, np.inf)]  # bus 0 is the reference
        E, e = Pattern.of(sparse.hstack([supply, -outflow])), demands
        G = Pattern.of(sparse.hstack([sparse.csr_matrix((len(grid.limit), len(grid.bus))), flows]))
        middle, lower, upper = 0, np.r_[grid.lower, -swing], np.r_[grid.upper, swing]
    else:
        E, e = np.ones((1, len(grid.bus))), demands.sum(1, keepdims=True)
        G, middle = grid.flows(supply.toarray()), grid.flows(demands.T).T
        lower, upper = grid.lower, grid.upper
    parts = E, e, G, middle - grid.limit, middle + grid.limit, lower, upper
    return {
        name: part if isinstance(part, Pattern) else torch.from_numpy(part.copy())
        for name, part in zip(Layer._fields[2:-1], parts, strict=True)
    }


def _demands(grid: Grid, points: int, lightest: float, dice: np.random.Generator) -> np.ndarray:
    return grid.demand * dice.uniform(lightest, 1, (points, len(grid.demand)))


def projection(grid: Grid, points: int, *, angles: bool = False, seed: int = 0) -> Layer:
    """Outputs drawn within their bounds, and perhaps angles of 0, onto what the network allows."""
    dice = np.random.default_rng(seed)
    x = dice.uniform(grid.lower, grid.upper, (points, len(grid.bus)))
    x = np.pad(x, [(0, 0), (0, angles * len(grid.demand))])
    parts = _set(grid, _demands(grid, points, 0.9, dice), angles)
    return Layer.projection(torch.from_numpy(x), **parts)


def dispatch(
    grid: Grid,
    points: int,
    *,
    angles: bool = False,
    rise: float = 0.0,
    lightest: float = 0.9,
    seed: int = 0,
) -> Layer:
    """The cheapest outputs, when each bus asks for between `lightest` and all of its demand.

    Over its range, each generator's marginal cost grows by `rise` times the mean price, besides
    its own quadratic term. In angles, the prices are minus the equalities' multipliers.
    """
    demands = _demands(grid, points, lightest, np.random.default_rng(seed))
    ranges = np.where(grid.upper > grid.lower, grid.upper - grid.lower, 1)
    slopes = 2 * grid.quadratic + rise * grid.linear.mean() / ranges
    p, slopes = (
        torch.from_numpy(np.pad(part, (0, angles * len(grid.demand))))
        for part in (grid.linear, slopes)
    )
    Q = Pattern.diagonal(slopes) if slopes.any() else None
    return Layer(p.repeat(points, 1), Q, **_set(grid, demands, angles))
