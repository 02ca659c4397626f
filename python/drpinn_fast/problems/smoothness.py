"""Finds a kink by second differences, which over their spacing vanish only where all is smooth.

Autograd would silently leave out its Laplacian. A kink that no chord crosses is missed.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.problems.domains import Domain

_CHORDS, _NODES = 48, 257
_ZOOM, _ZOOMS = 8, {torch.float64: 4, torch.float32: 2}  # to a spacing of 1e-6 or 6e-5 of a chord
_ROUNDINGS = 16  # in a second difference
# Of the steepest slope. A smooth function's second difference over the spacing falls with the
# spacing, and a kink's does not.
_LEAST_KINK = 1e-2


@torch.no_grad()
def find_kink(
    field: Callable[[Tensor], Tensor], region: Domain, horizon: float, dtype: torch.dtype
) -> Tensor | None:
    """Looks at its values along chords of the domain, at a few times."""
    generator = torch.Generator().manual_seed(0)
    # To an inner point, since two random ends may lie on one face.
    edge, inner = region.sample_boundary(_CHORDS, generator), region.sample(_CHORDS, generator)
    times = horizon * torch.tensor([0.0, 0.3, 0.8]).double().repeat(_CHORDS)[:_CHORDS, None]
    starts, ends = (torch.cat([times, x], 1)[:, None] for x in (edge, inner))

    def bends(shares: Tensor) -> tuple[Tensor, Tensor]:
        points = starts.lerp(ends, shares.clamp(0, 1)[..., None])
        values = field(points.flatten(0, 1).to(dtype)).double().sum(1).view(_CHORDS, -1)
        slopes = values.diff() / shares.diff()
        return slopes.diff().abs() * ((shares[:, :-2] >= 0) & (shares[:, 2:] <= 1)), values

    shares = torch.linspace(0, 1, _NODES, dtype=torch.float64).expand(_CHORDS, -1)
    bend, values = bends(shares)
    steepest = (values.diff() * (_NODES - 1)).abs().max() + 1e-5 * values.abs().max()
    spacing, least = 1 / (_NODES - 1), bend.amax(1)
    rounding = _ROUNDINGS * torch.finfo(dtype).eps * (values.abs().max() + steepest)
    for _ in range(_ZOOMS[dtype]):
        middle, spacing = shares.gather(1, bend.argmax(1, keepdim=True) + 1), spacing / _ZOOM
        shares = middle + spacing * torch.arange(-_ZOOM - 1.0, _ZOOM + 2.0, dtype=torch.float64)
        bend, _ = bends(shares)
        least = least.minimum(bend.amax(1))
    worst, chord = least.max(0)
    if worst <= _LEAST_KINK * steepest + rounding / spacing:
        return None
    return starts[chord, 0].lerp(ends[chord, 0], middle[chord])[1:]
