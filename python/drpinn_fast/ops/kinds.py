"""The native sets: their parameters, the shapes that those must have, and what a search saves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

MAX_DIMENSION = 2048
MAX_COUNT = 1_000_000
BITS_PER_WORD = 31  # as in kernels/intersection.hpp

Shape = tuple[int, ...]
Sizes = dict[str, int]  # of each axis, and 1 under the name of each parameter that is given


class Parameter(NamedTuple):
    name: str
    axes: str  # its own trailing axes: d the dimension, 1 a scalar, and a capital a count
    optional: bool = False


class Layout(NamedTuple):
    batch: Shape
    sizes: Sizes
    face: int  # integers saved for each point
    dual: int  # doubles saved for each point


@dataclass(frozen=True, eq=False)
class Kind:
    """A list of parameters may stop early, and those that it leaves out are absent."""

    name: str
    code: int  # its place in `Kind` of kernels/kinds.hpp
    parameters: tuple[Parameter, ...]
    saved: Callable[[Sizes], tuple[int, int]]  # the face's and the dual's widths, within the limits
    is_intersection: bool = False  # Its parameters may then differ from the points in dtype.

    def measure(self, x: Shape, shapes: Sequence[Shape | None]) -> Layout:
        """Checks the shapes of the points and the parameters against each other."""
        if len(x) == 0 or x[-1] == 0:
            raise ValueError(f"x must have shape (..., d) with d >= 1, got {tuple(x)}")
        sizes = {"d": x[-1], "1": 1}
        batch = tuple(x[:-1])
        for (name, axes, _), shape in zip(self.parameters, shapes, strict=False):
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
            sizes[name] = 1
        return Layout(batch, dict.fromkeys("KLMNR", 0) | sizes, *self.saved(sizes))


def _count(sizes: Sizes) -> int:
    """The number of vertices or columns, once it is known to be within the limits."""
    name, count, dim = "vertices" if "vertices" in sizes else "matrix", sizes["K"], sizes["d"]
    if count == 0:
        raise ValueError(f"{name} must not be empty")
    if dim > MAX_DIMENSION or count > MAX_COUNT:
        raise ValueError(
            f"{name} has K = {count} and d = {dim}; the limits are K <= {MAX_COUNT} "
            f"and d <= {MAX_DIMENSION}"
        )
    return count


def _corral(sizes: Sizes) -> tuple[int, int]:
    return (torch.sym_min(sizes["d"] + 1, _count(sizes)),) * 2


def _free_columns(sizes: Sizes) -> tuple[int, int]:
    return torch.sym_min(sizes["d"], _count(sizes)), sizes["K"]


def _tight_rows(sizes: Sizes) -> tuple[int, int]:
    dim, rows = sizes["d"], sum(sizes.get(axis, 0) for axis in "KLMN")
    if dim > MAX_DIMENSION and ("metric" in sizes or "rotation" in sizes or rows > MAX_DIMENSION):
        raise ValueError(
            f"x has d = {dim}; with a metric, a rotation or over {MAX_DIMENSION} rows, "
            f"the limit is d <= {MAX_DIMENSION}"
        )
    if rows > MAX_COUNT:
        raise ValueError(f"the set has {rows} rows; the limit is {MAX_COUNT}")
    return dim if "lower" in sizes else torch.sym_min(dim, rows), int("semi_axes" in sizes)


def _relaxation(sizes: Sizes) -> tuple[int, int]:
    words = (sizes.get("K", 0) + sizes.get("L", 0) + BITS_PER_WORD - 1) // BITS_PER_WORD
    return 2 * _tight_rows(sizes)[0] + words, 3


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
_TILT = Parameter("tilt", "K", optional=True)
# kernels/parts.hpp has the same order, and explains `rounding` and the second blocks of rows.
_PARTS = {"A": "Kd", "b": "K", "E": "Md", "e": "M", "lower": "d", "upper": "d", "metric": "dd"}
_PARTS |= {"semi_axes": "d", "rotation": "dd", "center": "d", "rounding": "R"}
_PARTS |= {"A2": "Ld", "b2": "L", "E2": "Nd", "e2": "N"}
_CONSTRAINTS = tuple(Parameter(name, axes, optional=True) for name, axes in _PARTS.items())

POLYTOPE = Kind("polytope", 0, _VERTICES, _corral)
POLYTOPE_WEIGHTS = Kind("polytope_weights", 1, _VERTICES, _corral)
ELLIPSOID = Kind("ellipsoid", 2, _AXES, lambda sizes: (0, 1))
POLYHEDRON = Kind("polyhedron", 3, _INEQUALITIES, _tight_rows, True)
POLYHEDRON_OR_NAN = Kind("polyhedron_or_nan", 4, _INEQUALITIES, _tight_rows, True)
ZONOTOPE = Kind("zonotope", 5, (*_GENERATORS, _TILT), _free_columns)
SIMPLEX = Kind("simplex", 6, (Parameter("total", "1"),), lambda sizes: (sizes["d"], 0))
L1_BALL = Kind("l1_ball", 7, (Parameter("radius", "1"),), lambda sizes: (sizes["d"], 0))
BOX = Kind("box", 8, (Parameter("lower", "d"), Parameter("upper", "d")), lambda sizes: (0, 0))
BALL = Kind("ball", 9, (Parameter("radius", "1"), _CENTER), lambda sizes: (0, 1))
CONE = Kind("cone", 10, (), lambda sizes: (0, 1))
INTERSECTION = Kind("intersection", 11, _CONSTRAINTS, _tight_rows, True)
INTERSECTION_OR_NAN = Kind("intersection_or_nan", 12, _CONSTRAINTS, _tight_rows, True)
INTERSECTION_OR_NEAREST = Kind("intersection_or_nearest", 13, _CONSTRAINTS, _relaxation, True)

KINDS = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}
