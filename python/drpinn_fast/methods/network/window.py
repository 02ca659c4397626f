"""Continuation in time: a window is trained further while the fit holds, and less when it fails.

A smooth network carries its branch of the solution on past the trained span, so the time where its
residual leaves zero is the next kink, found to high accuracy without ever training across it.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from drpinn_fast.methods.network.residual_scan import ResidualScan

GROWTH = 2  # of a trained span or a length that has been fitted whole
_MOST_REVIEWS, _MOST_MISSES = 16, 4  # of one window
_ADVANCE = 0.8  # of the way to where the network is roughly right, since a kink may lie there
_KINK_AHEAD = 1.03  # an error that turns large this soon after the goal is passed suggests one
_SAME_KINK = 1e-2  # of that span: a kink this near the best end so far is what set that end
_BACK_OFF = 0.4  # of the part that failed, which is tried again
_NOT_WORTH_IT = 1.3  # unless it lengthens the window by less than this factor
_SHORT_OF_PEAK = 0.9  # a fit across a kink shows where it is only roughly
_MOST_SHRINKING = 32  # of the span at once, for the same reason
_BAD_LUCK = 1  # failure, which may be the optimizer's and says little about the span
# If shorter windows do not help, the trouble is at the very start, and any share of the span that
# meets the goal is worth taking.
_USUAL_RETREATS, _LAST_RESORT = 2, 1e-2


class Move(enum.Enum):
    TRAIN = enum.auto()
    CLOSE = enum.auto()
    CLOSE_AT_KINK = enum.auto()
    RETREAT = enum.auto()


@dataclass
class Window:
    """Times count from the window's start. The trained span runs from there to `trained_until`."""

    trained_until: float
    losses: list[float] = field(default_factory=list)  # since that last moved
    reviews: int = 0
    end: float = 0.0  # up to which `weights` meet the goal
    weights: dict[str, Tensor] | None = None
    retreats: int = 0  # to shorter windows from the same start
    failures: int = 0
    ceiling: float = math.inf  # the span that failed last
    misses: int = 0  # reviews in a row that found a small loss and a bad fit
    picard_steps: int = 0  # still to be taken
    aims_inside: bool = True

    def review(
        self,
        scan: ResidualScan,
        weights: Callable[[], dict[str, Tensor]],
        *,
        stalled: bool,
        is_within_margin: bool,
    ) -> Move:
        self.losses, self.reviews = [], self.reviews + 1
        self.misses = 0 if scan.fits_as_trained else self.misses + 1
        share = _LAST_RESORT if self.retreats >= _USUAL_RETREATS else 1 / GROWTH
        enough = share * self.trained_until
        if scan.end > max(self.end - _SAME_KINK * self.trained_until * scan.ends_at_kink, enough):
            self.end, self.weights = scan.end, weights()
        if self.end == scan.length or (self.end == scan.end > 0 and scan.ends_at_kink):
            return Move.CLOSE_AT_KINK if scan.ends_at_kink else Move.CLOSE
        has_failed = not scan.fits_as_trained and (stalled or self.misses >= _MOST_MISSES)
        if has_failed and self.aims_inside and is_within_margin:
            # Where the set suddenly widens, no smooth rate keeps a margin.
            self.aims_inside, self.misses = False, 0
            return Move.TRAIN
        if has_failed or self.reviews >= _MOST_REVIEWS:
            return Move.RETREAT
        return self._advance(scan, stalled=stalled) if scan.fits_as_trained else Move.TRAIN

    def _advance(self, scan: ResidualScan, *, stalled: bool) -> Move:
        bold, is_wary = min(scan.length, GROWTH * self.trained_until), self.failures > _BAD_LUCK
        if scan.drifts and not is_wary:
            self.trained_until = bold
        elif scan.reach < min(_KINK_AHEAD * scan.end, scan.length):
            self.trained_until = scan.end
        elif stalled and self.weights and scan.reach < scan.length:
            return Move.CLOSE  # the network has no accuracy left for more
        else:
            ahead = self.trained_until + _ADVANCE * (scan.reach - self.trained_until)
            if scan.reach == scan.length:
                ahead = scan.length
            elif not (scan.meets_kink or self.failures):
                ahead = max(ahead, bold)
            wary = self.trained_until + _BACK_OFF * (self.ceiling - self.trained_until)
            self.trained_until = max(self.trained_until, min(ahead, wary) if is_wary else ahead)
        return Move.TRAIN

    def backs_off(self, peak: float | None) -> bool:
        """Tries less of what failed past the end, if that is worth it. It needs `weights`."""
        if self.trained_until < _NOT_WORTH_IT * self.end or self.reviews >= _MOST_REVIEWS:
            return False
        self.ceiling, self.failures = self.trained_until, self.failures + 1
        self.trained_until = self.end + _BACK_OFF * (self.trained_until - self.end)
        if peak is not None:
            self.trained_until = max(self.end, min(_SHORT_OF_PEAK * peak, _ADVANCE * self.ceiling))
        self.losses, self.misses = [], 0
        return True

    def short_of(self, peak: float) -> float:
        """The span for a new start, where nothing has been fitted and the error had a `peak`."""
        least, most = self.trained_until / _MOST_SHRINKING, _ADVANCE * self.trained_until
        return min(max(_SHORT_OF_PEAK * peak, least), most)
