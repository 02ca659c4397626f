"""A phase field: u_t - 0.001 u_xx = 5 (u - u³), in which thin fronts form between -1 and 1.

There is no closed form. Fine splitting gives u(1, 0) = 0.2753, a value that the equation's
instability makes hard to get right.
"""

import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-3

problem = dr.ParabolicInclusion(
    lambda t, x, u: 5 * (u - u**3),
    u0=lambda x: x**2 * (torch.pi * x).cos(),
    domain=dr.Box(-1, 1),
    horizon=1.0,
    diffusivity=1e-3,
    boundary=-1.0,
)
solution = dr.solve(problem)

error = abs(solution(1.0, [0.0]).item() - 0.2753)
print(f"{solution.report}\nu(1, 0) is off by {error:.1e}")
solution.plot("phase_field.png")
