"""One network in training: its loss, and one step of its optimizer."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from drpinn_fast.models.ansatz import Penalty
from drpinn_fast.models.networks import MLP, TanhNetwork, Tap, jacobian_from_taps
from drpinn_fast.models.trial import Trial
from drpinn_fast.optimizers.levenberg import LevenbergMarquardt
from drpinn_fast.problems import ParabolicInclusion, Problem
from drpinn_fast.problems.calling import EvaluationError, finite_rows
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Graph
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import DistanceResidual, Residual
from drpinn_fast.training.samplers import Draw


def new_network(network: Any, problem: Problem, generator: torch.Generator) -> nn.Module:
    if isinstance(network, MLP):
        return network.build(problem.inputs, problem.dim, generator)
    if isinstance(network, nn.Module):
        return copy.deepcopy(network)
    built = network(problem.inputs, problem.dim)
    if not isinstance(built, nn.Module):
        raise TypeError(
            f"network(inputs, outputs) must return a module, got {type(built).__name__}"
        )
    return built


def evaluate(
    trial: Trial, residual: Any, points: Tensor, taps: list[Tap] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The state, the rate and the residual at the points."""
    state, rate = trial.state_and_rate(points, taps)
    with trial.problem.locating(points, state):
        values = residual(trial.problem.admissible(points, state), rate, trial.scales)
    if values.shape != rate.shape:
        raise ValueError(
            f"the right-hand side must give one set for each point, shape {tuple(rate.shape)}, "
            f"but it broadcasts to {tuple(values.shape)}"
        )
    return state, rate, finite_rows(values, "the residual", point=points, state=state)


class _Condition(NamedTuple):
    """A side condition as a penalty."""

    points: Tensor
    values: Tensor
    weight: float


