"""An obstacle problem: u_t - u_xx ∈ -1 - N_[0, ∞)(u), a profile that sinks onto the floor u = 0.

With z = max(1/2 - t - x, 0) the exact answer is u = exp(-z) - 1 + z, which touches the floor to the
right of the front x = 1/2 - t. It supplies the values at x = 0.
"""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 5e-4


def exact(t: torch.Tensor | float, x: torch.Tensor) -> torch.Tensor:
    z = (0.5 - t - x).relu()
    return (-z).exp() - 1 + z


problem = dr.ParabolicInclusion(
    lambda t, x, u: -1 - dr.NormalCone(dr.Box(0, torch.inf), u),
    u0=lambda x: exact(0, x),
    domain=dr.Box(0, 1),
    horizon=0.4,
    boundary=lambda t, x: exact(t, 0 * x) * (1 - x),
)
solution = dr.solve(problem)

x, times = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None], (0.0, 0.1, 0.2, 0.3)
error = max((solution(t, x) - exact(t, x)).abs().max().item() for t in times)
print(f"{solution.report}\nlargest error {error:.1e}")

plt.figure()
for t in times:
    plt.plot(x, solution(t, x), label=f"t = {t}")
    plt.plot(x, exact(t, x), "k:")
plt.xlabel("x")
plt.legend(title="dotted: exact")
plt.savefig("obstacle.png")
