"""The Cartesian product of sets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from drpinn_fast.sets.base import ControlForm, ConvexSet, Take
from drpinn_fast.sets.boxes import Boxlike, Singleton
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph, nudged_mean
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import Values, common_dimension, finite_rows, join


class Product(Boxlike):
    """The points whose consecutive blocks of coordinates lie in `sets`.

    Args:
        *sets: sets, or vectors (..., k), which count as single points.
        dims: each set's number of coordinates. By default a set that exists in every dimension,
            such as `Ball(1.0)`, takes those that are left; there may then be only one.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Product([7.0], dr.Ball(5.0)).project([0.0, 6.0, 8.0]).tolist()
        [7.0, 3.0, 4.0]
    """

    def __init__(self, *sets: ConvexSet | Values, dims: Sequence[int] | None = None) -> None:
        if not sets:
            raise ValueError("Product needs at least one set")
        self.sets = tuple(s if isinstance(s, ConvexSet) else Singleton(s) for s in sets)
        if dims is not None and (len(dims) != len(sets) or min(dims) < 1):
            raise ValueError(f"dims must hold {len(sets)} positive numbers, got {dims}")
        self.dims = tuple(
            common_dimension(set=part.dim, dims=None if dims is None else dims[i])
            for i, part in enumerate(self.sets)
        )
        self.dim = None if None in self.dims else sum(dim or 0 for dim in self.dims)

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        parts = [part._structure for part in self.sets]
        return Structure.inherited(parts)._replace(
            constrains=all(part.constrains and not part.rounds for part in parts),
            masks=any(part.masks for part in parts),
            separable=all(part.separable for part in parts),
        )

    def _operands(self) -> tuple[ConvexSet, ...]:
        return self.sets

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        blocks = self._blocks(like)
        values, switching = zip(*[part._control_form(x, take) for part, x in blocks], strict=True)
        if not any(switching):
            return join(values), None
        dims = [block.shape[-1] for _, block in blocks]
        return join(values), Product(*[term or 0.0 for term in switching], dims=dims)

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        blocks = self._blocks(x)
        cones = [part._normal_cone(block, slack) for part, block in blocks]
        return Product(*cones, dims=[block.shape[-1] for _, block in blocks])

    def _constraints(self, like: Tensor) -> Constraints:
        return Constraints.of_all(
            [
                part._constraints(block).padded(*margins)
                for part, block, margins in self._placed(like)
            ]
        )

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return Generators.sum(
            [part._generators(x, graph).padded(*margins) for part, x, margins in self._placed(like)]
        )

    def _placed(self, x: Tensor) -> list[tuple[ConvexSet, Tensor, tuple[int, int]]]:
        """Each set and its block of x, with the numbers of coordinates before and after that."""
        placed, first = [], 0
        for part, block in self._blocks(x):
            last = first + block.shape[-1]
            placed.append((part, block, (first, x.shape[-1] - last)))
            first = last
        return placed

    def _blocks(self, x: Tensor) -> list[tuple[ConvexSet, Tensor]]:
        free = sum(dim is None for dim in self.dims)
        left = x.shape[-1] - sum(dim or 0 for dim in self.dims)
        if left < free:
            raise ValueError(
                f"x must have at least {x.shape[-1] - left + free} coordinates for this Product, "
                f"got shape {tuple(x.shape)}"
            )
        if free > 1 and left > free:
            raise ValueError(
                f"{free} sets of this Product have no dimension of their own, so {left} "
                "coordinates cannot be divided among them; pass dims=(...)"
            )
        sizes = [left // free if dim is None else dim for dim in self.dims]
        return list(zip(self.sets, x.split(sizes, -1), strict=True))

    def _project(self, x: Tensor) -> Tensor:
        y = join([part._project(block) for part, block in self._blocks(x)])
        return torch.where(finite_rows(y), y, torch.nan)

    def _squared_distance(self, x: Tensor) -> Tensor:
        first, *rest = [part._squared_distance(block) for part, block in self._blocks(x)]
        total = sum(rest, first)
        # A row that fails in one block adds nothing to the gradients of the others.
        return torch.where(total.isnan(), torch.nan, total)

    def _support_point(self, direction: Tensor) -> Tensor:
        return join([part._support_point(block) for part, block in self._blocks(direction)])

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        def residual(part: ConvexSet, block: Tensor) -> Tensor:
            if not graph.margin or part._structure.switches:
                return part._graph_residual(block, graph)
            nudges = graph.margin * block.detach().abs().amax().expand(block.shape[-1])
            return nudged_mean(lambda v: part._graph_residual(v, graph), block, nudges)

        return join([residual(part, block) for part, block in self._blocks(z)])
