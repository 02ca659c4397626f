"""Melting ice: w_t - Δw ∈ -1 - N_[0, ∞)(w), where w is the temperature summed over time.

With ξ = max(1.25 t - x + y/2 + 1/2, 0) the exact answer is w = (exp ξ - 1 - ξ) / 1.25, a slanted
front that moves to the right. Only its flux through the sides of the slab is given.
"""

import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-3
corner = torch.tensor([2.25, 1.0], dtype=torch.float64)


def depth(t: torch.Tensor | float, x: torch.Tensor) -> torch.Tensor:
    return (1.25 * t - x[:, :1] + x[:, 1:] / 2 + 0.5).relu()


def exact(t: torch.Tensor | float, x: torch.Tensor) -> torch.Tensor:
    return (depth(t, x).expm1() - depth(t, x)) / 1.25


def flux(t: torch.Tensor, x: torch.Tensor, w: torch.Tensor) -> torch.Tensor:
    outward = (x == corner).double() - (x == 0).double()
    return depth(t, x).expm1() / 1.25 * (outward[:, 1:] / 2 - outward[:, :1])


problem = dr.ParabolicInclusion(
    lambda t, x, w: -1 - dr.NormalCone(dr.Box(0, torch.inf), w),
    u0=lambda x: exact(0, x),
    domain=dr.Box(0, corner),
    horizon=1.0,
    boundary=dr.Flux(flux),
)
solution = dr.solve(problem)

x = corner * torch.rand(10_000, 2, generator=torch.Generator().manual_seed(0))
error = ((solution(1.0, x) - exact(1.0, x)).norm() / exact(1.0, x).norm()).item()
print(f"{solution.report}\nrelative error at the end {error:.1e}")
solution.plot("melting_front.png")
