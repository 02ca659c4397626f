"""The native sets: their parameters, and the shapes that those must have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

MAX_DIMENSION = 2048
MAX_COUNT = 1_000_000

Shape = tuple[int, ...]


class Parameter(NamedTuple):
    name: str
    axes: str  # its own trailing axes: d the dimension, K and M counts, 1 a scalar
    optional: bool = False


class Layout(NamedTuple):
    batch: Shape
    dim: int
    size: int  # K
    equalities: int  # M
    face: int  # integers saved for each point
    dual: int  # doubles saved for each point


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    code: int  # its place in `Kind` of kernels/job.hpp
    parameters: tuple[Parameter, ...]

    def measure(self, x: Shape, shapes: Sequence[Shape | None]) -> Layout:
        """Checks the shapes of the points and the parameters against each other."""
        if len(x) == 0 or x[-1] == 0:
            raise ValueError(f"x must have shape (..., d) with d >= 1, got {tuple(x)}")
        sizes = {"d": x[-1], "1": 1}
        batch = tuple(x[:-1])
        for (name, axes, _), shape in zip(self.parameters, shapes, strict=True):
            if shape is None:
                continue
            own = shape[-len(axes) :]
            if len(own) < len(axes) or any(
                sizes.setdefault(axis, size) != size for axis, size in zip(axes, own, strict=True)
            ):
                expected = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
                raise ValueError(
                    f"{name} must have shape (..., {expected}) for points of shape {tuple(x)}, "
                    f"got {tuple(shape)}"
                )
            batch = broadcast_batch(batch, tuple(shape[: -len(axes)]), name)
        dim, count = x[-1], sizes.get("K", 0)
        if self in (INTERSECTION, INTERSECTION_OR_NAN):
            given = {p.name for p, s in zip(self.parameters, shapes, strict=True) if s is not None}
            return _intersection_layout(batch, dim, count, sizes.get("M", 0), given)
        if "K" in sizes:
            self._check_limits(dim, count)
        return Layout(batch, dim, count, 0, *self._saved_widths(dim, count))

    def _check_limits(self, dim: int, count: int) -> None:
        name = self.parameters[0].name
        if count == 0:
            raise ValueError(f"{name} must not be empty")
        if dim > MAX_DIMENSION or count > MAX_COUNT:
            raise ValueError(
                f"{name} has K = {count} and d = {dim}; the limits are K <= {MAX_COUNT} "
                f"and d <= {MAX_DIMENSION}"
            )

    def _saved_widths(self, dim: int, count: int) -> tuple[int, int]:
        if self in (POLYTOPE, POLYTOPE_WEIGHTS):
            return (torch.sym_min(dim + 1, count),) * 2
        if self in (POLYHEDRON, POLYHEDRON_OR_NAN):
            return torch.sym_min(dim, count), 0
        if self is ZONOTOPE:
            return torch.sym_min(dim, count), count
        if self in (SIMPLEX, L1_BALL):
            return dim, 0
        return 0, 0 if self is BOX else 1


def _intersection_layout(
    batch: Shape, dim: int, count: int, equalities: int, given: set[str]
) -> Layout:
    rows, is_dense = count + equalities, "metric" in given or "rotation" in given
    if dim > MAX_DIMENSION and (is_dense or rows > MAX_DIMENSION):
        raise ValueError(
            f"x has d = {dim}; with a metric, a rotation or over {MAX_DIMENSION} rows, "
            f"the limit is d <= {MAX_DIMENSION}"
        )
    if rows > MAX_COUNT:
        raise ValueError(f"the set has {rows} rows; the limit is {MAX_COUNT}")
    face = dim if "lower" in given else torch.sym_min(dim, rows)
    return Layout(batch, dim, count, equalities, face, int("semi_axes" in given))


def broadcast_batch(batch: Shape, other: Shape, name: str) -> Shape:
    """`torch.broadcast_shapes`, at a tenth of the cost and with the culprit's name."""
    if not other:
        return batch
    extra = len(other) - len(batch)
    pairs = list(zip((1,) * extra + batch, (1,) * -extra + other, strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            f"the batch axes of {name}, {tuple(other)}, do not broadcast against {tuple(batch)}"
        )
    return tuple(b if a == 1 else a for a, b in pairs)


_VERTICES = (Parameter("vertices", "Kd"),)
_INEQUALITIES = (Parameter("A", "Kd"), Parameter("b", "K"))
_CENTER = Parameter("center", "d", optional=True)
_AXES = (Parameter("semi_axes", "d"), Parameter("rotation", "dd", optional=True), _CENTER)
_GENERATORS = (Parameter("matrix", "dK"), Parameter("lower", "K"), Parameter("upper", "K"))
# In the order of `part` in kernels/constraints.hpp. `rounding` is that of the caller's numbers.
_PARTS = {"A": "Kd", "b": "K", "E": "Md", "e": "M", "lower": "d", "upper": "d", "metric": "dd"}
_PARTS |= {"semi_axes": "d", "rotation": "dd", "center": "d", "rounding": "1"}
_CONSTRAINTS = tuple(Parameter(name, axes, optional=True) for name, axes in _PARTS.items())

POLYTOPE = Kind("polytope", 0, _VERTICES)
POLYTOPE_WEIGHTS = Kind("polytope_weights", 1, _VERTICES)
ELLIPSOID = Kind("ellipsoid", 2, _AXES)
POLYHEDRON = Kind("polyhedron", 3, _INEQUALITIES)
POLYHEDRON_OR_NAN = Kind("polyhedron_or_nan", 4, _INEQUALITIES)
ZONOTOPE = Kind("zonotope", 5, (*_GENERATORS, Parameter("tilt", "K", optional=True)))
SIMPLEX = Kind("simplex", 6, (Parameter("total", "1"),))
L1_BALL = Kind("l1_ball", 7, (Parameter("radius", "1"),))
BOX = Kind("box", 8, (Parameter("lower", "d"), Parameter("upper", "d")))
BALL = Kind("ball", 9, (Parameter("radius", "1"), _CENTER))
CONE = Kind("cone", 10, ())
INTERSECTION = Kind("intersection", 11, _CONSTRAINTS)
INTERSECTION_OR_NAN = Kind("intersection_or_nan", 12, _CONSTRAINTS)

KINDS = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}
