"""Learning-rate schedules: from the step and the planned number of steps to a factor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Staircase:
    """1 for `hold` steps, then multiplied by `factor` after each `every` more."""

    hold: int
    factor: float
    every: int

    def __call__(self, step: int, steps: int) -> float:
        return self.factor ** (max(0, step - self.hold) // self.every)


@dataclass(frozen=True)
class LinearDecay:
    """1 for the fraction `hold` of the steps, then falling linearly to zero."""

    hold: float = 0.5

    def __call__(self, step: int, steps: int) -> float:
        return min(1.0, (1 - step / steps) / max(1 - self.hold, 1 / steps))
