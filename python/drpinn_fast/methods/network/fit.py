"""One network in training: its trial function, its loss and its optimizer."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.methods.network.defaults import NetworkSettings
from drpinn_fast.methods.network.loss import Loss
from drpinn_fast.methods.network.samplers import Draw
from drpinn_fast.methods.network.terms import InclusionTerm, penalty_terms
from drpinn_fast.models.networks import new_network
from drpinn_fast.models.trial import AnsatzTrial, Evaluation, chunk_size
from drpinn_fast.optimizers.steppers import Stepper, specimen
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales


class Fit:
    def __init__(
        self,
        problem: Problem,
        settings: NetworkSettings,
        scales: Scales,
        generator: torch.Generator,
    ) -> None:
        network = new_network(settings.network, problem.inputs, problem.dim, generator)
        self.residual = settings.residual
        self.trial = AnsatzTrial(
            problem, settings.ansatz, network, scales, settings.rescale, settings.dtype
        )
        gradient_only = not specimen(settings.optimizer).takes_residuals
        self.inclusion = InclusionTerm(self.trial, self.residual, gradient_only=gradient_only)
        terms = [self.inclusion, *penalty_terms(self.trial)]
        self.loss = Loss(network, terms, is_recorded=self.trial.is_recorded)
        self.stepper = Stepper(settings.optimizer(list(self.loss.unknowns)))
        self.memory: dict[str, Tensor] = {}

    @torch.no_grad()
    def inspect(self, points: Tensor, *, as_trained: bool = False) -> Evaluation:
        measure = self.inclusion.as_trained if as_trained else self.residual
        chunks = points.to(self.trial.dtype).split(chunk_size(points))
        parts = [self.trial.evaluate(measure, chunk) for chunk in chunks]
        return Evaluation(*(torch.cat(part) for part in zip(*parts, strict=True)))

    def draw(self, length: float, generator: torch.Generator, step: int) -> Draw:
        def inspect(points: Tensor) -> tuple[Tensor, Tensor]:
            found = self.inspect(points)
            return found.state, found.residual

        problem, start = self.trial.problem, self.trial.scales.start
        return Draw(problem, start, length, generator, step, inspect, self.memory)

    def step(self, draw: Draw, points: Tensor, rate_factor: float = 1.0) -> float:
        """Returns the loss before the step."""
        for term in self.loss.terms:
            term.place(draw, points)
        return self.stepper.step(self.loss, rate_factor)

    def weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.trial.network.state_dict().items()}

    def state_dict(self) -> dict[str, Any]:
        optimizer = self.stepper.state_dict()
        return {"network": self.weights(), "optimizer": optimizer, "memory": self.memory}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trial.network.load_state_dict(state["network"])
        self.stepper.load_state_dict(state["optimizer"])
        self.memory = state["memory"]
