"""A mass on a spring with dry friction: q'' + q ∈ -Sign(q'), released from q = 4.5.

It swings about q = 1 until t = π, swings back about q = -1 until t = 2π, and sticks at q = 0.5.
"""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-4


def rhs(t: torch.Tensor, x: torch.Tensor) -> dr.ConvexSet:
    q, v = x[:, :1], x[:, 1:]
    return torch.cat([v, -q], 1) - [[0.0], [1.0]] @ dr.Sign(v)


problem = dr.DifferentialInclusion(rhs, x0=[4.5, 0.0], horizon=9.0)
solution = dr.solve(problem)

t = torch.linspace(0, 9, 901, dtype=torch.float64)
exact = torch.where(t < torch.pi, 1 + 3.5 * t.cos(), -1 + 1.5 * t.clamp(max=2 * torch.pi).cos())
error = (solution(t)[:, 0] - exact).abs().max().item()
print(f"{solution.report}\nlargest error {error:.1e}")

plt.figure()
plt.plot(t, solution(t), label=["position", "velocity"])
plt.plot(t, exact, "k:", label="exact position")
plt.xlabel("t")
plt.legend()
plt.savefig("stick_slip.png")
