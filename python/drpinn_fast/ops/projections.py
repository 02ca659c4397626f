"""The ops `project_<kind>` and `squared_distance_<kind>`, and a short way to them in eager mode."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import launch, modes
from drpinn_fast.ops.backend import WAITS, library
from drpinn_fast.ops.derivatives import NativeRule, polytope_weights, rebuilt
from drpinn_fast.ops.kinds import KINDS, POLYTOPE_WEIGHTS, ZONOTOPE, Kind
from drpinn_fast.ops.primitives import fake_layout, lead_with_batch


def _register(kind: Kind, distance: bool) -> Any:
    name = f"{'squared_distance' if distance else 'project'}_{kind.name}"
    # A tilted zonotope has no distance, so that op goes without the last parameter.
    omitted = [None] if distance and kind is ZONOTOPE else []
    declared = kind.parameters[: len(kind.parameters) - len(omitted)]
    default = "=None" if kind.is_intersection else ""
    arguments = "".join(
        f", Tensor? {p.name}{default}" if p.optional else f", Tensor {p.name}" for p in declared
    )
    library.define(
        f"{name}(Tensor x{arguments}) -> Tensor", tags=(torch.Tag.pt2_compliant_tag, *WAITS)
    )
    op = getattr(torch.ops.drpinn_fast, name).default

    def native(x: Tensor, *parameters: Tensor | None) -> Tensor:
        return launch.evaluate(kind, distance, x, [*parameters, *omitted])

    def fake(x: Tensor, *parameters: Tensor | None) -> Tensor:
        layout = fake_layout(kind, x, [*parameters, *omitted])
        return x.new_empty(layout.batch if distance else (*layout.batch, x.shape[-1]))

    def batched(info: Any, dims: tuple[int | None, ...], *tensors: Tensor | None) -> Any:
        return op(*lead_with_batch(kind, [*tensors, *omitted], [*dims, *omitted])[: len(dims)]), 0

    def differentiable(*tensors: Any) -> Tensor:
        if modes.transformed():
            return rebuilt(kind, distance, *tensors, *omitted)
        if modes.wants_gradient(tensors):
            return NativeRule.apply((kind, distance, False), *tensors, *omitted)
        with modes.below_autograd():
            return op(*tensors)

    library.impl(name, native, "CompositeExplicitAutograd")
    library.impl(name, differentiable, "Autograd")
    torch.library.register_fake(op, fake, lib=library)
    torch.library.register_vmap(op, batched, lib=library)
    return op


_OPS = {
    (kind.name, distance): _register(kind, distance)
    for kind in KINDS.values()
    if kind is not POLYTOPE_WEIGHTS
    for distance in (False, True)
}

library.define("polytope_weights(Tensor x, Tensor vertices) -> Tensor")
library.impl("polytope_weights", polytope_weights, "CompositeImplicitAutograd")
library.impl("polytope_weights", polytope_weights, "FuncTorchBatchedDecomposition")


def run(kind: Kind, x: Tensor, *parameters: Tensor | None, distance: bool = False) -> Tensor:
    """The projection of x, or its squared distance. The dispatcher would double a small call."""
    tensors = (x, *parameters)
    if not modes.is_plain(tensors):
        untilted = distance and kind is ZONOTOPE
        return _OPS[kind.name, distance](*(tensors[:-1] if untilted else tensors))
    if modes.wants_gradient(tensors):
        return NativeRule.apply((kind, distance, True), *tensors)
    return launch.evaluate(kind, distance, x, parameters)
