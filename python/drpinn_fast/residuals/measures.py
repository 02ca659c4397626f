"""The distance residual, z - Π_F(z), and the graph residual, which vanish exactly where z ∈ F.

The first jumps with F at a switch. The second replaces w ∈ Sign(s) by the natural residual of
complementarity, w - clamp(w + s / γ, -1, 1), and is continuous. Neither is an error of the state.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from drpinn_fast.problems.calling import positive_number
from drpinn_fast.problems.scales import Scales
from drpinn_fast.problems.switch_scaling import scaled_graph
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import nudged_mean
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
        graph = scaled_graph(self.gamma or scales.gamma, scales.slopes)
        return graph_residual(admissible, rate, graph)

    def for_training(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        graph = scaled_graph(self.gamma or scales.gamma, scales.slopes, self.margin)
        return graph_residual(admissible, rate, graph)
