"""A sweeping process: a hoop of radius 1 moves along the x-axis and drags a point inside it.

-x' ∈ N_C(t)(x). The point rests at (0, 0.8) until the hoop touches it at t = 0.6, and then follows
a tractrix: with s = t - 0.6 + atanh(0.6), it is at (t - tanh s, 1 / cosh s).
"""

import math

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-4


def rhs(t: torch.Tensor, x: torch.Tensor) -> dr.ConvexSet:
    return -dr.NormalCone(dr.Ball(1.0, center=torch.cat([t, 0 * t], 1)), x)


problem = dr.DifferentialInclusion(rhs, x0=[0.0, 0.8], horizon=3.0)
solution = dr.solve(problem)

t = torch.linspace(0, 3, 601, dtype=torch.float64)
dragged = t.clamp(min=0.6)
s = dragged - 0.6 + math.atanh(0.6)
exact = torch.stack([dragged - s.tanh(), 1 / s.cosh()], 1)
error = (solution(t) - exact).abs().max().item()
print(f"{solution.report}\nlargest error {error:.1e}")

axes = plt.figure().add_subplot(aspect="equal")
for center in (0.6, 1.8, 3.0):
    axes.add_patch(plt.Circle((center, 0), 1, fill=False, color="lightgray"))
axes.plot(*solution(t).T, label="DR-PINN")
axes.plot(*exact.T, "k:", label="exact")
axes.legend()
plt.savefig("sweeping.png")
