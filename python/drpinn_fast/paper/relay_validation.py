"""The paper's checks on a solution of u_t - Δu ∈ -strength Sign(u, band) on a rectangle."""

import math
from dataclasses import dataclass, field

import scipy.fft
import scipy.integrate
import torch
from torch import Tensor

from drpinn_fast.checks.norms import Decay, frames_of, interior_grid, spatial_problem_of
from drpinn_fast.classical.splitting import relay_flow
from drpinn_fast.paper.branches import BranchCloud, branch_cloud
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.sets import Sign
from drpinn_fast.solve.solution import Solution

EXTINCT = 1e-3  # of the largest initial value: the level that stands in for a band of zero


@dataclass(frozen=True)
class RelayValidation:
    """A time is None if it never comes. The reference is the exact relay, by `relay_flow`."""

    first_entry: float | None  # of the sup-norm into the band
    persistent_entry: float | None
    reference_entry: float | None
    mean_squared_distance: float
    max_squared_distance: float
    violations: int  # of the cloud's 4,000 points, with a squared distance over 1e-4
    relative_error: float  # L² over space and time
    norm_discrepancy: float  # the largest gap in L² norm before extinction, over the peak norm
    tail_to_zero: float  # L² at the horizon
    tail_to_witness: float
    witness_admissible: bool  # whether strength times the torsion function stays in the band
    energy_defect: float  # the largest miss of the energy identity, over the initial energy
    decay: Decay = field(repr=False)
    reference: Decay = field(repr=False)
    cloud: BranchCloud = field(repr=False)


@plain_torch()
def validate_relay(
    solution: Solution,
    strength: float,
    band: float = 0.0,
    *,
    times: int = 121,
    nodes: int = 101,
    substeps: int = 250,
    samples: int = 200_000,
) -> RelayValidation:
    """Compares a solution of `examples.relay` with the exact relay, by `relay_flow`.

    Args:
        solution: of that problem.
        strength: as it was given there.
        band: likewise. Default: 0.0.
        times: how many are compared. Default: 121.
        nodes: of the grid along each axis. Default: 101.
        substeps: of the reference between two times. Default: 250.
        samples: uniform points for the mean and the maximum of the distance. Default: 200000.

    Returns:
        The paper's figures, among them `relative_error` in L² over space and time,
        `mean_squared_distance`, and the `first_entry`, `persistent_entry` and `reference_entry`
        into the band, each None if it never comes.

    Examples:
        >>> import drpinn_fast as dr
        >>> solution = dr.solve(dr.examples.relay(0.6, 0))
        >>> found = dr.validate_relay(solution, 0.6, nodes=41, substeps=20, samples=1000)
        >>> found.relative_error < 0.01
        True
    """
    problem, cloud = spatial_problem_of(solution), branch_cloud(solution, seed=1)
    _check_is_relay(problem, cloud, strength, band)
    grid, cell = interior_grid(problem.region, nodes)
    spacing = ((problem.region.upper - problem.region.lower) / (nodes + 1)).tolist()
    instants = torch.linspace(0, problem.horizon, whole_number(times, "times", 3), dtype=grid.dtype)
    frames, steps = frames_of(solution, instants, grid)[..., 0], substeps * (times - 1)
    start = problem.initial_values(grid.flatten(0, 1).to(cloud.u)).view(nodes, nodes).double()
    scaled = [h / math.sqrt(problem.diffusivity) for h in spacing]
    exact = relay_flow(start, strength, problem.horizon / steps, steps, scaled, substeps)
    decay, reference = Decay.of(instants, frames, cell), Decay.of(instants, exact, cell)
    level = band or EXTINCT * start.abs().max().item()
    eigenvalues = _laplacian_eigenvalues(nodes, scaled)
    witness = strength * _sine_transform(_sine_transform(torch.ones_like(start)) / eigenvalues)
    squared = branch_cloud(solution, samples).squared_distance.double()
    gaps = (decay.l2 - reference.l2).abs()[reference.sup > 0]
    return RelayValidation(
        first_entry=decay.first_entry(level),
        persistent_entry=decay.persistent_entry(level),
        reference_entry=reference.persistent_entry(level),
        mean_squared_distance=squared.mean().item(),
        max_squared_distance=squared.max().item(),
        violations=cloud.violations(),
        relative_error=((frames - exact).norm() / exact.norm()).item(),
        norm_discrepancy=(gaps.max() / reference.l2.max()).item(),
        tail_to_zero=decay.l2[-1].item(),
        tail_to_witness=math.sqrt(cell) * (frames[-1] - witness).norm().item(),
        witness_admissible=witness.max().item() <= band,
        energy_defect=_energy_defect(instants, frames, eigenvalues, strength),
        decay=decay,
        reference=reference,
        cloud=cloud,
    )


def _check_is_relay(
    problem: SpatialProblem, cloud: BranchCloud, strength: float, band: float
) -> None:
    is_rectangle = problem.region.is_box and problem.space_dim == 2
    if not is_rectangle or problem.boundary != 0 or not problem.diffusivity:
        raise ValueError(
            "validate_relay needs the Laplacian on a rectangle with zero boundary values"
        )
    if not cloud.u.any():
        raise ValueError("validate_relay needs a solution that is not zero throughout")
    u, rate = cloud.u[:, None], cloud.rate[:, None]
    given, expected = problem.admissible(cloud.points, u), -strength * Sign(u, band)
    for probe in (rate + 2 * strength, rate - 2 * strength):
        if not torch.allclose(given.project(probe), expected.project(probe)):
            raise ValueError(f"the problem's reaction is not -{strength} * Sign(u, {band})")


def _sine_transform(fields: Tensor) -> Tensor:
    """It is orthogonal, and its own inverse."""
    return torch.from_numpy(scipy.fft.dstn(fields.numpy(), type=1, axes=(-2, -1), norm="ortho"))


def _laplacian_eigenvalues(nodes: int, spacing: list[float]) -> Tensor:
    halves = torch.arange(1, nodes + 1).double() * math.pi / (2 * nodes + 2)
    rows, columns = ((2 / h * halves.sin()).square() for h in spacing)
    return rows[:, None] + columns


def _energy_defect(times: Tensor, frames: Tensor, eigenvalues: Tensor, strength: float) -> float:
    """The miss of ½ d/dt |u|² + |∇u|² = -strength |u|₁, integrated from 0 by Simpson's rule."""
    energy = frames.square().sum((1, 2)) / 2
    loss = (eigenvalues * _sine_transform(frames).square() + strength * frames.abs()).sum((1, 2))
    spent = scipy.integrate.cumulative_simpson(loss.numpy(), x=times.numpy(), initial=0)
    return ((energy + torch.from_numpy(spent) - energy[0]).abs().max() / energy[0]).item()
