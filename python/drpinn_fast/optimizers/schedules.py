"""A schedule takes the step and the planned number of steps to a factor of the learning rate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Staircase:
    """A schedule of the learning rate: 1 at first, then falling in steps.

    Args:
        hold: the steps before the count starts.
        factor: by which each stair multiplies it.
        every: the steps of a stair.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Staircase(100, 0.5, 10)(step=120, steps=1000)
        0.25
    """

    hold: int
    factor: float
    every: int

    def __call__(self, step: int, steps: int) -> float:
        return self.factor ** (max(0, step - self.hold) // self.every)


@dataclass(frozen=True)
class LinearDecay:
    """A schedule of the learning rate: 1 at first, then falling linearly to zero.

    Args:
        hold: the fraction of the steps at 1. Default: 0.5.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.LinearDecay()(step=75, steps=100)
        0.5
    """

    hold: float = 0.5

    def __call__(self, step: int, steps: int) -> float:
        return min(1.0, (1 - step / steps) / max(1 - self.hold, 1 / steps))
