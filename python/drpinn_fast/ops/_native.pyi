"""The interface of every `_native_*` extension module. Tensors are contiguous."""

from collections.abc import Callable

from torch import Tensor

# Absent; one row, or one for each point; or rows and the row that each point looks up.
# On a CPU, parameters have the dtype of x, but an intersection's may have either. On a GPU they
# are float64, as all their gradients are.
Operand = Tensor | tuple[Tensor, Tensor] | None
# The kind, the dimension, the count and the equalities; how many of those two are in second blocks;
# the length of `rounding`; and a bit for each parameter that has batch axes.
Sizes = tuple[int, ...]
# Threads; then a CUDA device, its stream, and a function that gives so many bytes on it.
Place = tuple[int, int, int, Callable[[int], Tensor] | None]
Grid = tuple[int, int, float, float, float]  # rows, columns, their spacings, dt
# A programme's point, multipliers, value, face or None, and status.
Answers = tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor]
Trouble = tuple[int, int, int]  # the first point that failed, its status and the cause

openmp: bool

def instruction_sets() -> list[str]: ...
def forward(
    sizes: Sizes,
    place: Place,
    x: Tensor,
    parameters: list[Operand],
    vector: Tensor | None,
    face: Tensor | None,
    dual: Tensor | None,
    squared: Tensor | None,
    /,
) -> tuple[int, int, int] | None:
    """Fill `vector` with the projection, or, given `squared`, with x minus it.

    Returns the fault, the parameter and the point of the first failure.
    """

def backward(
    sizes: Sizes,
    place: Place,
    x: Tensor,
    parameters: list[Operand],
    vector: Tensor,
    face: Tensor | None,
    dual: Tensor | None,
    distance: bool,
    upstream: Tensor,
    x_gradient: Tensor | None,
    gradients: list[Operand],
    /,
) -> None:
    """Fill `x_gradient`, and add to `gradients`. Without `face` and `dual`, search again."""

def solve_face(
    sizes: Sizes,
    place: Place,
    y: Tensor,
    parameters: list[Operand],
    face: Tensor,
    dual: Tensor,
    relaxation: bool,
    right: Tensor,
    unknowns: Tensor,
    /,
) -> None:
    """Fill `unknowns`, as kernels/face_system.hpp or kernels/least_violation.hpp defines them."""

def minimize(
    sizes: list[int],
    smoothing: float,
    threads: int,
    data: list[Operand],
    is_strict: bool,
    is_coarse: bool,
    start: list[Operand],
    answers: Answers,
    /,
) -> tuple[Trouble | None, object]:
    """Fill `answers`. ops/programs/layout.py explains `data`.

    `sizes` holds the points, the dimension, Q's form, and each block's form, law and rows. `start`
    is empty, or a point and each block's multipliers. If faces are wanted, the second result holds
    their factors, for the two functions below.
    """

def solve_program_faces(
    sizes: list[int],
    smoothing: float,
    threads: int,
    data: list[Operand],
    answers: Answers,
    factors: object,
    right: Tensor,
    unknowns: Tensor,
    needs_unique_point: bool,
    needs_unique_multipliers: bool,
    /,
) -> Trouble | None:
    """Fill `unknowns`, as programs/program.hpp defines them. Without `factors`, factor again."""

def pull_back_program(
    sizes: list[int],
    smoothing: float,
    threads: int,
    data: list[Operand],
    answers: Answers,
    factors: object,
    upstream: tuple[Tensor | None, ...],
    gradients: list[Operand],
    /,
) -> Trouble | None:
    """Add to `gradients`, ordered as `data`, from those of the point, multipliers and value."""

def density(matrix: Tensor, /) -> float:
    """The share of the entries that are not zero, from a sample."""

def relay_forward(
    grid: Grid, every: int, threads: int, strength: Tensor, history: Tensor, /
) -> None:
    """Fill `history`, (fields, frames, rows, columns), from its first frame."""

def relay_backward(
    grid: Grid,
    every: int,
    threads: int,
    strength: Tensor,
    history: Tensor,
    upstream: Tensor,
    initial_gradient: Tensor,
    strength_gradient: Tensor,
    /,
) -> None: ...
def tanh_forward(channels: int, threads: int, inner: Tensor, outer: Tensor, /) -> None:
    """Fill the derivative channels of `outer`, whose first channel holds the tanh already."""

def tanh_backward(
    channels: int, threads: int, inner: Tensor, outer: Tensor, gradient: Tensor, /
) -> None:
    """Turn the gradient in `outer` into the gradient in `inner`, in place."""
