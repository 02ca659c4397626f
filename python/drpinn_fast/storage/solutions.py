"""The contents of a saved solution; docs/files.md describes them."""

import os
from dataclasses import asdict, replace
from typing import Any, cast

import torch

from drpinn_fast.checks.report import Report
from drpinn_fast.checks.status import Status
from drpinn_fast.models.ansatz import Endpoints, HeatLift, InitialValue, Penalty, RoughStart
from drpinn_fast.models.networks import TanhNetwork, new_network
from drpinn_fast.models.paths import Path, PathTrial
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.splines import SplineNetwork, SplineTrial
from drpinn_fast.models.trial import AnsatzTrial, Trial
from drpinn_fast.problems import DifferentialInclusion, Problem
from drpinn_fast.problems.scales import Scales
from drpinn_fast.storage import archive
from drpinn_fast.storage.fingerprint import check_fingerprint, fingerprint

# Files hold these tags, so they stay as they are whatever the classes come to be called.
_ANSATZES: dict[str, Any] = {
    "InitialValue": InitialValue,
    "Endpoints": Endpoints,
    "HeatLift": HeatLift,
    "Penalty": Penalty,
    "RoughStart": RoughStart,
}
_PATH, _SPLINES = "Path", "SplineNetwork"
_TAGS = {kind: tag for tag, kind in _ANSATZES.items()} | {Path: _PATH, SplineNetwork: _SPLINES}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_FORMER_REASONS = {
    "the dense checks hold": Status.CONVERGED,
    "no window could be fitted": Status.STUCK,
    "the steps ran out": Status.OUT_OF_STEPS,
    "out of reach": Status.OUT_OF_REACH,
    "the relative residual": Status.LARGE_RESIDUAL,
    "a side condition": Status.CONDITION_MISSED,
    "cannot follow": Status.UNCHECKED,
    "": Status.INACCURATE,
}


def encode_solution(
    problem: Problem, pieces: Pieces, report: Report, history: list[float]
) -> bytes:
    first = pieces.trials[0]
    ansatz = _TAGS.get(type(first.ansatz))
    data = {
        "problem": fingerprint(problem, pieces.trials[-1].scales.speed, pieces.dtype),
        "dtype": str(pieces.dtype).removeprefix("torch."),
        "ansatz": [ansatz, vars(first.ansatz)] if ansatz else None,
        "rescale": first.rescale,
        "layers": first.network.sizes if type(first.network) is TanhNetwork else None,
        "network": None if isinstance(first, AnsatzTrial) else _TAGS[type(first.network)],
        "windows": [
            {"scales": asdict(trial.scales), "weights": dict(trial.network.state_dict())}
            for trial in pieces.trials
        ],
        "report": asdict(report) | {"status": report.status.value},
        "history": torch.tensor(history, dtype=torch.float64),
    }
    return archive.encode("solution", data)


def load_solution(
    path: str | os.PathLike[str], problem: Problem, own_network: Any, own_ansatz: Any
) -> tuple[Pieces, Report, list[float]]:
    data = archive.read(path, "solution")
    check_fingerprint(data["problem"], problem, path)
    report, dtype = _report_from(data["report"]), _DTYPES[data["dtype"]]
    windows = [(Scales(**window["scales"]), window["weights"]) for window in data["windows"]]
    trials: list[Trial]
    if report.horizon is not None:
        start = torch.tensor(windows[0][0].initial, dtype=torch.float64)
        problem = problem.given(report.unknowns or {}, report.horizon, start)
    if data.get("network") == _PATH:
        ordinary = cast(DifferentialInclusion, problem)
        trials = [
            PathTrial(ordinary, Path(**own, dim=problem.dim), scales) for scales, own in windows
        ]
    elif data.get("network") == _SPLINES:
        trials = [
            SplineTrial(problem, SplineNetwork.from_state(own), scales, dtype)
            for scales, own in windows
        ]
    else:
        trials = _in_ansatzes(data, path, problem, own_network, own_ansatz)
    return Pieces(trials), report, data["history"].tolist()


def _in_ansatzes(
    data: dict[str, Any], path: Any, problem: Problem, own_network: Any, own_ansatz: Any
) -> list[Trial]:
    for saved, part, own in (("layers", "network", own_network), ("ansatz", "ansatz", own_ansatz)):
        if data[saved] is None and own is None:
            raise ValueError(
                f"{path} was trained with your own {part}, and holds no code; pass it again, as "
                f"dr.load(path, problem, dr.Recipe({part}=...))"
            )
    name, settings = data["ansatz"] or (None, {})
    ansatz: Any = _ANSATZES[name](**settings) if name else own_ansatz
    dtype = _DTYPES[data["dtype"]]
    trials: list[Trial] = []
    for window in data["windows"]:
        with torch.random.fork_rng([]):
            network = (
                TanhNetwork(data["layers"])
                if data["layers"]
                else new_network(own_network, problem.inputs, problem.dim, torch.Generator())
            )
        try:
            network.to(dtype).load_state_dict(window["weights"])
        except RuntimeError as error:
            raise ValueError(f"{path} was saved with another network: {error}") from None
        trials.append(
            AnsatzTrial(
                problem, ansatz, network, Scales(**window["scales"]), data["rescale"], dtype
            )
        )
    return trials


def _report_from(saved: dict[str, Any]) -> Report:
    """Format 1 has no status, so it is read off the verdict that was given then."""
    found = (status for words, status in _FORMER_REASONS.items() if words in saved["reason"])
    return replace(Report(**saved), status=Status(saved.get("status") or next(found)))
