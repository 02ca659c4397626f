"""A trajectory as a continuous piecewise cubic, in Lagrange's form at Radau's points.

Its control is linear on each piece, and may jump only at a knot.
"""

from typing import Any

import torch
from torch import Tensor, nn

from drpinn_fast.models.splines import lagrange, stages_of
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.scales import Scales

DEGREE = 3
_OF_REACH = 1e-2


class Path(nn.Module):
    """`knots` run from 0 to 1, in shares of the horizon.

    For each piece `weights` holds the state at its start and at its first two stages, and then the
    control at its two ends. The last state follows the last piece.
    """

    knots: Tensor
    weights: Tensor

    def __init__(self, knots: Tensor, weights: Tensor, dim: int) -> None:
        super().__init__()
        self.register_buffer("knots", knots)
        self.register_buffer("weights", weights)
        self.dim, self.pieces = dim, len(knots) - 1
        self.stride = (len(weights) - dim) // self.pieces
        self.controls = (self.stride - DEGREE * dim) // 2

    @staticmethod
    def through(knots: Tensor, states: Tensor, controls: Tensor) -> "Path":
        """Builds one from the states at `nodes(knots)`, and the controls (pieces, 2, m)."""
        inner = torch.cat([states[:-1].reshape(len(controls), -1), controls.flatten(1)], 1)
        return Path(knots, torch.cat([inner.flatten(), states[-1]]), states.shape[1])

    @staticmethod
    def nodes(knots: Tensor) -> Tensor:
        inner = knots[:-1, None] + knots.diff()[:, None] * stages_of(DEGREE)[:-1]
        return torch.cat([inner.flatten(), knots[-1:]])

    def locate(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The piece that holds each share of the horizon, (N,), and how far through it that is."""
        pieces = torch.bucketize(shares.detach().contiguous(), self.knots[1:-1], right=True)
        return pieces, (shares - self.knots[pieces]) / self.knots.diff()[pieces]

    def reading(self, pieces: Tensor, along: Tensor) -> Tensor:
        """What takes local weights to the state, its slope in the share, and the control."""
        value, slope = lagrange(stages_of(DEGREE), along[:, None])
        state = _kron(torch.stack([value, slope / self.knots.diff()[pieces, None]], 1), self.dim)
        control = _kron(torch.stack([1 - along, along], 1)[:, None], self.controls)
        inner, gap = DEGREE * self.dim, 2 * self.controls
        state = torch.cat(
            [state[..., :inner], state.new_zeros(*state.shape[:2], gap), state[..., inner:]], 2
        )
        return torch.cat([state, nn.functional.pad(control, (inner, self.dim))], 1)

    def at(self, pieces: Tensor, along: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state, its slope in the share and the control, that far along these pieces."""
        local = self.weights.unfold(0, self.stride + self.dim, self.stride)[pieces]
        inner = DEGREE * self.dim
        states = torch.cat([local[:, :inner], local[:, -self.dim :]], 1)
        states = states.unflatten(1, (-1, self.dim))
        weights = lagrange(stages_of(DEGREE), along[:, None])
        value, slope = ((w[..., None] * states).sum(1) for w in weights)
        first, last = local[:, inner : self.stride].tensor_split(2, 1)
        control = first + along[:, None] * (last - first)
        return value, slope / self.knots.diff()[pieces, None], control

    def refined(self, knots: Tensor) -> "Path":
        """The same path, if the knots include its own."""
        pieces, _ = self.locate((knots[:-1] + knots[1:]) / 2)
        first, width = self.knots[pieces], self.knots.diff()[pieces]
        ends = [self.at(pieces, (end - first) / width)[2] for end in (knots[:-1], knots[1:])]
        states = self.at(*self.locate(self.nodes(knots)))[0]
        return Path.through(knots, states, torch.stack(ends, 1))


def _kron(weights: Tensor, size: int) -> Tensor:
    eye = torch.eye(size, dtype=weights.dtype)
    return (weights[:, :, None, :, None] * eye[:, None]).flatten(3).flatten(1, 2)


class PathTrial(Trial):
    tag = "Path"
    network: Path
    problem: DifferentialInclusion

    def __init__(self, problem: DifferentialInclusion, path: Path, scales: Scales) -> None:
        super().__init__(problem, path, scales, torch.float64)
        self.kinks = (path.knots[1:-1] * problem.horizon).tolist() if path.controls else []

    @classmethod
    def restored(
        cls, problem: Any, weights: dict[str, Tensor], scales: Scales, dtype: torch.dtype
    ) -> "PathTrial":
        return cls(problem, Path(**weights, dim=problem.dim), scales)

    def _at(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shares = (t[:, 0] / self.problem.horizon).clamp(-1e-9, 1 + 1e-9)
        return self.network.at(*self.network.locate(shares))

    def __call__(self, points: Tensor) -> Tensor:
        return self._at(points)[0]

    def state_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        state, slope, _ = self._at(points)
        return state, slope / self.problem.horizon

    def control(self, t: Tensor) -> Tensor:
        return self._at(t)[2]

    def followed(self) -> DifferentialInclusion:
        steered = self.problem.steered(self.control)
        # A coordinate that the control holds at zero is measured by how far it could have gone.
        steered.least_sizes = [_OF_REACH * size for size in self.scales.size]
        return steered
