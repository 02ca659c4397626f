"""Calls users' functions, and words what goes wrong in them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.faults import InvalidSetError
from drpinn_fast.sets import ConvexSet, Singleton
from drpinn_fast.sets.values import Values, as_tensor

_CHEAP_ROWS = 2048


class EvaluationError(ValueError):
    """A user's function gave a NaN or an invalid set. `row` is the first point where it did."""

    row = 0


def positive_number(value: Any, name: str) -> float:
    tensor = as_tensor(value, name)
    if tensor.numel() != 1 or not 0 < float(tensor.detach()) < math.inf:
        raise ValueError(f"{name} must be a positive finite number, got {value!r}")
    return float(tensor.detach())


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def as_state(value: Values, name: str) -> Tensor:
    state = as_tensor(value, name).detach().double().cpu()
    if state.ndim > 1 or state.numel() == 0:
        raise ValueError(f"{name} must have shape (d,), got {tuple(state.shape)}")
    if not state.isfinite().all():
        raise ValueError(f"{name} must be finite, got {state.tolist()}")
    return state.reshape(-1).clone()


def call(function: Callable[..., Any], name: str, /, *arguments: Tensor, **named: Tensor) -> Any:
    try:
        return function(*arguments, **named)
    except RuntimeError as error:
        text = str(error).lower()
        if "numpy()" in text:
            # Torch's own advice, to detach, would silently drop derivatives.
            raise TypeError(
                f"{name} passes its tensors to NumPy, which cannot be differentiated; use torch "
                "functions, and turn arrays into tensors with torch.as_tensor"
            ) from error
        if "double" not in text or "float" not in text:
            raise
        dtype = arguments[0].dtype
        raise TypeError(
            f"{name} is called with {dtype} tensors, but mixes them with a constant of another "
            f"dtype (float32 against float64); create it with dtype={dtype}, or use .to(x): {error}"
        ) from error


def as_set(result: Any, name: str, state: Tensor) -> ConvexSet:
    """What a right-hand side returned, as a set; a tensor or a number is a singleton."""
    if not isinstance(result, ConvexSet):
        if result is None:
            raise TypeError(f"{name} must return a set or a tensor, got None")
        result = Singleton(as_tensor(result, f"the result of {name}"))
    if result.dim not in (None, state.shape[-1]):
        raise ValueError(
            f"{name} must return a set or tensor with {state.shape[-1]} coordinates, of shape "
            f"{tuple(state.shape)}; its last axis has {result.dim}"
        )
    return result


def as_column(result: Any, name: str, like: Tensor, **where: Tensor) -> Tensor:
    """What a function returned, with the shape (N, m) of `like`; a number serves everywhere."""
    column = as_tensor(result, f"the result of {name}").to(like)
    if column.ndim and column.shape != like.shape:
        raise ValueError(f"{name} must return shape {tuple(like.shape)}, got {tuple(column.shape)}")
    return finite_rows(column.expand_as(like), name, **where)


def checked_shape(residual: Tensor, rate: Tensor) -> Tensor:
    if residual.shape != rate.shape:
        raise ValueError(
            f"the right-hand side must give one set for each point, shape {tuple(rate.shape)}, "
            f"but it broadcasts to {tuple(residual.shape)}"
        )
    return residual


def finite_rows(values: Tensor, name: str, **where: Tensor) -> Tensor:
    if modes.transformed():
        if not modes.holds_throughout(values.isfinite()):
            raise EvaluationError(f"{name} is NaN or infinite")
    elif not math.isfinite(values.detach().sum()) and not values.isfinite().all():
        row = int(values.isfinite().all(-1).int().argmin())
        raise _error(f"{name} is NaN or infinite", row, where)
    return values


def require_rows(holds: Tensor, what: str, **where: Tensor) -> None:
    if not holds.all():
        raise _error(what, int(holds.int().argmin()), where)


@contextmanager
def locating(name: str, **where: Tensor) -> Iterator[None]:
    """Turns the batch index of an invalid set into a time and a place."""
    try:
        yield
    except InvalidSetError as error:
        kind = "a NaN or an infinity" if "be finite" in error.cause else "an invalid set"
        row = error.index[-1] if error.index else 0
        raise _error(f"{name} gave {kind} ({error.cause})", row, where) from None


def _error(what: str, row: int, where: dict[str, Tensor]) -> EvaluationError:
    def shown(values: Tensor) -> str:
        text = ", ".join(f"{value:.6g}" for value in values.tolist())
        return text if len(values) == 1 else f"({text})"

    place = ", ".join(f"{key} = {shown(value[row % len(value)])}" for key, value in where.items())
    error = EvaluationError(f"{what} at {place}")
    error.row = row
    return error


def gradient_of(values: Tensor, inputs: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient row by row, where each row depends on its own row of the inputs or on none."""
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(
        values.sum(), inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def jacobian_of(values: Tensor, inputs: Tensor) -> Tensor:
    """Stacks `gradient_of` for each column of the values, as (N, columns, inputs)."""
    return torch.stack([gradient_of(column, inputs) for column in values.unbind(-1)], 1)


def linearized(
    function: Callable[..., Tensor],
    variables: Sequence[Tensor],
    *constants: Tensor,
    columns: int | None = None,
    most_rows: int = _CHEAP_ROWS,
) -> tuple[Tensor, list[Tensor]]:
    """`function(*variables, *constants)`, (N, k), and its Jacobian in each variable, (N, k, d).

    Rows must not interact. The result has k = `columns`, or else as many as the first variable. A
    slope that is not finite, as of √x at 0, is given as zero.
    """
    count, width = variables[0].shape
    columns = width if columns is None else columns
    # A small batch costs no less than a larger one, so copies of it serve several columns at once.
    copies = max(1, min(columns, most_rows // count))
    with torch.enable_grad():
        inputs = [v.detach().repeat(copies, 1).requires_grad_() for v in variables]
        try:
            values = function(*inputs, *(c.repeat(copies, 1) for c in constants))
        except EvaluationError as error:
            error.row %= count
            raise
        blocks = []
        for seeds in torch.eye(columns + copies - 1, columns, dtype=values.dtype).split(copies):
            if seeds.any() and values.requires_grad:
                upstream = seeds.repeat_interleave(count, 0)
                block = torch.autograd.grad(
                    values, inputs, upstream, retain_graph=True, materialize_grads=True
                )
                blocks.append(block)
    slopes = [
        torch.cat([block[index] for block in blocks]).unflatten(0, (-1, count))[:columns]
        if blocks
        else variable.new_zeros(columns, *variable.shape)
        for index, variable in enumerate(variables)
    ]
    return values[:count].detach(), [s.transpose(0, 1).nan_to_num(0, 0, 0) for s in slopes]
