"""The splitting solver on the paper's relay, and its refinement table."""

import math
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.norms import Decay, interior_grid
from drpinn_fast.classical.splitting import relay_flow
from drpinn_fast.paper.heat_relay import bump, relay
from drpinn_fast.paper.relay_published import REFINEMENT
from drpinn_fast.paper.tables import Pair

NODES, DT = 49, 5e-4  # the paper's baseline


def flow(
    strength: float, nodes: int = NODES, dt: float = DT, every: int = 1
) -> tuple[Decay, Tensor]:
    problem = relay(strength)
    grid, cell = interior_grid(problem.region, nodes)
    u0 = bump(grid.flatten(0, 1)).view(nodes, nodes)
    frames = relay_flow(u0, strength, dt, round(problem.horizon / dt), every=every)
    return Decay.of(dt * every * torch.arange(len(frames)).double(), frames, cell), frames


def extinction(decay: Decay) -> float:
    return decay.persistent_entry(math.ulp(0.0)) or math.inf


def refinement_rows(finest: int) -> list[dict[str, Any]]:
    rows = []
    for strength, published in REFINEMENT.items():
        base, base_frames = flow(strength)
        late = base_frames[round(0.9 * extinction(base) / DT)]
        for (nodes, dt), (time, time_change, norm_change, profile_change) in published.items():
            if nodes > finest:
                continue
            (decay, frames), ratio = flow(strength, nodes, dt), round(DT / dt)
            profile = _on_base_grid(frames[round(0.9 * extinction(decay) / dt)]) - late
            shift = round(extinction(decay) - extinction(base), 6)
            rows.append(
                {
                    "λ": strength,
                    "nodes": nodes,
                    "Δt": dt,
                    "t*": Pair(time, extinction(decay)),
                    "change of t*": Pair(time_change, shift),
                    "of the norm": Pair(
                        norm_change, (decay.l2[::ratio] - base.l2).abs().max().item()
                    ),
                    "of the profile": Pair(profile_change, profile.abs().max().item()),
                }
            )
    return rows


def _on_base_grid(field: Tensor) -> Tensor:
    whole = torch.nn.functional.pad(field, (1, 1, 1, 1))[None, None]
    coarse = torch.nn.functional.interpolate(whole, NODES + 2, mode="bilinear", align_corners=True)
    return coarse[0, 0, 1:-1, 1:-1]
