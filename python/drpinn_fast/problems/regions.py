"""A domain of any shape, given by a level function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.calling import as_column, call
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.problems.domains import Domain, as_domain
from drpinn_fast.sets import ConvexSet

_PROBES = 32_768
_LEAST_SHARE = 1e-3  # of its box; a smaller region would take too long to sample


class Region(Domain):
    """The places in the box `bounds` where level(x) > 0. It need not be convex, or in one piece.

    Args:
        level: a function from x, (N, n), to (N, 1). It is continuous, and may have kinks.
        bounds: a bounded `dr.Box`. Where the region reaches it, its sides are boundary too.

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> level = lambda x: 0.25 - (x.norm(dim=1, keepdim=True) - 1.5) ** 2
        >>> ring = dr.Region(level, dr.Box([-2, -2], 2))
        >>> ring.contains(torch.tensor([[0.0, 0.0], [1.5, 0.0]])).tolist()
        [False, True]
    """

    is_convex = False

    @solver_torch()
    def __init__(self, level: Callable[[Tensor], Any], bounds: ConvexSet) -> None:
        if not callable(level):
            raise TypeError(f"level must be a function of x, got {level!r}")
        if not isinstance(bounds, ConvexSet) or not (box := as_domain(bounds)).is_box:
            raise TypeError(f"bounds must be a Box, got {bounds!r}")
        self.function, self._box, self.lower, self.upper = level, box, box.lower, box.upper
        values = self._values(box.cover(_PROBES))
        self._height, share = values.max().item(), (values > 0).double().mean().item()
        if share < _LEAST_SHARE:
            raise ValueError(
                f"the Region is empty, or nearly: level(x) > 0 in {share:.2%} of its bounds; "
                "check the sign of level, or tighten the bounds"
            )

    def _values(self, x: Tensor) -> Tensor:
        return as_column(call(self.function, "level", x), "level", x[:, :1], x=x)

    def level(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        own = 1 - self._values(rows.double().clamp(self.lower, self.upper)).to(x) / self._height
        return own.maximum(self._box.level(rows)).view(*x.shape[:-1], 1)

    def sample_boundary(self, count: int, generator: torch.Generator) -> Tensor:
        """Where random rays from inside leave it. Short ones find the holes too."""
        inside, sides = self.sample(count, generator), self.upper - self.lower
        ray = torch.randn(inside.shape, dtype=torch.float64, generator=generator)
        ray, outside = sides / 16 * ray / ray.norm(dim=1, keepdim=True), inside
        while (goes_on := self.level(outside) <= 1).any():
            inside = outside.where(goes_on, inside)
            outside = outside + ray * goes_on
        return self.crossing(inside, outside)
