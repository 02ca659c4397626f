"""Tells problems apart by their data and what their functions return, since code is not saved."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems import DifferentialInclusion, Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.sets.graph import Graph
from drpinn_fast.training.samplers import Draw, Stratified

_PROBES = 64


def _data(problem: Problem) -> dict[str, Any]:
    data: dict[str, Any] = {"kind": type(problem).__mro__[-2].__name__, "horizon": problem.horizon}
    if isinstance(problem, DifferentialInclusion):
        target = None if problem.target is None else problem.target.tolist()
        return data | {"x0": problem.x0.tolist(), "target": target}
    return data | {"dimension": problem.inputs - 1, "diffusivity": problem.diffusivity}


@torch.no_grad()
def _responses(problem: Problem, points: Tensor, state: Tensor, rate: Tensor) -> dict[str, Tensor]:
    try:
        with problem.locating(points, state):
            admissible = problem.admissible(points, state)
            answer = rate - admissible._graph_residual(rate, Graph(problem.horizon / 20))
    except EvaluationError as error:
        # The probes may leave the function's domain; where they do is part of the fingerprint.
        answer = torch.full_like(rate, error.row)
        if len(points) > 1:
            rows = zip(points.split(1), state.split(1), rate.split(1), strict=True)
            answer = torch.cat([_responses(problem, *row)["right-hand side"] for row in rows])
    responses = {"right-hand side": answer}
    if not isinstance(problem, DifferentialInclusion):
        t, x = points[:, :1], points[:, 1:]
        responses["domain"] = problem.region.level(x)
        responses["u0"] = problem.initial_values(x)
        responses["boundary"] = problem.boundary_values(t, x)
    return responses


def fingerprint(problem: Problem, speed: list[float], dtype: torch.dtype) -> dict[str, Any]:
    generator = torch.Generator().manual_seed(0)
    points = Stratified(_PROBES)(Draw(problem, 0.0, problem.horizon, generator)).to(dtype)
    noise = torch.randn(2, _PROBES, problem.dim, generator=generator, dtype=torch.float64)
    rate = 4 * noise[0] * torch.tensor(speed)
    if isinstance(problem, DifferentialInclusion):
        state = problem.x0 + noise[1] ** 3 * torch.tensor(speed) * problem.horizon / 2
    else:
        size = problem.initial_values(points[:, 1:]).abs().max().item()
        state = noise[1] ** 3 * (size or speed[0] * problem.horizon) / 2
    probes = [points, state.to(dtype), rate.to(dtype)]
    return {"data": _data(problem), "probes": probes, "responses": _responses(problem, *probes)}


def check_fingerprint(saved: dict[str, Any], problem: Problem, path: Any) -> None:
    def refuse(what: str) -> ValueError:
        return ValueError(f"{path} was saved for another problem: {what}")

    for name, value in _data(problem).items():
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
