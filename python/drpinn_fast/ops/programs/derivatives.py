"""Picks a programme's derivative rule: native for plain reverse mode, a formula for the rest."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.ops.backend import library
from drpinn_fast.ops.derivatives import NativeGradient, formula_gradients, needs_formula
from drpinn_fast.ops.launch import warn_of_detour
from drpinn_fast.ops.programs import launch, layout, primitives
from drpinn_fast.ops.programs.conditions import rebuilt
from drpinn_fast.ops.programs.layout import Block, Data, Forms, Found, Matrix


def _joined(point: Tensor, multipliers: Tensor, value: Tensor) -> Tensor:
    return torch.cat([point, multipliers, value[..., None]], -1)


class _NativeRule(torch.autograd.Function):
    """`call` is the forms, the smoothing, the start, and whether to skip dispatch."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Forms, float, Data, bool], *data: Any) -> Any:
        forms, smoothing, start, plain = call
        ctx.call = forms, smoothing, plain
        if plain:
            found = launch.minimize(data, forms, smoothing, start)
        else:
            with modes.below_autograd():
                found = primitives.search(data, forms, smoothing, start)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*found, *data)
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor | None, ...]:
        forms, smoothing, plain = ctx.call
        saved, wanted, upstream = ctx.saved_tensors, ctx.needs_input_grad[1:], upstream[:3]
        found, data = Found(*saved[:5]), saved[5:]
        given = [part for part in upstream if part is not None]
        is_native = (
            plain and modes.is_plain(given) and not any(map(modes.is_batched_gradient, given))
        )
        gradients: Sequence[Tensor]
        if is_native and not torch.is_grad_enabled():
            gradients = launch.pull_back(upstream, wanted, data, forms, smoothing, found)
        elif any(map(needs_formula, given)):
            zeros = [torch.zeros_like(answer) for answer in found[:3]]
            whole = _joined(*[z if u is None else u for u, z in zip(upstream, zeros, strict=True)])

            def formula(*data: Any, order: int | None = None) -> Tensor:
                return _joined(*rebuilt(forms, smoothing, found, *data, order=order))

            def native() -> list[Tensor]:
                return launch.pull_back(upstream, wanted, data, forms, smoothing, found)

            if is_native:
                gradients = NativeGradient.apply((native, formula, wanted), whole, *data)
            else:
                gradients = formula_gradients(formula, data, wanted, whole)
        else:
            with modes.below_autograd():
                gradients = primitives.pull_back(upstream, wanted, data, forms, smoothing, found)
        supply = iter(gradients)
        return (None, *[next(supply) if is_wanted else None for is_wanted in wanted])


def _with_faces(forms: Forms) -> list[int]:
    return [forms[0] | layout.FACES, *forms[1:]]


def _detached(tensors: Data) -> list[Tensor | None]:
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def _differentiable(data: Data, forms: Forms, smoothing: float, start: Data) -> tuple[Tensor, ...]:
    """The op's own rule, for a graph that is being traced or was."""
    if any(t is not None and modes.has_tangent(t) for t in data) or (
        modes.transformed() and modes.wants_gradient(data)
    ):
        found = _by_formula(data, forms, smoothing, start)
    elif modes.wants_gradient(data):
        found = Found(*_NativeRule.apply((_with_faces(forms), smoothing, start, False), *data))
    else:
        with modes.below_autograd():
            return primitives.search(data, forms, smoothing, start)
    return tuple(found if forms[0] & layout.FACES else found._replace(face=found.face[..., :0]))


def _by_formula(data: Data, forms: Forms, smoothing: float, start: Data) -> Found:
    forms = _with_faces(forms)
    found = Found(*primitives.search(_detached(data), forms, smoothing, _detached(start)))
    return Found(*rebuilt(forms, smoothing, found, *data), *found[3:])


if modes.below_autograd is not None:
    library.impl(primitives.search, _differentiable, "Autograd")


def run(
    options: int,
    p: Tensor,
    Q: Matrix,
    blocks: Sequence[Block],
    smoothing: float = 0.0,
    start: Data = (),
) -> Found:
    """The answers in float64. The dispatcher would double a small call, so a plain one skips it."""
    data, forms = layout.packed(options, p, Q, blocks)
    if p.is_cpu and modes.is_plain(data):
        if modes.wants_gradient(data):
            return Found(*_NativeRule.apply((_with_faces(forms), smoothing, start, True), *data))
        return launch.minimize(data, forms, smoothing, start)
    if not (p.is_cpu or p.is_meta or torch.compiler.is_compiling()):
        warn_of_detour(p.device.type, "programmes")
    data, forms = layout.packed(options, p, Q, [_with_rows(block, p) for block in blocks])
    if modes.transformed():
        return _by_formula(data, forms, smoothing, start)
    return Found(*primitives.search(data, forms, smoothing, _detached(start)))


def _with_rows(block: Block, p: Tensor) -> Block:
    """A number that is mapped over would be taken for a row."""
    matrix, law, *limits = block
    rows = [t if t is None or t.ndim else t.expand(matrix.height) for t in limits]
    return Block(matrix, law, *rows)
