"""The reachable sets of x' ∈ A x + U, from their support function. U must be constant.

Along p at time t it is p · exp(At) x0 + ∫ max over u in U of p · exp(As) u ds, from 0 to t.
"""

from typing import NamedTuple

import numpy as np
import scipy.integrate
import torch
from torch import Tensor

from drpinn_fast.problems.calling import as_state, positive_number, whole_number
from drpinn_fast.sets import ConvexSet, Polytope
from drpinn_fast.sets.values import Values, as_tensor, unit

_REGRET = 1e-11  # that one piece of a control may have, relative to the whole integral
_ACCURACY = 1e-7  # of a distance, relative to the size of the problem


class Cloud(NamedTuple):
    times: Tensor  # (T,)
    states: Tensor  # (trajectories, T, d); those with constant controls come first
    integration_error: float  # the largest gap between Runge–Kutta and the matrix exponential


class ReachableTube:
    """The states that x' ∈ A x + controls can reach at each time. Answers are float64.

    Args:
        A: (d, d).
        controls: one bounded set.
        x0: the first state, (d,).

    Examples:
        >>> import drpinn_fast as dr
        >>> cart = dr.ReachableTube([[0, 1], [0, 0]], dr.Box([0, -1], [0, 1]), x0=[0, 0])
        >>> round(cart.support(1.0, [1, 0]).item(), 6)  # the farthest position
        0.5
    """

    def __init__(self, A: Values, controls: ConvexSet, x0: Values) -> None:
        self.x0, self.controls = as_state(x0, "x0"), controls
        self.A, dim = as_tensor(A, "A").detach().double().cpu(), len(self.x0)
        if self.A.shape != (dim, dim) or not self.A.isfinite().all():
            raise ValueError(f"A must be a finite ({dim}, {dim}) matrix, got {self.A.tolist()}")
        if not isinstance(controls, ConvexSet):
            raise TypeError(f"controls must be a set, got {type(controls).__name__}")
        if controls.support_point(torch.ones_like(self.x0)).ndim != 1:
            raise ValueError("controls must be one set, not a batch of them")
        axes = torch.eye(dim, dtype=torch.float64)
        self._axes = torch.cat([axes, -axes])
        self._strength = controls.support_point(self._axes).abs().max().item()

    def support_point(self, t: Values, direction: Values) -> Tensor:
        """Returns a reachable point that is farthest along each direction.

        Args:
            t: a number or (N,).
            direction: (d,) or (N, d).

        Returns:
            (N, d).
        """
        t, directions = self._rows(t, direction, "direction")
        chunks = zip(t.split(256), unit(directions).split(256), strict=True)
        return torch.cat([self._farthest(*chunk) for chunk in chunks])

    def support(self, t: Values, direction: Values) -> Tensor:
        """Returns the largest inner product of a reachable point with each direction.

        Args:
            t: a number or (N,).
            direction: (d,) or (N, d).

        Returns:
            (N,).
        """
        t, directions = self._rows(t, direction, "direction")
        return (self.support_point(t, directions) * directions).sum(-1)

    def distance(self, t: Values, x: Values) -> Tensor:
        """Returns the distance from each point to the set at its time.

        The hull of support points grows towards the point until the support function confirms it.

        Args:
            t: a number or (N,).
            x: (d,) or (N, d).

        Returns:
            (N,). Zero means that the point is reachable.
        """
        t, x = self._rows(t, x, "x")
        corners = torch.stack([self.support_point(t, axis) for axis in self._axes], 1)
        allowed = _ACCURACY * (corners.abs().amax((1, 2)) + x.abs().amax(1))
        distances, rows = torch.zeros_like(t), torch.arange(len(t))
        for _ in range(200 * len(self.x0)):
            gaps = x[rows] - Polytope(corners).project(x[rows])
            distances[rows] = gaps.norm(dim=-1)
            farthest = self.support_point(t[rows], gaps)
            at_least = (unit(gaps) * (x[rows] - farthest)).sum(-1).clamp(min=0)
            is_open = distances[rows] - at_least > allowed[rows]
            rows, corners = rows[is_open], torch.cat([corners, farthest[:, None]], 1)[is_open]
            if not len(rows):
                return distances
        raise RuntimeError(f"the distance of row {rows[0]} from the reachable set did not settle")

    def contains(self, t: Values, x: Values, atol: float = 1e-6) -> Tensor:
        """Tells whether each point is reachable at its time.

        Args:
            t: a number or (N,).
            x: (d,) or (N, d).
            atol: the distance that still counts. Default: 1e-6.

        Returns:
            Booleans, (N,).
        """
        return self.distance(t, x) <= atol

    def sample(self, horizon: float, count: int = 300, times: int = 200, seed: int = 0) -> Cloud:
        """Draws a trajectory for each extreme control, and some that switch among them.

        Args:
            horizon: the last time.
            count: of those that switch. Default: 300.
            times: how many, equispaced. Default: 200.
            seed: of the switches. Default: 0.

        Returns:
            `times` (T,), `states` (trajectories, T, d), and the largest `integration_error`.
        """
        horizon, random = positive_number(horizon, "horizon"), np.random.default_rng(seed)
        grid = np.linspace(0, horizon, whole_number(times, "times", 2))
        if isinstance(self.controls, Polytope):
            corners = self.controls.reduced().vertices.detach().double().numpy()
        else:
            probes = random.normal(size=(32, len(self.x0)))
            corners = np.unique(self.controls.support_point(probes), axis=0)
        plans = [(np.array([0, horizon]), corner[None]) for corner in corners]
        for pieces in random.integers(3, 12, whole_number(count, "count", 0)):
            switches = np.sort(random.uniform(0, horizon, pieces - 1))
            plans.append((np.r_[0, switches, horizon], random.choice(corners, pieces)))
        integrated = torch.stack([self._integrated(grid, *plan) for plan in plans])
        exact = torch.stack([self._propagated(grid, *plan) for plan in plans])
        error = (integrated - exact).abs().max().item()
        if not error <= 1e-7 * max(1.0, exact.abs().max().item()):
            raise RuntimeError(f"Runge–Kutta and the matrix exponential disagree by {error:.1e}")
        return Cloud(torch.from_numpy(grid), integrated, error)

    def _rows(self, t: Values, vectors: Values, name: str) -> tuple[Tensor, Tensor]:
        times, rows = (
            as_tensor(v, n).detach().double().cpu() for v, n in ((t, "t"), (vectors, name))
        )
        times, dim = times[:, 0] if times.shape[1:] == (1,) else times, len(self.x0)
        if times.ndim > 1 or not (times.isfinite() & (times >= 0)).all():
            raise ValueError("t must be a non-negative number, or (N,) of them")
        if rows.ndim not in (1, 2) or rows.shape[-1] != dim or not rows.isfinite().all():
            raise ValueError(
                f"{name} must be finite with shape (N, {dim}), got {tuple(rows.shape)}"
            )
        times, rows = times.reshape(-1, 1), rows.reshape(-1, dim)
        if len(times) != len(rows) and 1 not in (len(times), len(rows)):
            raise ValueError(f"t and {name} must have as many rows: {len(times)}, {len(rows)}")
        times, rows = torch.broadcast_tensors(times, rows)
        return times[:, 0], rows

    def _flow(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Returns exp(A t), and its integral from 0."""
        dim = len(self.x0)
        block = torch.nn.functional.pad(torch.cat([self.A, self._axes[:dim]], 1), (0, 0, 0, dim))
        both = torch.linalg.matrix_exp(t[..., None, None] * block)[..., :dim, :]
        if not both.isfinite().all():
            raise ValueError(f"exp(A t) overflows by t = {t.max():g}")
        return both[..., :dim], both[..., dim:]

    def _farthest(self, t: Tensor, directions: Tensor) -> Tensor:
        """Follows a piecewise constant control, halving each piece until best at both ends."""
        flow, _ = self._flow(t)
        points, rows = flow @ self.x0, torch.arange(len(t))
        allowed = _REGRET * t * self._strength * flow.abs().amax((1, 2)).clamp(min=1)
        starts, widths = self._axes[: len(self.x0)].expand(len(t), -1, -1), t
        while len(rows):
            flow, integral = (part[rows] for part in self._flow(widths))
            gains, ahead = starts @ integral, directions[rows, None]
            control = self.controls.support_point((ahead @ gains)[:, 0]).detach()
            ends = torch.stack([ahead @ starts, ahead @ starts @ flow])[..., 0, :]
            regret = (ends * (self.controls.support_point(ends) - control)).sum(-1).amax(0)
            is_short = widths * torch.linalg.matrix_norm(self.A) <= 1 / 16
            is_done = is_short[rows] & (widths[rows] * regret <= allowed[rows])
            points.index_add_(0, rows[is_done], (gains @ control[..., None])[is_done, :, 0])
            rows, starts, widths = rows[~is_done], starts[~is_done], widths / 2
            rows, starts = rows.repeat(2), torch.cat([starts, starts @ self._flow(widths)[0][rows]])
        return points

    def _integrated(self, grid: np.ndarray, edges: np.ndarray, controls: np.ndarray) -> Tensor:
        A, x, pieces = self.A.numpy(), self.x0.numpy(), []
        for start, end, u in zip(edges[:-1], edges[1:], controls, strict=True):
            times = np.r_[grid[(grid >= start) & (grid < end)], end]
            *inside, x = scipy.integrate.solve_ivp(
                lambda _, x, u=u: A @ x + u, (start, end), x, t_eval=times, rtol=1e-9, atol=1e-11
            ).y.T
            pieces += inside
        return torch.from_numpy(np.array([*pieces, x]))

    def _propagated(self, grid: np.ndarray, edges: np.ndarray, controls: np.ndarray) -> Tensor:
        """Each jump of the control adds a step response."""
        jumps = torch.from_numpy(np.diff(controls, axis=0, prepend=0))
        flow, integral = self._flow(torch.from_numpy(grid - edges[:-1, None]).clamp(min=0))
        return flow[0] @ self.x0 + torch.einsum("ktij,kj->ti", integral, jumps)


def one_sided_hausdorff(trajectories: Values, cloud: Values) -> Tensor:
    """Returns, at each time, the farthest that a trajectory is from the cloud.

    Args:
        trajectories: (count, T, d).
        cloud: (another count, T, d).

    Returns:
        (T,).

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.one_sided_hausdorff([[[3.0]]], [[[0.0]], [[1.0]]]).tolist()
        [2.0]
    """
    ours, theirs = as_tensor(trajectories, "trajectories"), as_tensor(cloud, "cloud")
    if ours.ndim != 3 or ours.shape[1:] != theirs.shape[1:] or not (len(ours) and len(theirs)):
        raise ValueError(
            "trajectories and cloud must have shapes (count, T, d) with the same T and d, "
            f"got {tuple(ours.shape)} and {tuple(theirs.shape)}"
        )
    return torch.stack([(theirs - one).norm(dim=-1).amin(0) for one in ours]).amax(0)
