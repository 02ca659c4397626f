"""Products of Sign and Heaviside terms, which are single steps of their least argument."""

import functools

import torch
from torch import Tensor

from drpinn_fast.sets.algebra import Multiple, Negated, Shifted
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import BoxImage
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.switching import Heaviside, Sign, Step
from drpinn_fast.sets.values import common_dimension


class StepProduct(BoxImage):
    """The product of `steps`, coordinate by coordinate. Where `flips` says so, of 1 - step."""

    _structure = Structure(boxlike=True, maps=True, switches=True, chooses=False)

    def __init__(self, steps: tuple[Step, ...], flips: tuple[bool, ...]) -> None:
        self.steps, self.flips = steps, flips
        self.dim = common_dimension(**{f"factor {i + 1}": s.dim for i, s in enumerate(steps)})

    def _resolved(self, x: Tensor) -> ConvexSet:
        gates: list[Tensor] = []
        signs: list[Tensor] = []
        for step, flip in zip(self.steps, self.flips, strict=True):
            s = step._argument(x)
            (signs if isinstance(step, Sign) else gates).append(-s if flip else s)
        if not signs:
            return Heaviside(functools.reduce(_least, gates))
        sign = functools.reduce(_signed_least, signs)
        if not gates:
            return Sign(sign)
        gate = functools.reduce(_least, gates)
        return Heaviside(_least(gate, sign)) - Heaviside(_least(gate, -sign))

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return self._resolved(like)._generators(like, graph)

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return self._resolved(z)._graph_residual(z, graph)


def _least(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(a <= b, a, b)


def _signed_least(a: Tensor, b: Tensor) -> Tensor:
    """It has the sign of a b, and unlike a b it keeps their units and slopes."""
    return torch.where(a.abs() <= b.abs(), torch.where(b < 0, -a, a), torch.where(a < 0, -b, b))


def product_of_steps(first: ConvexSet, second: ConvexSet) -> ConvexSet:
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Multiple):
            return one._around(product_of_steps(one.inner, other))
    a, b = _as_product(first), _as_product(second)
    return StepProduct(a.steps + b.steps, a.flips + b.flips)


def _as_product(C: ConvexSet) -> StepProduct:
    if isinstance(C, StepProduct):
        return C
    step, flip = C, False
    if isinstance(C, Shifted) and isinstance(C.inner, Negated):
        is_one = C.shift.ndim == 0 and not C.shift.requires_grad and C.shift == 1
        if is_one and isinstance(C.inner.inner, Heaviside):
            step, flip = C.inner.inner, True
    if isinstance(step, Step) and step._switches and not (step.euclidean or step.band.ndim):
        return StepProduct((step,), (flip,))
    raise TypeError(
        "sets do not multiply, except Sign(s), Heaviside(s) and 1 - Heaviside(s) without a band, "
        f"and their multiples; got {C!r}. Write (a + b * H) * G as a * G + b * H * G. "
        "dr.Product(A, B) is the Cartesian product"
    )
