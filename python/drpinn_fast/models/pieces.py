"""The trial functions of consecutive windows of time, as one function."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from drpinn_fast.models.trial import Evaluation, Measure, Trial, chunk_size
from drpinn_fast.ops import modes


class Pieces:
    """Trials for consecutive windows of time. Each serves from its start until the next one's."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.trials, self.dtype = list(trials), trials[0].dtype
        self.joins = [trial.scales.start for trial in trials[1:]]
        self.problem = trials[0].problem  # with all that was left open filled in

    def by_window(self, points: Tensor, evaluate: Callable[[Trial, Tensor], Tensor]) -> Tensor:
        if not self.joins or not len(points):
            return evaluate(self.trials[0], points)
        times = points[:, 0].detach().contiguous()
        window = torch.bucketize(times, times.new_tensor(self.joins), right=True)
        order = window.argsort(stable=True)
        groups = points[order].split(window.bincount().tolist())
        parts = [
            evaluate(trial, g) for trial, g in zip(self.trials, groups, strict=False) if len(g)
        ]
        return torch.cat(parts)[order.argsort()]

    def __call__(self, points: Tensor) -> Tensor:
        if not modes.transformed():
            return self.by_window(points, lambda trial, own: trial(own))
        state = self.trials[0](points)  # `vmap` cannot sort rows into groups
        for trial in self.trials[1:]:
            state = torch.where(points[:, :1] >= trial.scales.start, trial(points), state)
        return state

    @torch.no_grad()
    def _in_chunks(self, points: Tensor, evaluate: Callable[[Trial, Tensor], Tensor]) -> Tensor:
        chunks = points.split(chunk_size(points))
        return torch.cat([self.by_window(chunk, evaluate) for chunk in chunks])

    def state_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        both = self._in_chunks(points, lambda trial, p: torch.cat(trial.state_and_rate(p), 1))
        state, rate = both.chunk(2, 1)
        return state, rate

    def evaluate(self, measure: Measure, points: Tensor) -> Evaluation:
        found = self._in_chunks(points, lambda trial, p: torch.cat(trial.evaluate(measure, p), 1))
        return Evaluation(*found.chunk(3, 1))
