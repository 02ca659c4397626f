"""The linearised optimality conditions of an intersection, solved natively as a torch op.

kernels/face_system.hpp has the equations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import launch, self_adjoint
from drpinn_fast.ops.backend import WAITS, library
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

self_adjoint.register(_solve)


def face_solver(
    kind: Kind, relaxation: bool, found: Found, parameters: Parameters, width: int
) -> Callable[[Tensor], Tensor]:
    """The map from a right-hand side, (..., width), to the unknowns."""
    constants = [None if t is None else t.detach() for t in (*found, *parameters)]
    return self_adjoint.linear_map(
        lambda right: _solve(right, kind.name, relaxation, *constants), found.vector, width
    )
