"""The contents of a saved solution; docs/files.md describes them."""

import functools
import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.report import Report
from drpinn_fast.checks.status import Status
from drpinn_fast.models.ansatz import Endpoints, HeatLift, InitialValue, Penalty, RoughStart
from drpinn_fast.models.networks import TanhNetwork, new_network
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.trial import AnsatzTrial, Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales
from drpinn_fast.storage import archive
from drpinn_fast.storage.fingerprint import check_fingerprint, fingerprint
from drpinn_fast.storage.migrations import migrated_solution

# Files hold these tags, so they stay as they are whatever the classes come to be called.
_ANSATZES: dict[str, Any] = {
    "InitialValue": InitialValue,
    "Endpoints": Endpoints,
    "HeatLift": HeatLift,
    "Penalty": Penalty,
    "RoughStart": RoughStart,
}
_TAGS = {kind: tag for tag, kind in _ANSATZES.items()}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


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
        "network": first.tag,
        "windows": [
            {"scales": asdict(trial.scales), "weights": dict(trial.network.state_dict())}
            for trial in pieces.trials
        ],
        "report": asdict(report) | {"status": report.status.value},
        "history": torch.tensor(history, dtype=torch.float64),
    }
    return archive.encode("solution", data)


def load_solution(
    path: str | os.PathLike[str],
    problem: Problem,
    kinds: Iterable[type[Trial]],
    own_network: Any,
    own_ansatz: Any,
) -> tuple[Pieces, Report, list[float]]:
    data = migrated_solution(archive.read(path, "solution"))
    check_fingerprint(data["problem"], problem, path)
    report = Report(**data["report"] | {"status": Status(data["report"]["status"])})
    windows = [(window["weights"], Scales(**window["scales"])) for window in data["windows"]]
    if report.horizon is not None:
        start = torch.tensor(windows[0][1].initial, dtype=torch.float64)
        problem = problem.given(report.unknowns or {}, report.horizon, start)
    tagged = {kind.tag: kind.restored for kind in kinds}
    tagged[None] = functools.partial(_in_ansatz, data, path, own_network, own_ansatz)
    if data["network"] not in tagged:
        raise ValueError(f"{path} holds a {data['network']}, which only a newer release reads")
    trials = [tagged[data["network"]](problem, *own, _DTYPES[data["dtype"]]) for own in windows]
    return Pieces(trials), report, data["history"].tolist()


def _in_ansatz(
    data: dict[str, Any],
    path: Any,
    own_network: Any,
    own_ansatz: Any,
    problem: Problem,
    weights: dict[str, Tensor],
    scales: Scales,
    dtype: torch.dtype,
) -> Trial:
    for saved, part, own in (("layers", "network", own_network), ("ansatz", "ansatz", own_ansatz)):
        if data[saved] is None and own is None:
            raise ValueError(
                f"{path} was trained with your own {part}, and holds no code; pass it again, as "
                f"dr.load(path, problem, dr.Recipe({part}=...))"
            )
    name, settings = data["ansatz"] or (None, {})
    ansatz: Any = _ANSATZES[name](**settings) if name else own_ansatz
    network: torch.nn.Module
    if data["layers"]:
        network = TanhNetwork(data["layers"])
    else:
        with torch.random.fork_rng([]):
            network = new_network(own_network, problem.inputs, problem.dim, torch.Generator())
    try:
        network.to(dtype).load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"{path} was saved with another network: {error}") from None
    return AnsatzTrial(problem, ansatz, network, scales, data["rescale"], dtype)
