"""Adaptive Radau IIA integration, in which a block of steps slides along the horizon.

After each Newton step the block's solved steps leave it, and those with a large defect are split.
Steps are never merged, and switches are found by that splitting alone.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.numerics.step_control import StepController, split
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.ode.radau import STAGES, Linearization, Path, times_within
from drpinn_fast.reference.selection import Selection, SteppingError

Guess = Path | Callable[[Tensor], Tensor]  # from times (N, 1) to states

_MOST_ENTRIES = 2e4  # a block's steps times d²; past that, a wider block saves no overhead
_WIDEST, _NARROWEST = 512, 8  # blocks, in steps
_MOST_PIECES = 8  # of a step that is split
_CONTROLLER = StepController(order=4, least=1 / _MOST_PIECES)
_PATIENCE = 7  # Newton steps on a first step that stays unsolved
_TRUSTED = 10  # a Newton step of more than this many sizes of the state is no guess at all
_NEAR = 0.03  # of the state; a guess that has strayed farther is worse than none
_NEWTON_SHARE = 0.3  # of a step's allowed error; what is left after the update is far less
_LEAST_SHARE = 1e-3  # of its size, down to which a coordinate keeps its relative accuracy
_MOST_STORED = 2e7  # steps times d
_MOST_NOISE = 1e4  # roundings of 1
_BLOWN_UP = 1e-3  # a step that rounding keeps from being split may move this share of the state


class RadauIntegrator:
    """Steps are split until each errs by at most `tolerance`, relative to the coordinates' sizes.

    `sizes` are those of an earlier pass, if there was one. `effort` bounds the Newton steps.
    """

    def __init__(
        self, selection: Selection, guess: Guess, tolerance: float, sizes: Tensor | None
    ) -> None:
        self.selection, self.guess, self.tolerance, self.sizes = selection, guess, tolerance, sizes
        self.x0 = selection.problem.initial_values(torch.zeros(1, 0, dtype=torch.float64))[0]
        self.reached = self.x0.abs()  # the sizes so far
        self.largest = self.reached.max().item()
        self.widest = int(min(_WIDEST, max(1, _MOST_ENTRIES / len(self.x0) ** 2)))
        self.width, self.fruitless = self.widest, 0
        # A state that is held at zero has no size by which to tell rounding, so this starts low,
        # and rises while steps fail.
        self.noise = 0.0 if self.largest else 0.1 * selection.eps
        self.finished: list[Path] = []
        self.block = Path(self.x0.new_zeros(1), self.x0, self.x0.new_empty(0, 3, len(self.x0)))
        self.ahead = self.x0.new_empty(0)  # the knots after the block

    def run(self, knots: Tensor, effort: int) -> Path:
        self.ahead, stored = knots[1:], 0
        self.selection.scale_switches_at(knots[1:2, None] / 2, self.x0[None])
        for _ in range(effort):
            self._fill()
            stored += self._iterate() * len(self.x0)
            if not len(self.ahead) and not len(self.block.stages):
                knots = torch.cat([knots[:1], *(path.knots[1:] for path in self.finished)])
                return Path(knots, self.x0, torch.cat([path.stages for path in self.finished]))
            if stored > _MOST_STORED:
                break
        raise SteppingError(f"the steps became too many at t = {self.block.knots[0].item():.6g}")

    def _fill(self) -> None:
        """Extends the block by the guess, shifted so that it starts where the block ends."""
        self._cut(self.width)
        block, count = self.block, self.width - len(self.block.stages)
        added, self.ahead = self.ahead[:count], self.ahead[count:]
        if len(added):
            times = times_within(torch.cat([block.knots[-1:], added]), STAGES).flatten()
            guessed = self.guess(torch.cat([block.knots[-1:], times])[:, None])
            last = block.stages[-1, -1] if len(block.stages) else block.first
            is_near = (last - guessed[0]).abs() <= _NEAR * self.reached.maximum(last.abs())
            changes = (guessed[1:] - guessed[0]).nan_to_num(0, 0, 0)
            if not (is_near | (self.reached <= _LEAST_SHARE * self.largest)).all():
                changes.zero_()
            stages = last + changes.unflatten(0, (-1, 3))
            knots = torch.cat([block.knots, added])
            self.block = Path(knots, block.first, torch.cat([block.stages, stages]))

    def _cut(self, steps: int) -> None:
        self.ahead = torch.cat([self.block.knots[steps + 1 :], self.ahead])
        self.block = self.block.head(steps)

    def _iterate(self) -> int:
        """Takes one Newton step on the block. Returns how many of its steps are finished."""
        try:
            linear = Linearization(self.selection, self.block)
        except EvaluationError as error:
            # The guess may have strayed; the error is real if the shortest step meets it too.
            if step := error.row // Linearization.ROWS:
                self.width = step
            elif not self._restart():
                raise
            return 0
        update, before = linear.update(), self.block.stages
        # Full steps can cycle around a switch.
        stages = before + update * (1 if self.fruitless < _PATIENCE - 3 else 0.6)
        change, extent = update.abs().amax(1), stages.abs().amax(1)
        allowed = self._allowed(extent, linear.travel)
        # Beside an infinite slope, as of √x at 0, the update vanishes long before the residual.
        is_real = (linear.misfit <= 1e5 * allowed) | (change <= 1e-3 * extent)
        solved = _leading(((change <= _NEWTON_SHARE * allowed) & is_real).all(-1))
        reach = _TRUSTED * max(self.largest, extent[0].max().item())
        trusted = _leading((change <= reach).all(-1) & extent.isfinite().all(-1))
        self.block = self.block._replace(stages=stages)
        if solved:
            self.fruitless = 0
            self._cut(max(trusted, solved))
            return self._settle(linear, extent[:solved])
        self.fruitless += 1
        if trusted and self.fruitless < _PATIENCE:
            self._cut(trusted)
        elif not self._restart():
            raise SteppingError.stuck(self.block.knots[0].item())
        return 0

    def _allowed(self, extent: Tensor, travel: Tensor) -> Tensor:
        """Returns the error allowed in each step and coordinate, which includes rounding."""
        eps, size = self.selection.eps, extent.cummax(0).values.maximum(self.reached)
        largest = size.amax(-1, keepdim=True).clamp(min=self.largest)
        least = _LEAST_SHARE * (largest if self.sizes is None else self.sizes)
        allowed = self.tolerance * size.maximum(least) + 32 * eps * size + 1e-15 * largest
        if self.selection.jumps:
            allowed += 4 * self.selection.pull * travel + self.noise
        return allowed

    def _settle(self, linear: Linearization, extent: Tensor) -> int:
        """Finishes the leading solved steps that are accurate, and splits the inaccurate."""
        block, solved = self.block, len(extent)
        self.largest = max(self.largest, extent.max().item())
        allowed = self._allowed(extent, linear.travel[:solved])
        excess = (linear.defect(solved) / allowed).nan_to_num(0).amax(-1)
        pieces = _CONTROLLER.pieces(excess).maximum(1 + 3 * linear.hides_growth(solved))
        is_shortest = self._is_shortest(block.knots[: solved + 1])
        if (is_shortest & (linear.misfit[:solved].amax(-1) > _BLOWN_UP * self.largest))[0]:
            raise SteppingError.stuck(block.knots[0].item())
        pieces = torch.where(is_shortest, 1, pieces)
        done = _leading(pieces == 1)
        if done:
            self.finished.append(Path(*(part.clone() for part in block.head(done))))
            self.reached = self.reached.maximum(extent[:done].amax(0))
        if 2 * solved >= len(block.stages):
            self.width = min(2 * self.width, self.widest)
        elif 8 * solved < self.width:
            self.width = min(max(3 * self.width // 4, 4 * _NARROWEST), self.widest)
        self.block = block = block.tail(done)
        if done < solved:
            counts = torch.ones(len(block.stages), dtype=torch.long)
            counts[: solved - done] = pieces[done:]
            knots = split(block.knots, counts)
            stages = block(times_within(knots, STAGES).view(-1, 1)).unflatten(0, (-1, 3))
            self.block = Path(knots, block.first, stages)
        return done

    def _restart(self) -> bool:
        """Splits the first step and starts it from rest, unless it is as short as can be."""
        self._cut(1)
        knots, first = self.block.knots, self.block.first
        if self._is_shortest(knots):
            return False
        self.ahead = torch.cat([split(knots, torch.tensor([4]))[1:], self.ahead])
        self.block = Path(torch.cat([knots[:1], self.ahead[:1]]), first, first.expand(1, 3, -1))
        self.ahead, self.fruitless = self.ahead[1:], 0
        if self.largest <= (most := _MOST_NOISE * self.selection.eps):
            self.noise = min(8 * self.noise, most)
        self.width = min(_NARROWEST, self.widest)
        self.selection.scale_switches_at(self.block.knots.mean().view(1, 1), first[None])
        return True

    def _is_shortest(self, knots: Tensor) -> Tensor:
        late = knots[1:].clamp(min=1e-15 * self.selection.problem.horizon)
        return knots.diff() <= 8 * _MOST_PIECES * self.selection.eps * late


def _leading(flags: Tensor) -> int:
    return int(flags.cumprod(0).sum())
