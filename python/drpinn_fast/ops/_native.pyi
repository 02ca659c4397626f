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
