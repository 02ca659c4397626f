"""Lagaris's trial functions, offset + gain * network, which meet the side conditions exactly.

Where no such form exists, as for a flux or for rough data, a penalty in the loss stands in.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from drpinn_fast.models.fields import Arch, Constant, GrowingBubble, Line
from drpinn_fast.models.heat_series import HeatSeries
from drpinn_fast.models.networks import Jet, jet_by_autograd
from drpinn_fast.problems import DifferentialInclusion, Problem, SpatialProblem
from drpinn_fast.problems.calling import positive_number
from drpinn_fast.problems.conditions import SideCondition
from drpinn_fast.problems.domains import MOST_GRIDDED, Domain
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.scales import Scales

Field = Callable[[Tensor], Tensor]  # of points (t, x)

_ROOT_FROM = 1e-2  # of the time scale; it keeps the root's slope finite


@dataclass(frozen=True)
class TrialForm:
    """The trial function offset + gain * network, as an `Ansatz` gives it.

    Args:
        offset: a smooth torch function from points (t, x), (N, 1 + n), to (N, d).
        gain: another, which vanishes where the offset already meets a side condition.
        flow: `HeatLift`'s part of the offset, which solves the heat equation; by default none.
        root_from: the network gets the root of the time since this long before the start; by
            default it gets the time.

    Examples:
        >>> import drpinn_fast as dr
        >>> from_one = dr.TrialForm(offset=lambda t: 1 + 0 * t, gain=lambda t: t)
    """

    offset: Field
    gain: Field
    flow: HeatSeries | None = None
    root_from: float | None = None

    def full_offset(self, points: Tensor) -> Tensor:
        offset = self.offset(points)
        return offset if self.flow is None else offset + self.flow(points[:, :1], points[:, 1:])

    @torch.no_grad()
    def jets(self, points: Tensor, local: Coefficients) -> tuple[Jet, Jet]:
        offset, gain = (
            getattr(f, "jet", functools.partial(jet_by_autograd, f))(points, local)
            for f in (self.offset, self.gain)
        )
        if self.flow is not None:
            flow = self.flow(points[:, :1], points[:, 1:], with_remainder=False)
            offset = offset._replace(value=offset.value + flow)
        return offset, gain


class Ansatz:
    """How a network meets the side conditions. Subclass it and give `blend` to make your own.

    Examples:
        >>> import drpinn_fast as dr
        >>> class Squared(dr.Ansatz):  # x0 + t² N(t), for a state that starts at rest
        ...     def blend(self, problem, scales, rescale, dtype):
        ...         return dr.TrialForm(lambda t: problem.x0 + 0 * t, lambda t: t**2)
        >>> falling = dr.DifferentialInclusion(lambda t, x: -2 * t, [1.0], 1.0)
        >>> dr.solve(falling, dr.Recipe(ansatz=Squared(), windows=False)).report.converged
        True
    """

    penalty_share: ClassVar[float] = 0.25  # a penalty's points, for each of the inclusion's

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        """The trial function for one window of time.

        Args:
            problem: what is being solved.
            scales: the window's `start`, and the typical `speed` of each coordinate.
            rescale: whether the gain should make the network's outputs of order one.
            dtype: of the points that the form will get.

        Returns:
            A `TrialForm`.
        """
        raise NotImplementedError

    def penalty(self, condition: SideCondition) -> float:
        """The weight in the loss of a side condition; 0 for one that the form meets by itself."""
        return 0.0

    def unaided(
        self, problem: Problem, scales: Scales, rescale: bool, points: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The state and the rate without the network, which set its scale."""
        form = self.blend(problem, scales, rescale, points.dtype)
        offset, _ = form.jets(points, problem.local(points))
        return offset.value, offset.rate


def _why_not_exact(problem: SpatialProblem) -> str:
    """What keeps an ansatz from meeting a PDE's side conditions by itself, if anything does."""
    if problem.flux or not (problem.region.is_convex and problem.region.has_boundary):
        return "a Flux, a Region or a WholeSpace has no ansatz that meets its boundary exactly"
    return problem.misfit


def _speed(scales: Scales, rescale: bool, dtype: torch.dtype) -> Tensor:
    return torch.tensor(scales.speed if rescale else [1.0], dtype=dtype)


def _initial_excess(problem: SpatialProblem) -> Callable[[Tensor], Tensor]:
    return lambda x: (
        problem.initial_values(x) - problem.boundary_values(torch.zeros_like(x[:, :1]), x)
    )


def _boundary(problem: SpatialProblem) -> Field:
    if why := _why_not_exact(problem):
        raise ValueError(f"{why}; leave the ansatz to the default, or use dr.RoughStart()")
    if isinstance(problem.boundary, int | float):
        return Constant(torch.full((problem.dim,), problem.boundary, dtype=torch.float64))
    return lambda points: problem.boundary_values(points[:, :1], points[:, 1:])


def _bubble_gain(region: Domain, scales: Scales, rescale: bool, dtype: torch.dtype) -> Field:
    if not rescale:
        return GrowingBubble(region, torch.ones(len(scales.speed), dtype=dtype), None)
    typical = region.bubble(region.center[None])
    if len(region.lower) > MOST_GRIDDED:  # where nearly all of the domain is far from its centre
        typical = region.bubble(region.cover(1024)).square().mean().sqrt()
    size = torch.tensor(scales.speed, dtype=torch.float64) / typical.item()
    return GrowingBubble(region, size.to(dtype), scales.time)


