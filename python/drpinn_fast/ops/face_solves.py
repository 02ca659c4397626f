"""The linearised optimality conditions of an intersection, solved natively as a torch op.

The op is linear and symmetric in its right-hand side, and all else is held constant. So it is its
own rule in reverse and in forward mode, to any order. kernels/face_system.hpp has the equations.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import launch, private_state
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.kinds import INTERSECTION, KINDS, Kind
from drpinn_fast.ops.launch import Found, Parameters
from drpinn_fast.ops.primitives import lead_with_batch


def _native(right: Tensor, kind: str, relaxation: bool, *constants: Any) -> Tensor:
    return launch.solve_face(KINDS[kind], relaxation, right, Found(*constants[:3]), constants[3:])


def _fake(right: Tensor, kind: str, relaxation: bool, y: Tensor, *constants: Any) -> Tensor:
    return right.new_empty(*torch.broadcast_shapes(right.shape[:-1], y.shape[:-1]), right.shape[-1])


def _batched(info: Any, dims: Any, right: Tensor, kind: str, relaxation: bool, *rest: Any) -> Any:
    right, *constants = lead_with_batch(KINDS[kind], [right, *rest], [dims[0], *dims[3:]], points=4)
    return _solve(right, kind, relaxation, *constants), 0


_OPTIONAL = "".join(f", Tensor? {parameter.name}=None" for parameter in INTERSECTION.parameters)
library.define(
    "solve_face(Tensor right, str kind, bool relaxation, Tensor y, Tensor face, Tensor dual"
    f"{_OPTIONAL}) -> Tensor",
    tags=WAITS,
)
_solve = torch.ops.drpinn_fast.solve_face.default
library.impl("solve_face", _native, "CompositeExplicitAutograd")
torch.library.register_fake(_solve, _fake, lib=library)
torch.library.register_vmap(_solve, _batched, lib=library)

if private_state.knows_levels:

    class _SelfAdjoint(private_state.SingleLevelFunction):
        """It serves one transform, as a built-in op's rule does, and lets the outer ones see it."""

        @staticmethod
        def forward(ctx: Any, right: Tensor, kind: str, relaxation: bool, *constants: Any) -> Any:
            ctx.call, ctx.shape = (kind, relaxation), right.shape
            ctx.save_for_backward(*constants)
            ctx.save_for_forward(*constants)
            with (
                torch.enable_grad(),
                private_state.forward_mode(True),
                private_state.below_autograd(),
            ):
                return _solve(right, kind, relaxation, *constants)

        @staticmethod
        def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
            gradient = _solve(upstream, *ctx.call, *ctx.saved_tensors).sum_to_size(ctx.shape)
            return gradient, *[None] * (len(ctx.needs_input_grad) - 1)

        @staticmethod
        def jvp(ctx: Any, tangent: Tensor, *constants: Any) -> Tensor:
            with private_state.forward_mode(True):
                return _solve(tangent, *ctx.call, *ctx.saved_tensors)

    def _differentiable(*arguments: Any) -> Tensor:
        with private_state.single_level():
            return _SelfAdjoint.apply(*arguments)

    library.impl("solve_face", _differentiable, "Autograd")


def face_solver(
    kind: Kind, relaxation: bool, found: Found, parameters: Parameters, width: int
) -> Callable[[Tensor], Tensor]:
    """The map from a right-hand side, (..., width), to the unknowns."""
    constants = [None if t is None else t.detach() for t in (*found, *parameters)]
    if private_state.knows_levels:
        return lambda right: _solve(right, kind.name, relaxation, *constants)
    # Without that rule the inverse is written out, which takes memory in the width's square.
    identity = torch.eye(width, dtype=torch.float64, device=found.vector.device)
    columns = identity.view(width, *[1] * (found.vector.ndim - 1), width)
    inverse = _solve(columns, kind.name, relaxation, *constants).movedim(0, -1)
    return functools.partial(apply, inverse.detach())
