"""A cart with |x''| <= 1 and a speed limit of 0.8 goes from -1 to rest at 0 as soon as it can.

It speeds up, cruises and brakes, which takes 1 / 0.8 + 0.8 = 2.05.
"""

import torch

import drpinn_fast as dr

EXPECTED_ERROR = 2e-4

problem = dr.DifferentialInclusion(
    lambda t, x: dr.Product(x[:, 1:], dr.Box(-1, 1)),  # x holds the position and the velocity
    x0=[-1.0, 0.0],
    horizon=dr.Unknown(3.0, lower=0.1, upper=10.0),
    target=[0.0, 0.0],
    cost=dr.Cost(final=lambda t, x: t),
    within=dr.Box(-torch.inf, [torch.inf, 0.8]),
)
solution = dr.solve(problem)

error = abs(solution.horizon / 2.05 - 1)
print(f"{solution.report}\noff by {error:.0e}; control {solution.control([0.4, 1.0, 1.6]).T}")
solution.plot("soonest_stop.png")
