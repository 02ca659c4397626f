"""A set as f + B u + (switching terms), where the control u is free within some of its parts."""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply
from drpinn_fast.sets.algebra import Image, Negated, Scaled, Shifted, row_of
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Singleton
from drpinn_fast.sets.product import Product
from drpinn_fast.sets.sums import BoxSum, Dilated, has_band
from drpinn_fast.sets.values import join

Parts = list[tuple[ConvexSet, int]]  # each with the number of its coordinates
Take = Callable[[ConvexSet, int], Tensor]


def controlled(
    C: ConvexSet, like: Tensor, control: Tensor | None
) -> tuple[Tensor, ConvexSet | None, Parts]:
    """f + B u for the `control`, or for zero; the switching terms; and the parts that u lies in."""
    parts: Parts = []

    def take(part: ConvexSet, dim: int) -> Tensor:
        first = sum(size for _, size in parts)
        parts.append((part, dim))
        return (
            like.new_zeros(len(like), dim) if control is None else control[:, first : first + dim]
        )

    value, switching = _walk(C, like, take)
    return value.expand_as(like), switching, parts


def nearest_control(parts: Parts, control: Tensor) -> Tensor:
    blocks = control.split([dim for _, dim in parts], 1)
    nearest = [part._project(block) for (part, _), block in zip(parts, blocks, strict=True)]
    return torch.cat([control[:, :0], *nearest], 1)


def _walk(C: ConvexSet, like: Tensor, take: Take) -> tuple[Tensor, ConvexSet | None]:
    if isinstance(C, Singleton):
        return C._point(like), None
    if isinstance(C, Shifted):
        value, rest = _walk(C.inner, like, take)
        return value + C._shift(like), rest
    if isinstance(C, Negated):
        value, rest = _walk(C.inner, like, take)
        return -value, rest and -rest
    if isinstance(C, Scaled):
        (value, rest), factor = _walk(C.inner, like, take), C._factor(like)
        return factor * value, rest and Scaled(factor, rest)
    if isinstance(C, Image):
        matrix = C._matrix(like)
        value, rest = _walk(C.inner, row_of(matrix).expand(len(like), -1), take)
        return apply(matrix, value), rest and Image(matrix, rest)
    if isinstance(C, BoxSum | Dilated):
        terms = (C.first, C.second) if isinstance(C, BoxSum) else (C.inner, C.ball)
        (first, one), (second, other) = (_walk(term, like, take) for term in terms)
        return first + second, one + other if one and other else one or other
    if isinstance(C, Product):
        blocks = C._blocks(like)
        values, rests = zip(*(_walk(part, block, take) for part, block in blocks), strict=True)
        dims = [block.shape[-1] for _, block in blocks]
        return join(values), Product(*[r or 0.0 for r in rests], dims=dims) if any(rests) else None
    if C._switches or has_band(C):
        return torch.zeros_like(like), C
    return take(C, like.shape[-1]), None
