"""A condition on the flux through the boundary."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.calling import as_set, call, locating
from drpinn_fast.problems.domains import Domain
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values


class Flux:
    """The boundary condition a ∂u/∂n ∈ g, for the outward normal n; with `Ito`, a is ½ σ σ'.

    Args:
        g: a number, or a function of (t, x, u) that gives a tensor like u or a set. So 0 insulates,
            `-k * u` is Robin's condition, and `-dr.NormalCone(dr.Box(0, inf), u)` is Signorini's.
        where: a function from x, (N, n), to booleans (N,) or (N, 1), which picks the part of the
            boundary that has the flux; by default all of it.
        elsewhere: the value of u on the rest, as a number or a function of (t, x). Default: 0.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> right_cooled = dr.Flux(lambda t, x, u: -2 * u, where=lambda x: x > 0.5, elsewhere=1.0)
    """

    def __init__(
        self,
        g: Values | ConvexSet | Callable[[Tensor, Tensor, Tensor], Any],
        where: Callable[[Tensor], Any] | None = None,
        elsewhere: Values | Callable[[Tensor, Tensor], Any] = 0.0,
    ) -> None:
        if where is not None and not callable(where):
            raise TypeError(f"where must be a function of x, got {where!r}")
        self.g, self.where, self.elsewhere = g, where, elsewhere

    def applies(self, x: Tensor) -> Tensor:
        """Says which of these places on the boundary have the flux, as (N,) booleans."""
        picked = torch.as_tensor(True if self.where is None else call(self.where, "where", x))
        if picked.dtype is not torch.bool or picked.shape not in ((), (len(x),), (len(x), 1)):
            raise ValueError(
                f"where must return booleans of shape ({len(x)},) or ({len(x)}, 1), got "
                f"{picked.dtype} of shape {tuple(picked.shape)}"
            )
        return picked.reshape(-1).expand(len(x))


class FluxInclusion:
    """The inclusion flux ∈ admissible(points, state), which holds on the boundary."""

    def __init__(self, flux: Flux, region: Domain, initial: Callable[[Tensor], Tensor]) -> None:
        self._g, self.applies, self._initial = flux.g, flux.applies, initial
        edge = region.sample_boundary(512, torch.Generator().manual_seed(0))
        self.places = edge[self.applies(edge)]  # some at which it does
        self.is_everywhere = len(self.places) == len(edge)
        if not len(self.places):
            raise ValueError("where picks no part of the boundary; allow for rounding in it")

    def admissible(self, points: Tensor, u: Tensor) -> ConvexSet:
        g = self._g
        return as_set(call(g, "g", points[:, :1], points[:, 1:], u) if callable(g) else g, "g", u)

    def locating(self, points: Tensor, u: Tensor) -> AbstractContextManager[None]:
        return locating("the Flux's g", t=points[:, :1], x=points[:, 1:], u=u)

    def specimen_set(self, dtype: torch.dtype) -> ConvexSet:
        x = self.places.to(dtype)
        return self.admissible(torch.cat([1e-9 + 0 * x[:, :1], x], 1), self._initial(x))
