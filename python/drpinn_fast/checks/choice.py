"""Checks what was chosen or fitted by integrating it anew, which does not show it to be optimal."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.status import Status
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.control import ControlSpec

_TIMES = 8192
_MOST_OPTIMALITY_GAP = 2e-4  # of the cost, that more steps or a finer path might still gain
_SAME_COST = 1e-4  # of the integral of its size
_SHARE = 0.05  # of a direction that the data leave open, from which an unknown is part of it


class Choice(NamedTuple):
    unknowns: dict[str, float]
    horizon: float
    cost: float | None = None
    misfit: float | None = None
    standard_errors: dict[str, float] | None = None
    optimality_gap: float = 0.0  # relative to the cost


def standard_errors(
    information: Tensor | None,
    sizes: Tensor,
    misfit: float,
    count: int,
    names: Sequence[str],
    blur: float = 1e-4,
) -> dict[str, float] | None:
    """They come from the mean of J'J, for independent noise, and are infinite if left open.

    `blur` is the relative error of J.
    """
    if information is None:
        return None
    if not names:
        return {}
    effects = information.diagonal().clamp(min=0).sqrt()
    scales = torch.where(effects * sizes > blur**2 * (effects * sizes).max(), 1 / effects, 0.0)
    strengths, directions = torch.linalg.eigh(information * scales * scales[:, None])
    is_flat = strengths <= blur**2
    variances = (directions[:, ~is_flat].square() / strengths[~is_flat]).sum(1)
    errors = misfit * scales * (variances / max(count - len(names), 1)).sqrt()
    errors[(directions[:, is_flat].norm(dim=1) > _SHARE) | (count < len(names))] = math.inf
    return dict(zip(names, errors.tolist(), strict=True))


def objections(
    pieces: Pieces, choice: Choice, estimate: Estimate | None, limit: float
) -> dict[Status, str]:
    problem, failed = pieces.problem, dict[Status, str]()
    if isinstance(problem, DifferentialInclusion) and estimate and estimate.state:
        spec = problem.control_spec
        failed |= _integrated(spec, pieces, choice, estimate.state, estimate.sizes, limit)
    if not choice.optimality_gap <= _MOST_OPTIMALITY_GAP:
        failed[Status.NOT_OPTIMAL] = "the optimality conditions do not hold yet"
    errors = choice.standard_errors or {}
    if names := [name for name, error in errors.items() if error == math.inf]:
        failed[Status.UNDETERMINED] = f"the data do not determine {' or '.join(names)}"
    return failed


@torch.no_grad()
def _integrated(
    spec: ControlSpec,
    pieces: Pieces,
    choice: Choice,
    state: Callable[[Tensor], Tensor],
    sizes: list[float],
    limit: float,
) -> dict[Status, str]:
    ends = torch.linspace(0, choice.horizon, _TIMES + 1, dtype=torch.float64)
    kinks = ends.new_tensor([*pieces.trials[0].kinks, *pieces.problem.breaks])
    ends = torch.cat([ends, kinks]).unique()[:, None]
    lengths, middles = ends.diff(dim=0), (ends[1:] + ends[:-1]) / 2
    x, failed = state(ends), {}
    motion = (x.amax(0) - x.amin(0)).maximum(1e-3 * x.new_tensor(sizes)) + 1e-9 * max(sizes)
    motion = motion.maximum(x.new_tensor(pieces.trials[0].followed().least_sizes))
    sets = [
        ("the target", spec.end, x[-1:]),
        ("`within`", spec.has_bounds and spec.within(ends, x), x),
    ]
    for name, C, states in sets:
        if C and not (miss := ((states - C.project(states)) / motion).abs().max().item()) <= limit:
            failed[Status.OUT_OF_REACH] = (
                f"integrated anew, it misses {name} by {miss:.1e} of its motion"
            )
    if spec.cost and choice.cost is not None:
        # Gauss's two points in each step, with the velocity by a difference that stays in the step.
        terms = [spec.cost.at_end(ends[-1:], x[-1:])]
        for t in (middles - lengths / 12**0.5, middles + lengths / 12**0.5):
            velocity = (state(t + lengths / 10) - state(t - lengths / 10)) * 5 / lengths
            parts = spec.cost.rate(t, state(t), velocity) * lengths / 2
            terms.append(parts.where(lengths > 1e-9 * choice.horizon, 0.0))
        cost, size = torch.cat(terms).sum().item(), torch.cat(terms).abs().sum().item()
        allowed = _SAME_COST * max(size, _cost_of_error(spec, ends, x)) * limit / 1e-3
        if not abs(cost - choice.cost) <= allowed:
            failed[Status.INACCURATE] = (
                f"integrated anew, its cost is {cost:.8g} and not {choice.cost:.8g}"
            )
    return failed


def _cost_of_error(spec: ControlSpec, t: Tensor, x: Tensor) -> float:
    """A least cost may be zero, so it is also measured by what a small error of the state does."""
    assert spec.cost
    costs = [
        spec.cost.at_end(t[-1:], v[-1:]) + t[-1] * spec.cost.rate(t, v, 0 * v).mean()
        for v in (x, x.lerp(x.mean(0), 0.1))
    ]
    return (costs[0] - costs[1]).abs().item()
