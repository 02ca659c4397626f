"""The best choices that we know for a network, on a line of times and in space."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.methods.interface import Choices, GoalSettings
from drpinn_fast.methods.marching import check_marching
from drpinn_fast.methods.network.samplers import Draw, Stratified
from drpinn_fast.models.ansatz import (
    Ansatz,
    Endpoints,
    HeatLift,
    InitialValue,
    RoughStart,
    can_lift,
)
from drpinn_fast.models.networks import MLP
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.optimizers.schedules import LinearDecay
from drpinn_fast.optimizers.soap import SOAP
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.problems.domains import MOST_GRIDDED
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets.interface import offers_choice

_FEW_CHANNELS = 8  # dimensions in which kinks get a larger network, since a pass is still cheap
_NO_WINDOWS = "windows need an ordinary inclusion and the InitialValue ansatz, or dr.Splines"


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(GoalSettings):
    network: Any
    ansatz: Ansatz
    sampler: Callable[[Draw], Tensor]
    optimizer: Callable[..., torch.optim.Optimizer]
    schedule: Callable[[int, int], float] | None
    finish: int = 0
    patience: int = 0
    windows: bool = False
    rescale: bool = True
    alternatives: tuple[str, ...]  # what a report may advise in place of one network

    @property
    def ends_by_itself(self) -> bool:
        return self.windows

    def scales(self, problem: Problem) -> Scales:
        unaided, rescale = self.ansatz.unaided, self.rescale
        return problem.scales(self.dtype, lambda scales, p: unaided(problem, scales, rescale, p))


@functools.singledispatch
def settings_for(problem: Problem, chosen: Choices) -> NetworkSettings:
    """An initial-value problem is marched through in windows, unless a choice rules that out."""
    chosen, takes_residuals = _with_optimizer(chosen, LevenbergMarquardt)
    ansatz = chosen.get("ansatz", Endpoints() if problem.has_final_value else InitialValue())
    follows_span = "sampler" not in chosen or hasattr(chosen["sampler"], "count")
    marches = takes_residuals and follows_span and isinstance(ansatz, InitialValue)
    marches = marches and chosen.get("rescale", True) and not chosen.get("finish")
    marches = chosen.get("windows", marches and chosen.get("goal") != 0)
    optimizer = functools.partial(LevenbergMarquardt, caution=1e6 if marches else 1.0)
    if marches:
        if not isinstance(ansatz, InitialValue):
            raise ValueError(_NO_WINDOWS)
        check_marching(chosen)
    if marches and "network" not in chosen:
        # Our own hidden layer is good as it is, and leaving it makes the steps nearly linear.
        # Only points outside the set steer a step, so where it has room the first are cautious.
        damping = 1e-8 if offers_choice(problem.specimen_set(chosen["dtype"])) else 1e-11
        optimizer = functools.partial(LevenbergMarquardt, damping=damping, caution=math.inf)
    exact = chosen["dtype"] is torch.float64
    return NetworkSettings.of(
        problem,
        chosen,
        margin=1e-2,
        network=MLP(40, 1) if marches else MLP(max(16, 2 * problem.dim), 2),
        optimizer=optimizer,
        ansatz=ansatz,
        sampler=Stratified(96 if marches else 256),
        steps=20_000 if marches else 500 if takes_residuals else 5000,
        patience=30 if takes_residuals else 0,
        windows=marches,
        goal=(1e-5 if marches else 1e-9) if exact else 3e-4,
        tolerance=1e-4 if exact and takes_residuals else 2e-3,
        alternatives=("the default recipe, which trains in windows",)
        * (not problem.has_final_value),
    )


@settings_for.register
def _in_space(problem: SpatialProblem, chosen: Choices) -> NetworkSettings:
    if chosen.get("windows"):
        raise ValueError(_NO_WINDOWS)
    (chosen, takes_residuals), dim = _with_optimizer(chosen, SOAP), problem.space_dim
    if not (ansatz := chosen.get("ansatz")):
        ansatz = HeatLift() if can_lift(problem, chosen["dtype"]) else RoughStart()
    is_rough = isinstance(ansatz, RoughStart)
    width, depth = (64, 4) if is_rough and dim <= _FEW_CHANNELS else (48, 3)
    return NetworkSettings.of(
        problem,
        chosen,
        network=MLP(20, 3) if takes_residuals else MLP(width, depth, mixed_precision=True),
        optimizer=functools.partial(SOAP, lr=6e-3),
        ansatz=ansatz,
        sampler=Stratified(1024 if dim <= MOST_GRIDDED else 512),
        steps=300 if takes_residuals else 4000 if is_rough else 2000,
        goal=1e-6,
        tolerance=5e-2 if is_rough else 2e-2,
        alternatives=("dr.Recipe(dr.Splines())",) * (dim <= MOST_GRIDDED),
    )


def _with_optimizer(chosen: Choices, usual: type[torch.optim.Optimizer]) -> tuple[Choices, bool]:
    """Adds the schedule, and says whether the optimizer takes residuals and not a gradient."""
    optimizer = chosen.get("optimizer", usual)
    chosen = {"schedule": LinearDecay() if optimizer in (usual, SOAP) else None, **chosen}
    if optimizer is usual:  # naming the default's class gives the default's settings
        chosen.pop("optimizer", None)
    return chosen, specimen(optimizer).takes_residuals
