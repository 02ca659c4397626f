"""Tells problems apart by their data and what their functions return, since code is not saved."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.switch_scaling import scaled_graph_residual
from drpinn_fast.sets.graph import Bands

_PROBES = 64


@torch.no_grad()
def _responses(problem: Problem, points: Tensor, state: Tensor, rate: Tensor) -> dict[str, Tensor]:
    gamma, bands = problem.horizon / 20, Bands.NONE  # as in every saved file
    try:
        answer = rate - scaled_graph_residual(problem, rate, state, points, gamma, bands=bands)
    except EvaluationError as error:
        # The probes may leave the function's domain; where they do is part of the fingerprint.
        answer = torch.full_like(rate, error.row)
        if len(points) > 1:
            rows = zip(points.split(1), state.split(1), rate.split(1), strict=True)
            answer = torch.cat([_responses(problem, *row)["right-hand side"] for row in rows])
    return {"right-hand side": answer} | problem.given_values(points)


def fingerprint(problem: Problem, speed: list[float], dtype: torch.dtype) -> dict[str, Any]:
    generator = torch.Generator().manual_seed(0)
    points = problem.spread_points(_PROBES, generator).to(dtype)
    noise = torch.randn(2, _PROBES, problem.dim, generator=generator, dtype=torch.float64)
    rate = 4 * noise[0] * torch.tensor(speed, dtype=torch.float64)
    state = problem.typical_states(points, noise[1] ** 3 / 2, speed)
    probes = [points, state.to(dtype), rate.to(dtype)]
    responses = _responses(problem, *probes)
    return {"data": problem.plain_data(), "probes": probes, "responses": responses}


def check_fingerprint(saved: dict[str, Any], problem: Problem, path: Any) -> None:
    def refuse(what: str) -> ValueError:
        return ValueError(f"{path} was saved for another problem: {what}")

    for name, value in problem.plain_data().items():
        if saved["data"].get(name) != value:
            raise refuse(f"its {name} is {saved['data'].get(name)}, not {value}")
    responses = _responses(problem, *saved["probes"])
    for name in reversed(responses):
        then, now = saved["responses"][name], responses[name]
        # Another CPU or torch may round differently.
        allowed = torch.finfo(then.dtype).eps ** 0.6 * (
            then.abs() + then.abs().mean() + (name == "right-hand side") * saved["probes"][2].abs()
        )
        if then.shape != now.shape or not ((then - now).abs() <= allowed).all():
            raise refuse(f"its {name} is different")
