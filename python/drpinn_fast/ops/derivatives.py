"""Picks the derivative rule: native for ordinary reverse mode, the rebuilt formula for the rest."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import kinds, launch, modes, primitives  # noqa: F401 (registers the ops used here)
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.kinds import KINDS, POLYTOPE_WEIGHTS, ZONOTOPE, Kind
from drpinn_fast.ops.launch import Found, Parameters
from drpinn_fast.ops.rebuild import corral_weights, rebuild
from drpinn_fast.ops.straight_through import with_value

_FLAT_ROWS = 32  # the most that cpu/simd/flats.cpp takes


def search(kind: Kind, distance: bool, x: Tensor, parameters: Parameters) -> tuple[Tensor, Found]:
    """The value and the face, as constants, under any transform."""
    detached = [None if p is None else p.detach() for p in parameters]
    squared, *found = torch.ops.drpinn_fast.search(kind.name, distance, True, x.detach(), detached)
    return squared if distance else found[0], Found(*found)


def rebuilt(
    kind: Kind, distance: bool, x: Tensor, *parameters: Tensor | None, order: int | None = None
) -> Tensor:
    """`order` is the highest that will be taken of its derivatives, if the caller knows."""
    return rebuild(kind, distance, *search(kind, distance, x, parameters), x, parameters, order)


def needs_formula(upstream: Tensor) -> bool:
    """Whether a backward pass is itself being differentiated or batched."""
    return torch.is_grad_enabled() or modes.transformed() or modes.is_batched_gradient(upstream)


def formula_gradients(
    formula: Callable[..., Tensor], inputs: Sequence[Any], wanted: Sequence[bool], upstream: Tensor
) -> list[Tensor]:
    """The gradients of the `wanted` inputs, by differentiating `formula` at them."""

    def of_wanted(*chosen: Tensor) -> Tensor:
        supply = iter(chosen)
        return formula(*[next(supply) if w else t for t, w in zip(inputs, wanted, strict=True)])

    chosen = [tensor for tensor, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    if modes.transformed():
        return list(torch.func.vjp(of_wanted, *chosen)[1](upstream))
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial where one input was computed from another.
        aliases = [tensor.view_as(tensor) for tensor in chosen]
        value = of_wanted(*aliases)
    if not value.requires_grad:  # as the gradient of a linear map
        return [torch.zeros_like(tensor) for tensor in chosen]
    return list(
        torch.autograd.grad(
            value, aliases, upstream, create_graph=create_graph, materialize_grads=True
        )
    )


def _needs_faces(
    kind: Kind, distance: bool, learns: bool, x: Tensor, parameters: Parameters
) -> bool:
    """Whether saving each point's face is cheaper than finding it again in the backward pass."""
    if distance:  # its gradient in the points is twice the residual, whatever the face
        return learns
    if not x.is_cpu:
        return True
    if kind is kinds.BOX or kind is kinds.BALL or kind is kinds.CONE:
        return False
    if kind is kinds.POLYTOPE:
        vertices = parameters[0]
        return vertices is None or vertices.ndim != 2 or vertices.shape[-1] != 2
    if not kind.is_intersection or learns or kind is kinds.INTERSECTION_OR_NEAREST:
        return True
    given: list[Any] = [*parameters, *[None] * 11]
    A, _, E, _, lower, _, metric, semi_axes, _, _, _, *second = given
    is_flat = A is None and lower is None and E is not None and E.ndim == 2
    is_direct = _row_count(A) + _row_count(E) == 1 or (is_flat and _row_count(E) <= _FLAT_ROWS)
    return not is_direct or any(part is not None for part in (metric, semi_axes, *second))


def _row_count(matrix: Tensor | None) -> int:
    return 0 if matrix is None or matrix.ndim < 2 else matrix.shape[-2]


class NativeGradient(torch.autograd.Function):
    """A backward pass that may be differentiated. An intersection's formula costs more for each
    order, so it is built only once the second is asked for, when it is known if that is the last.
    `call` is the native pass, the formula, and which inputs are wanted.
    """

    @staticmethod
    def forward(ctx: Any, call: Any, upstream: Tensor, *inputs: Any) -> Any:
        native, *ctx.call = call
        ctx.save_for_backward(upstream, *inputs)
        return tuple(native())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        rebuild, wanted = ctx.call
        flat = torch.cat([weight.reshape(-1).double() for weight in weights])
        formula = partial(rebuild, order=None if needs_formula(flat) else 2)

        def first(upstream: Tensor, *inputs: Any) -> Tensor:
            gradients = formula_gradients(formula, inputs, wanted, upstream)
            return torch.cat([gradient.reshape(-1).double() for gradient in gradients])

        supply = iter(formula_gradients(first, ctx.saved_tensors, ctx.needs_input_grad[1:], flat))
        return tuple(next(supply) if is_wanted else None for is_wanted in ctx.needs_input_grad)


