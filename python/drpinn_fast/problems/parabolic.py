"""Parabolic differential inclusions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.calling import as_column, as_set, call, locating, positive_number
from drpinn_fast.problems.domains import as_domain
from drpinn_fast.sets import ConvexSet


class ParabolicInclusion:
    """u_t - diffusivity Δu ∈ reaction(t, x, u) in `domain`, from u0(x), with `boundary` values.

    t, u and u0(x) have shape (N, 1), and x has shape (N, n) for n = 1, 2 or 3. `boundary` is a
    number, or a smooth function of (t, x) that is defined throughout the domain.
    """

    dim = 1  # of the state

    def __init__(
        self,
        reaction: Callable[[Tensor, Tensor, Tensor], Any],
        u0: Callable[[Tensor], Any],
        domain: ConvexSet,
        horizon: float,
        *,
        diffusivity: float = 1.0,
        boundary: float | Callable[[Tensor, Tensor], Any] = 0.0,
    ) -> None:
        for name, function, arguments in (("reaction", reaction, "t, x, u"), ("u0", u0, "x")):
            if not callable(function):
                raise TypeError(f"{name} must be a function of ({arguments}), got {function!r}")
        self.reaction, self.u0, self.boundary = reaction, u0, boundary
        self.domain, self.region = domain, as_domain(domain)
        self.horizon = positive_number(horizon, "horizon")
        self.diffusivity = positive_number(diffusivity, "diffusivity")
        self.inputs = 1 + len(self.region.lower)
        try:
            self._check_compatibility(torch.float64)
        except TypeError:  # written for a float32 recipe, perhaps; solve says so if it is not
            self._check_compatibility(torch.float32)

    def initial_values(self, x: Tensor) -> Tensor:
        return as_column(call(self.u0, "u0", x), "u0", x[:, :1], x=x)

    def boundary_values(self, t: Tensor, x: Tensor) -> Tensor:
        given = call(self.boundary, "boundary", t, x) if callable(self.boundary) else self.boundary
        return as_column(given, "boundary", t, t=t, x=x)

    def admissible(self, points: Tensor, u: Tensor) -> ConvexSet:
        return as_set(
            call(self.reaction, "reaction", points[:, :1], points[:, 1:], u), "reaction", u
        )

    def locating(self, points: Tensor, u: Tensor) -> AbstractContextManager[None]:
        return locating("reaction", t=points[:, :1], x=points[:, 1:], u=u)

    @torch.no_grad()
    def _check_compatibility(self, dtype: torch.dtype) -> None:
        generator = torch.Generator().manual_seed(0)
        edge = self.region.sample_boundary(512, generator).to(dtype)
        size = self.initial_values(self.region.sample(512, generator).to(dtype)).abs().max()
        given, wanted = self.initial_values(edge), self.boundary_values(0 * edge[:, :1], edge)
        worst = int((given - wanted).abs().argmax())
        if (given - wanted)[worst].abs() > 1e-4 * size:
            place = ", ".join(f"{value:.4g}" for value in edge[worst].tolist())
            raise ValueError(
                f"u0 disagrees with the boundary values: at x = ({place}) u0 is "
                f"{given[worst].item():.4g} and the boundary is {wanted[worst].item():.4g}; "
                "change u0, or pass boundary=..."
            )
