"""How a programme is laid out for the op: a list of tensors, and a list of integers about them.

The tensors are p, then Q, then for each block its matrix, lower limits, upper limits and weights. A
matrix takes three places: its values, and a sparse one's rows and columns. The integers are the
options, Q's form, and for each block its form, its law and its number of rows. Exported programs
hold both lists, so they may grow new values but must not change.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.kinds import Shape, broadcast_batch

ZERO, IDENTITY, DENSE, SPARSE = range(4)
HARD, HINGE, SPRING, EQUAL = range(4)  # An equality has only its upper limit.
SOLVED, EMPTY, UNBOUNDED, INVALID, INACCURATE = range(5)
# A failure raises; only what is exact is solved; some rows were float32; the face is wanted.
RAISES, STRICT, COARSE, FACES = 1, 2, 4, 8

MAX_SIZE = 10_000_000  # of the variables, and of the rows
MAX_ENTRIES = 100_000_000

_LIMITS, _PATTERN = ("a lower limit", "an upper limit", "a weight"), "a pattern"

Data = Sequence[Tensor | None]
Forms = Sequence[int]


class Found(NamedTuple):
    point: Tensor
    multipliers: Tensor  # of all the blocks, side by side
    value: Tensor
    face: Any  # for each row: 0 if free, ±1 if held at a limit, ±2 if beyond it
    status: Tensor


class Matrix(NamedTuple):
    form: int
    height: int
    values: Any = None
    rows: Any = None
    columns: Any = None

    def times(self, vector: Tensor) -> Tensor:
        if self.form == SPARSE:
            terms = self.values * vector.index_select(-1, self.columns)
            return terms.new_zeros(*terms.shape[:-1], self.height).index_add(-1, self.rows, terms)
        if self.form == DENSE:
            return apply(self.values, vector)
        return vector if self.form == IDENTITY else torch.zeros_like(vector)

    def transposed(self, width: int) -> "Matrix":
        values = self.values.mT if self.form == DENSE else self.values
        return Matrix(self.form, width, values, self.columns, self.rows)


class Block(NamedTuple):
    """lower <= matrix y <= upper. An absent limit is infinite, and a number serves every row."""

    matrix: Matrix
    law: int
    lower: Any = None
    upper: Any = None
    weight: Any = None


def packed(
    options: int, p: Tensor, Q: Matrix, blocks: Sequence[Block]
) -> tuple[list[Any], list[int]]:
    data, forms = [p, Q.values, Q.rows, Q.columns], [options, Q.form]
    for (form, height, values, rows, columns), law, lower, upper, weight in blocks:
        data += [values, rows, columns, lower, upper, weight]
        forms += [form, law, height]
    return data, forms


def unpacked(data: Sequence[Any], forms: Forms) -> tuple[Tensor, Matrix, list[Block]]:
    blocks = [
        Block(Matrix(form, height, *data[first : first + 3]), law, *data[first + 3 : first + 6])
        for first, form, law, height in _blocks(forms)
    ]
    return data[0], Matrix(forms[1], data[0].shape[-1], *data[1:4]), blocks


def _blocks(forms: Forms) -> Iterator[tuple[int, int, int, int]]:
    for k in range((len(forms) - 2) // 3):
        yield 4 + 6 * k, forms[2 + 3 * k], forms[3 + 3 * k], forms[4 + 3 * k]


def heights(forms: Forms) -> list[int]:
    return list(forms[4::3])


def own_axes(forms: Forms) -> list[int]:
    """How many trailing axes of each tensor are not batch axes."""
    axes = [1, 1 + (forms[1] == DENSE), 1, 1]
    for _, form, _, _ in _blocks(forms):
        axes += [1 + (form == DENSE), 1, 1, 1, 1, 1]
    return axes


def batch_of(forms: Forms, shapes: Sequence[Any]) -> Shape:
    """Checks the shapes against each other."""
    *batch, dim = shapes[0]
    if max(dim, sum(heights(forms))) > MAX_SIZE:
        raise ValueError(
            f"the programme has {dim} variables and {sum(heights(forms))} rows; "
            f"the limit is {MAX_SIZE} of each"
        )
    expected = _of_matrix("Q", forms[1], (dim, dim), shapes[2])
    for first, form, _, height in _blocks(forms):
        expected += _of_matrix("a matrix", form, (height, dim), shapes[first + 1])
        expected += [(name, (height,)) for name in _LIMITS]
    whole = tuple(batch)
    for (name, own), shape in zip(expected, shapes[1:], strict=True):
        if shape is None or (len(shape) == 0 and name in _LIMITS):
            continue
        if tuple(shape[-len(own) :]) != own or (name == _PATTERN and len(shape) > 1):
            listed = ", ".join(map(str, own))
            raise ValueError(f"{name} must have shape (..., {listed}), got {tuple(shape)}")
        whole = broadcast_batch(whole, tuple(shape[: -len(own)]), name)
    return whole


def _of_matrix(name: str, form: int, dense: Shape, pattern: Any) -> list[tuple[str, Shape]]:
    own = tuple(pattern[-1:]) if form == SPARSE else dense
    if form in (DENSE, SPARSE) and (entries := math.prod(own)) > MAX_ENTRIES:
        raise ValueError(f"{name} has {entries} entries; the limit is {MAX_ENTRIES}")
    return [(name, own), (_PATTERN, own), (_PATTERN, own)]
