"""How far a rate is from being admissible."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from drpinn_fast.problems.base import Inclusion
from drpinn_fast.problems.calling import checked_shape, positive_number
from drpinn_fast.problems.scales import Scales, Slopes
from drpinn_fast.problems.switch_scaling import scaled_graph
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Bands, nudged_mean
from drpinn_fast.sets.interface import distance_residual, graph_residual, offers_choice


@dataclass(frozen=True, kw_only=True)
class Residual:
    """With a `margin`, training aims that far inside the set, relatively, where there is room.

    That keeps the times between the collocation points admissible too.
    """

    margin: float = 0.0
    name: ClassVar[str] = "distance"  # in the report

    def __post_init__(self) -> None:
        if not 0 <= self.margin < 0.5:
            raise ValueError(f"margin must be at least 0 and under 0.5, got {self.margin}")

    def __call__(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        """A vector that vanishes exactly where the rate is admissible."""
        raise NotImplementedError

    def for_training(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        if not self.margin or not offers_choice(admissible):
            return self(admissible, rate, scales)
        nudges = self.margin * rate.new_tensor(scales.speed)
        return nudged_mean(lambda nudged: self(admissible, nudged, scales), rate, nudges)


@dataclass(frozen=True)
class DistanceResidual(Residual):
    """The paper's residual: the rate less its projection onto the admissible set.

    Args:
        margin: training aims that far inside the set, relatively, where there is room. That keeps
            the times between the collocation points admissible too. It is under 0.5. Default: 0.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(residual=dr.DistanceResidual(margin=0.01))
    """

    def __call__(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        return distance_residual(admissible, rate)


@dataclass(frozen=True)
class GraphResidual(Residual):
    """The distance to the graph of Sign, Heaviside and NormalCone, which is continuous where they
    jump.

    Args:
        gamma: the time that weighs a rate against a state; by default it is taken from the problem.
        margin: as for `DistanceResidual`. Default: 0.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(residual=dr.GraphResidual(gamma=0.1))
    """

    gamma: float | None = None
    name: ClassVar[str] = "graph"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gamma is not None:
            positive_number(self.gamma, "gamma")

    def __call__(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        return graph_residual(
            admissible, rate, scaled_graph(self.gamma or scales.gamma, scales.slopes)
        )

    def for_training(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        graph = scaled_graph(self.gamma or scales.gamma, scales.slopes, self.margin)
        return graph_residual(admissible, rate, graph)


def scaled_graph_residual(
    inclusion: Inclusion,
    rate: Tensor,
    state: Tensor,
    points: Tensor,
    gamma: Tensor | float,
    slopes: Slopes,
) -> Tensor:
    """The graph residual, with each switch scaled by its slope. Steps with a band take it too."""
    with inclusion.locating(points, state):
        graph = scaled_graph(gamma, slopes, bands=Bands.ALL)
        residual = graph_residual(inclusion.admissible(points, state), rate, graph)
    return checked_shape(residual, rate)
