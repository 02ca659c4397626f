"""The friction of a block on a spring, q'' ∈ -q - grip Sign(q'), from noisy positions.

With a grip of 0.2 it swings from 0.9 to -0.5 and to 0.1, where it sticks. The guess is three times
too large, and the block would then stop after one swing.
"""

import torch

import drpinn_fast as dr

EXPECTED_ERROR = 2e-2

torch.manual_seed(0)
t = 8 * torch.rand(60, 1, dtype=torch.float64)
swings = torch.where(
    t < torch.pi, 0.2 + 0.7 * t.cos(), -0.2 + 0.3 * t.clamp(max=2 * torch.pi).cos()
)
measured = swings + 0.005 * torch.randn(60, 1)

problem = dr.DifferentialInclusion(
    lambda t, x, grip: dr.Product(x[:, 1:], -x[:, :1] - grip * dr.Sign(x[:, 1:])),
    x0=[0.9, 0.0],
    horizon=8.0,
    unknowns={"grip": dr.Unknown(0.6, lower=0.0, upper=5.0)},
    observations=dr.Observations(t, measured, of=lambda t, x: x[:, :1]),
)
solution = dr.solve(problem)

error = abs(solution.unknowns["grip"] / 0.2 - 1)
print(f"{solution.report}\nthe grip is off by {error:.1%}")
solution.plot("fit_friction.png")
