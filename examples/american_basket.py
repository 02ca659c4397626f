"""An American put on the product of five assets: u_t - L u ∈ -r u - N_[payoff, ∞)(u).

Here t is the time to maturity, x holds the assets' logarithms, and L generates their motion. The
product is itself an asset, so a tree gives the price, 0.107376. The solver does not know that.
"""

import torch

import drpinn_fast as dr

EXPECTED_ERROR = 2e-3
rate, volatility, spot = 0.05, 0.2, [0.0] * 5


def payoff(x: torch.Tensor) -> torch.Tensor:
    return (1 - x.sum(1, keepdim=True).exp()).relu()


problem = dr.ParabolicInclusion(
    lambda t, x, u: -rate * u - dr.NormalCone(dr.Box(payoff(x), torch.inf), u),
    u0=payoff,
    domain=dr.WholeSpace(near=spot),
    horizon=1.0,
    operator=dr.Ito(rate - volatility**2 / 2, volatility),
)
solution = dr.solve(problem)

price = solution(1.0, spot).item()
error = abs(price / 0.107376 - 1)
print(f"{solution.report}\nprice {price:.6f}, off by {error:.2%}")
solution.plot("american_basket.png")