@dataclass(frozen=True)
class InitialValue(Ansatz):
    """x0 + t N(t), or u0(x) + t b(x) N(t, x) with b zero on the boundary: the paper's ansatz.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(ansatz=dr.InitialValue())
    """

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        if isinstance(problem, SpatialProblem):
            boundary, excess = _boundary(problem), _initial_excess(problem)
            gain = _bubble_gain(problem.region, scales, rescale, dtype)
            return TrialForm(lambda p: boundary(p) + excess(p[:, 1:]), gain)
        if problem.has_final_value:
            raise ValueError("InitialValue would ignore the target; use Endpoints or Penalty")
        initial, speed = torch.tensor(scales.initial, dtype=dtype), _speed(scales, rescale, dtype)
        start = scales.start
        return TrialForm(Line(initial, 0 * initial, start), Line(0 * speed, speed, start))


@dataclass(frozen=True)
class Endpoints(Ansatz):
    """The ansatz of an ODE with a target: the line from x0 to the target, plus t (T - t) N(t).

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(ansatz=dr.Endpoints())
    """

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        if not isinstance(problem, DifferentialInclusion) or problem.target is None:
            raise ValueError("Endpoints needs a DifferentialInclusion with a target")
        x0 = torch.tensor(scales.initial, dtype=dtype)
        target, horizon = problem.target.to(dtype), problem.horizon
        size = _speed(scales, rescale, dtype) / (horizon if rescale else 1)
        zero = torch.zeros_like(x0)
        return TrialForm(Arch(x0, target, zero, horizon), Arch(zero, zero, size, horizon))


def has_heat_series(problem: SpatialProblem) -> bool:
    is_small_box = problem.region.is_box and problem.space_dim <= MOST_GRIDDED
    return bool(is_small_box and problem.diffusivity and problem.dim == 1)


def can_lift(problem: SpatialProblem, dtype: torch.dtype) -> bool:
    """Whether `HeatLift` meets the side conditions, and would keep no kink of the data."""

    def data(points: Tensor) -> Tensor:
        values = problem.boundary_values(points[:, :1], points[:, 1:])
        if has_heat_series(problem):
            return values
        return values + problem.initial_values(points[:, 1:])

    return not _why_not_exact(problem) and problem.find_kink(data, dtype) is None


@dataclass(frozen=True)
class HeatLift(Ansatz):
    """The heat flow of u0 plus t b(x) N(t, x), which leaves the network only the reaction's effect.

    On a box the flow is a sine series. Elsewhere u0 decays at the rate of its Rayleigh quotient.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(ansatz=dr.HeatLift(), network=dr.MLP(48, 3))
    """

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        if not isinstance(problem, SpatialProblem):
            raise ValueError("HeatLift needs a ParabolicInclusion")
        boundary, excess = _boundary(problem), _initial_excess(problem)
        gain = _bubble_gain(problem.region, scales, rescale, dtype)
        if has_heat_series(problem):
            flow = HeatSeries(excess, problem.region, problem.diffusivity, dtype)
            return TrialForm(boundary, gain, flow)
        x = problem.region.sample(8192, torch.Generator().manual_seed(0)).to(dtype)
        with torch.no_grad():
            points = torch.cat([0 * x[:, :1], x], 1)
            jet = jet_by_autograd(lambda p: excess(p[:, 1:]), points, problem.local(points))
        decay = (jet.gradient.square().sum((0, 1)) / jet.value.square().sum(0)).nan_to_num(0)
        return TrialForm(lambda p: boundary(p) + (-decay * p[:, :1]).exp() * excess(p[:, 1:]), gain)


@dataclass(frozen=True)
class Penalty(Ansatz):
    """The bare network, with the side conditions as weighted terms of the loss.

    Args:
        initial: the weight of x0, the target and u0. Default: 100.0.
        boundary: that of a PDE's boundary values. Default: 100.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(ansatz=dr.Penalty(initial=1e3))
    """

    initial: float = 100.0
    boundary: float = 100.0

    def __post_init__(self) -> None:
        positive_number(self.initial, "initial")
        positive_number(self.boundary, "boundary")

    def penalty(self, condition: SideCondition) -> float:
        return getattr(self, condition.role)

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        size = _speed(scales, rescale, dtype) * (scales.time if rescale else 1)
        origin = torch.tensor(scales.initial if rescale and scales.initial else [0.0], dtype=dtype)
        return TrialForm(Constant(origin.expand(problem.dim)), Constant(size.expand(problem.dim)))


@dataclass(frozen=True)
class RoughStart(Penalty):
    """`Penalty` for a PDE whose u0 has kinks or jumps, which diffusion smooths as √t does.

    The network takes that root in place of the time, and is scaled by the data's own size.

    Args:
        initial: the weight of u0 in the loss. Default: 10.0.
        boundary: that of the boundary values. Default: 10.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(ansatz=dr.RoughStart(boundary=100.0))
    """

    initial: float = 10.0
    boundary: float = 10.0
    penalty_share: ClassVar[float] = 2.0  # rough data are the harder part, and the cheaper

    def unaided(self, problem: Problem, scales: Scales, rescale: bool, points: Tensor) -> None:
        return None

    def blend(
        self, problem: Problem, scales: Scales, rescale: bool, dtype: torch.dtype
    ) -> TrialForm:
        if not isinstance(problem, SpatialProblem):
            raise ValueError("RoughStart needs a ParabolicInclusion")
        form = super().blend(problem, scales, rescale, dtype)
        return replace(form, root_from=_ROOT_FROM * scales.time)
