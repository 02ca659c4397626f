"""What a set is, stated once in its class. The algebra and the solver ask only this.

A set may have two descriptions. As constraints (constraints.py) it can be intersected and has a
normal cone. As a zonotope (generators.py) it can be summed and multiplied by a matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple


class Structure(NamedTuple):
    """A plain set gives a constant, and a composite one derives it from its operands'."""

    constrains: bool = False  # It has `_constraints`.
    rounds: int = 0  # Those hold this many balls and ellipsoids.
    on_empty: tuple[str, ...] = ()  # Its parts have asked for these, instead of "raise".
    boxlike: bool = False  # It has `_generators`.
    maps: bool = False  # It has `_image`.
    switches: bool = False  # It holds an exact Sign, Heaviside or NormalCone.
    chooses: bool = True  # It may hold more than one point, away from its switches and bands.
    masks: bool = False  # It may answer for a point with an infinite coordinate.
    separable: bool = False  # It is a box.
    faceted: bool = False  # It is given by linear constraints, up to a shift.
    ball: bool = False  # It is a Euclidean ball.

    @staticmethod
    def inherited(parts: Sequence[Structure]) -> Structure:
        """What every sum, product or linear image of such sets has from them."""
        boxlike = all(part.boxlike for part in parts)
        return Structure(
            on_empty=tuple([choice for part in parts for choice in part.on_empty]),
            boxlike=boxlike,
            maps=boxlike,
            switches=any(part.switches for part in parts),
            chooses=any(part.chooses for part in parts),
        )