class NativeRule(torch.autograd.Function):
    """`call` is the kind, whether to give the squared distance, and whether to skip dispatch."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Kind, bool, bool], x: Tensor, *parameters: Any) -> Tensor:
        kind, distance, plain = ctx.call = call
        faces = _needs_faces(kind, distance, any(ctx.needs_input_grad[2:]), x, parameters)
        if plain:
            squared, *found = launch.find(kind, distance, faces, x, parameters)
        else:
            with modes.below_autograd():
                squared, *found = torch.ops.drpinn_fast.search(
                    kind.name, distance, faces, x, parameters
                )
        ctx.save_for_backward(*found, x, *parameters)
        return squared if distance else found[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        kind, distance, plain = ctx.call
        vector, face, dual, x, *parameters = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:]
        found = Found(vector, face, dual)
        is_native = (
            plain and modes.is_plain((upstream,)) and not modes.is_batched_gradient(upstream)
        )
        if is_native and not torch.is_grad_enabled():
            gradients = launch.pull_back(kind, distance, wanted, upstream, found, x, parameters)
        elif is_native and kind.is_intersection:
            native = partial(
                launch.pull_back, kind, distance, wanted, upstream, found, x, parameters
            )
            call = native, partial(rebuilt, kind, distance), wanted
            gradients = NativeGradient.apply(call, upstream, x, *parameters)
        elif needs_formula(upstream):
            formula = partial(rebuilt, kind, distance)
            gradients = formula_gradients(formula, (x, *parameters), wanted, upstream)
        else:
            if face is None:
                face = dual = vector.new_empty(0)
            with modes.below_autograd():
                gradients = torch.ops.drpinn_fast.pull_back(
                    kind.name, distance, wanted, upstream, [vector, face, dual], x, parameters
                )
        supply = iter(gradients)
        return (None, *[next(supply) if is_wanted else None for is_wanted in wanted])


def _traced_search(
    kind: str, distance: bool, faces: bool, x: Tensor, parameters: Parameters
) -> Any:
    """Tracing a call that wants gradients records its search, so that must carry them on."""
    with modes.below_autograd():
        squared, vector, *state = torch.ops.drpinn_fast.search(kind, distance, faces, x, parameters)
    tensors = (x, *parameters)
    has_derivatives = modes.wants_gradient(tensors) or any(
        t is not None and modes.has_tangent(t) for t in tensors
    )
    if has_derivatives and KINDS[kind] is not POLYTOPE_WEIGHTS:
        given = parameters[:-1] if distance and KINDS[kind] is ZONOTOPE else parameters
        name = f"{'squared_distance' if distance else 'project'}_{kind}"
        value = getattr(torch.ops.drpinn_fast, name)(x, *given)
        squared, vector = (value, vector) if distance else (squared, value)
    return squared, vector, *state


def _refuse_gradient(ctx: Any, *upstream: Any) -> Any:
    raise RuntimeError(
        f"with torch {torch.__version__}, a projection that was traced down to its search has no "
        "gradient; export the model again, or upgrade drpinn-fast"
    )


if modes.below_autograd is None:
    torch.library.register_autograd("drpinn_fast::search", _refuse_gradient, lib=library)
else:
    library.impl("search", _traced_search, "Autograd")


def polytope_weights(x: Tensor, vertices: Tensor) -> Tensor:
    _, (y, face, weights) = search(POLYTOPE_WEIGHTS, False, x, [vertices])
    answered = y.isfinite().all(-1, keepdim=True)
    if modes.may_be_differentiated((x, vertices)):
        safe = torch.where(answered, x, 0.0).double()
        weights = with_value(weights, corral_weights(safe, face, vertices.double()))
    spread = weights.new_zeros(*face.shape[:-1], vertices.shape[-2])
    spread = spread.scatter_add(-1, face.clamp(min=0).long(), weights)
    return torch.where(answered, spread, torch.nan).to(x.dtype)
