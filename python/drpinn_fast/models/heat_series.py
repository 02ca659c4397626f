"""Separation of variables: the heat flow of a profile on a box, Σ c exp(-λ t) Π sin(k x).

It takes only a constant multiple of the Laplacian, and zero boundary values.
"""

import math
from collections.abc import Callable

import scipy.fft
import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.problems.domains import Domain

_MOST_MODES = {1: 512, 2: 96, 3: 32}
_FADED = 40  # e-foldings, after which the remainder is below rounding


class HeatSeries:
    """The flow e^{tΔ} of a profile that vanishes on the boundary.

    What the series misses of the profile fades at the rate of the first mode left out, so the
    initial values are exact. `truncation` is the largest such remainder.
    """

    def __init__(
        self,
        profile: Callable[[Tensor], Tensor],
        box: Domain,
        diffusivity: float,
        dtype: torch.dtype,
    ) -> None:
        self.profile, self.lower = profile, box.lower.to(dtype)
        sides, dim = box.upper - box.lower, len(box.lower)
        most = _MOST_MODES[dim]
        nodes = torch.arange(1, 2 * most, dtype=torch.float64) / (2 * most)
        grid = torch.cartesian_prod(*[nodes] * dim).reshape(-1, dim)
        with torch.no_grad():
            values = profile((box.lower + sides * grid).to(dtype)).double()
        spectrum = scipy.fft.dstn(values.reshape([len(nodes)] * dim).numpy(), type=1)
        weights = torch.from_numpy(spectrum)[(slice(most),) * dim] / (2 * most) ** dim
        self.frequencies = []
        for axis in range(dim):  # a symmetric or smooth profile needs few of the modes
            strength = weights.abs().movedim(axis, 0).reshape(most, -1).amax(1)
            (kept,) = (strength >= 1e-8 * strength.max()).nonzero(as_tuple=True)
            kept = kept if strength.any() else kept[:1]
            weights = weights.index_select(axis, kept)
            self.frequencies.append(((kept + 1) * (math.pi / sides[axis])).to(dtype))
        self.weights, self.diffusivity = weights.to(dtype), diffusivity
        self.fading = diffusivity * (math.pi * (most + 1) / sides.max().item()) ** 2
        with torch.no_grad():
            x = box.sample(8192, torch.Generator().manual_seed(0)).to(dtype)
            self.truncation = (profile(x) - self._sum(self._waves(x))).abs().max().item()

    def _waves(self, x: Tensor) -> list[Tensor]:
        columns = (x - self.lower).split(1, -1)
        return [(c * f).sin() for c, f in zip(columns, self.frequencies, strict=True)]

    def _sum(self, waves: list[Tensor]) -> Tensor:
        total = waves[0] @ self.weights.reshape(len(self.weights), -1)
        for wave in waves[1:]:
            total = (total.unflatten(1, (wave.shape[1], -1)) * wave[..., None]).sum(1)
        return total

    def __call__(self, t: Tensor, x: Tensor, *, with_remainder: bool = True) -> Tensor:
        waves = self._waves(x)
        # The floor keeps the exponentials from turning denormal, which is slow.
        floor = 0.2 * math.log(torch.finfo(t.dtype).tiny)
        decays = [
            (t * (-self.diffusivity * f * f)).clamp(min=floor).exp() for f in self.frequencies
        ]
        flow = self._sum([wave * decay for wave, decay in zip(waves, decays, strict=True)])
        if not with_remainder or modes.holds_throughout(self.fading * t > _FADED):
            return flow
        remainder = self.profile(x) - self._sum(waves)
        return flow + remainder * (-self.fading * t).clamp(min=floor).exp()
