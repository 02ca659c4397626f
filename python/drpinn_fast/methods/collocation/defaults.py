"""Which problems direct collocation takes, and the accuracy that it aims at."""

import torch

from drpinn_fast.methods.interface import Choices, Settings, unusable
from drpinn_fast.problems import DifferentialInclusion, Problem


def settings_for(problem: Problem, chosen: Choices) -> Settings | None:
    seeks = problem.is_optimization or problem.has_final_value
    if not (seeks and isinstance(problem, DifferentialInclusion)):
        return None
    if not (names := unusable(chosen, windows=False, dtype=torch.float64)):
        tolerance = 1e-2 if problem.observations else 1e-4  # measured forces are rough
        return Settings.of(problem, chosen, margin=1e-2, steps=5000, tolerance=tolerance)
    if problem.is_optimization:
        raise ValueError(
            f"a problem that chooses or fits takes no {' or '.join(names)} in its recipe; steps, "
            "tolerance and error_limit apply"
        )
    return None