class Fit:
    def __init__(
        self, problem: Problem, recipe: Recipe, scales: Scales, generator: torch.Generator
    ) -> None:
        assert recipe.ansatz and recipe.residual and recipe.optimizer
        network = new_network(recipe.network, problem, generator)
        self.problem, self.recipe = problem, recipe
        self.residual: Residual = recipe.residual
        self.trial = Trial(problem, recipe.ansatz, network, scales, recipe.rescale, recipe.dtype)
        self.optimizer = recipe.optimizer(list(network.parameters()))
        self._learned = [p for p in network.parameters() if p.requires_grad]
        self.rates = [group.get("lr") for group in self.optimizer.param_groups]
        self.speed = torch.tensor(scales.speed if recipe.rescale else [1.0], dtype=recipe.dtype)
        self._slowness = 1 / (self.speed if len(self.speed) > 1 else self.speed.item())
        self.memory: dict[str, Tensor] = {}
        self._span = scales.length
        is_plain = self.residual == DistanceResidual() and len(self.speed) == 1
        self._squared_only = is_plain and not isinstance(self.optimizer, LevenbergMarquardt)
        self._given = self._points = torch.empty(0, dtype=torch.float64)

    @torch.no_grad()
    def inspect(self, points: Tensor, as_trained: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        measure = self._training_residual if as_trained else self.residual
        chunks = points.to(self.recipe.dtype).split(4096)
        parts = [evaluate(self.trial, measure, chunk) for chunk in chunks]
        state, rate, residual = (torch.cat(part) for part in zip(*parts, strict=True))
        return state, rate, residual

    def draw(self, length: float, generator: torch.Generator, step: int) -> Draw:
        def inspect(points: Tensor) -> tuple[Tensor, Tensor]:
            return self.inspect(points)[::2]

        start = self.trial.scales.start
        return Draw(self.problem, start, length, generator, step, inspect, self.memory)

    def step(self, draw: Draw, points: Tensor, rate_factor: float = 1.0) -> float:
        """Returns the loss before the step."""
        self._span = draw.length
        if not torch.equal(
            points, self._given
        ):  # the trial remembers what it found at fixed points
            self._given, self._points = points.clone(), points.to(self.recipe.dtype, copy=True)
        points, conditions = self._points, self._conditions(draw, len(points))
        if isinstance(self.optimizer, LevenbergMarquardt):
            return self._least_squares_step(self.optimizer, points, conditions)
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=False):
            if rate is not None:
                group["lr"] = rate * rate_factor
        losses = []

        def closure() -> Any:
            blocks = [block for block, _ in self._blocks(points, conditions)]
            values = [block.detach() for block in blocks]
            # Not `backward`, which would also reach tensors that the user's functions hold.
            slopes = torch.autograd.grad(
                blocks, self._learned, [2 * v for v in values], allow_unused=True
            )
            for parameter, slope in zip(self._learned, slopes, strict=True):
                parameter.grad = None if slope is None else slope.contiguous()
            # In our own network a bad derivative at any point shows in the last bias.
            watched = slopes[-1:] if isinstance(self.trial.network, TanhNetwork) else slopes
            if not math.isfinite(sum(slope.sum().item() for slope in watched if slope is not None)):
                self._explain_bad_derivative(points)
            losses.append(sum(value.square().sum().item() for value in values))
            return losses[-1]

        self.optimizer.step(closure)
        return losses[0]

    def _conditions(self, draw: Draw, count: int) -> list[_Condition]:
        ansatz, problem, dtype = self.recipe.ansatz, self.problem, self.recipe.dtype
        if not isinstance(ansatz, Penalty):
            return []
        if not isinstance(problem, ParabolicInclusion):
            ends = [(0.0, problem.x0), (problem.horizon, problem.target)]
            return [
                _Condition(torch.full((1, 1), t, dtype=dtype), x.to(dtype), ansatz.initial)
                for t, x in ends
                if x is not None
            ]
        count = max(16, count // 4)
        first = draw.at(0 * draw.random(count)).to(dtype)
        t = (problem.horizon * draw.random(count)).to(dtype)
        edge = problem.region.sample_boundary(count, draw.generator).to(dtype)
        return [
            _Condition(first, problem.initial_values(first[:, 1:]), ansatz.initial),
            _Condition(torch.cat([t, edge], 1), problem.boundary_values(t, edge), ansatz.boundary),
        ]

    def _training_residual(self, admissible: ConvexSet, rate: Tensor, scales: Scales) -> Tensor:
        if self._squared_only and not admissible._switches:
            return admissible._graph_residual(rate, Graph(scales.gamma, squared_only=True))
        # Over a span shorter than γ the graph residual could not tell the two sides of a switch.
        if self._span < 10 * scales.gamma:
            scales = replace(scales, gamma=self._span / 10)
        return self.residual.for_training(admissible, rate, scales)

    def _blocks(
        self, points: Tensor, conditions: list[_Condition]
    ) -> list[tuple[Tensor, list[Tap]]]:
        """The residuals, weighted so that their squares sum to the loss."""
        taps: list[Tap] = []
        residual = evaluate(self.trial, self._training_residual, points, taps)[2]
        blocks = [(residual * (self._slowness / math.sqrt(len(points))), taps)]
        if not conditions:
            return blocks
        size = self.speed * (self.trial.scales.time if self.recipe.rescale else 1)
        for where, values, weight in conditions:
            taps = []
            miss = self.trial.state_and_rate(where, taps)[0] - values
            blocks.append((miss / size * math.sqrt(weight / len(where)), taps))
        return blocks

    def _least_squares_step(
        self, optimizer: LevenbergMarquardt, points: Tensor, conditions: list[_Condition]
    ) -> float:
        def stacked(blocks: list[tuple[Tensor, list[Tap]]]) -> Tensor:
            return torch.cat([block.T.flatten() for block, _ in blocks])

        def residuals() -> Tensor:
            try:
                return stacked(self._blocks(points, conditions))
            except EvaluationError:
                if torch.is_grad_enabled():
                    raise
                return torch.tensor(math.nan)  # only a trial step, which is then taken back

        def linearize() -> tuple[Tensor, Tensor]:
            blocks = self._blocks(points, conditions)
            jacobian = torch.cat([jacobian_from_taps(*block) for block in blocks])
            # A point with an infinite slope, as of √x at 0, sits this step out.
            return stacked(blocks), jacobian.nan_to_num(0, 0, 0)

        is_ours = isinstance(self.trial.network, TanhNetwork)
        return optimizer.step(residuals, linearize if is_ours else None)

    def _explain_bad_derivative(self, points: Tensor) -> None:
        state, rate = (v.detach().requires_grad_() for v in self.trial.state_and_rate(points))
        residual = self.residual(self.problem.admissible(points, state), rate, self.trial.scales)
        (slope,) = torch.autograd.grad(residual.sum(), state, materialize_grads=True)
        finite_rows(slope, "the right-hand side's derivative", point=points, state=state)
        raise EvaluationError("the gradient of the loss overflowed; try a smaller learning rate")

    def weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.trial.network.state_dict().items()}

    def state_dict(self) -> dict[str, Any]:
        optimizer = self.optimizer.state_dict()
        return {"network": self.weights(), "optimizer": optimizer, "memory": self.memory}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trial.network.load_state_dict(state["network"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.memory = state["memory"]
