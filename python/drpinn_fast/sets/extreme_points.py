"""The extreme points of a cloud: by Qhull where it copes, and by projections where it does not."""

import numpy as np
import torch
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.launch import evaluate

# Qhull lists facets, and their number grows like K^(d/2).
_MOST_FACETS = 1e6
_NOISE = 1e-13


def extreme_indices(cloud: Tensor) -> list[int]:
    """The sorted indices of the extreme points among the float64 rows of `cloud`."""
    distinct, first = np.unique(cloud.numpy(), axis=0, return_index=True)
    if len(distinct) <= 2:
        return sorted(first.tolist())
    centered = distinct - distinct.mean(0)
    centered /= np.abs(centered).max()
    _, spread, axes = np.linalg.svd(centered, full_matrices=False)
    # Qhull refuses a flat cloud, so it sees only the directions that the cloud spans.
    points = centered @ axes[spread > _NOISE * spread[0]].T
    return sorted(first[_extreme(points)].tolist())


def _extreme(points: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    if dim == 1:
        return np.array([points.argmin(), points.argmax()])
    if dim <= 4 or float(count) ** min(dim // 2, 20) <= _MOST_FACETS:
        try:
            return ConvexHull(points).vertices
        except QhullError:
            pass
    return _outside_the_rest(torch.from_numpy(np.ascontiguousarray(points)))


def _outside_the_rest(points: Tensor) -> np.ndarray:
    kept = torch.ones(len(points), dtype=torch.bool)
    for k in _doubtful(points):
        kept[k] = False
        kept[k] = evaluate(kinds.POLYTOPE, True, points[k], [points[kept]]).sqrt() > _NOISE
    return kept.nonzero()[:, 0].numpy()


def _doubtful(points: Tensor) -> list[int]:
    """A point that lies farthest in its own direction is extreme; these do not."""
    doubtful = []
    for rows in torch.arange(len(points)).split(256):
        best = (points[rows] @ points.T).topk(2)
        clear = (best.indices[:, 0] == rows) & (best.values[:, 0] - best.values[:, 1] > 1e-10)
        doubtful += rows[~clear].tolist()
    return doubtful
