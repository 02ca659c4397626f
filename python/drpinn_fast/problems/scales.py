"""Sizes read off a problem, so that the same problem in other units trains the same way."""

from dataclasses import dataclass, field

Slopes = list[list[float]]  # for each switching term in the order met, for each of its components


@dataclass(frozen=True)
class Scales:
    """The scales of one network, which serves the times from `start` to `start + length`."""

    start: float
    length: float
    time: float  # over which the state changes appreciably
    gamma: float
    speed: list[float]  # a typical rate of each coordinate of the state
    initial: list[float] = field(default_factory=list)  # an ODE's state at `start`
    slopes: Slopes = field(default_factory=list)
    size: list[float] = field(default_factory=list)  # of each coordinate so far; 0 if unknown
    stiff: bool = False  # some mode is far quicker than `length`
