"""The paper's method: a tanh network in an ansatz, trained on its residual."""

import torch

from drpinn_fast.methods.attempts import Attempts
from drpinn_fast.methods.interface import Method, Trainer
from drpinn_fast.methods.network.defaults import NetworkSettings, settings_for
from drpinn_fast.methods.network.marching import NetworkMarching
from drpinn_fast.methods.network.whole_span import WholeSpan
from drpinn_fast.models.trial import AnsatzTrial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales


def _start(
    problem: Problem, settings: NetworkSettings, scales: Scales, generator: torch.Generator
) -> Trainer:
    if settings.windows:
        return Attempts(NetworkMarching, problem, settings, scales, generator)
    return WholeSpan(problem, settings, scales, generator)


METHOD = Method(settings_for, _start, AnsatzTrial)
