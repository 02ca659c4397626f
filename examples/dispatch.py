"""Learns the generators' costs from the prices of a power market.

Eight buses stand in a ring with two chords. The operator meets each hour's demand at the least
cost, within the limits of the lines and of four generators. A bus's price is minus the multiplier
of its balance. We see the prices and outputs of 200 hours, and recover every cost curve.
"""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-3

torch.manual_seed(0)
buses = torch.eye(8, dtype=torch.float64)
starts, ends = [*range(8), 0, 2], [*range(1, 8), 0, 4, 6]
incidence, plants = buses[starts] - buses[ends], buses[[0, 2, 5, 7]]

# The variables are the four outputs and the eight angles. The first angle is the reference.
flows = torch.cat([incidence.new_zeros(10, 4), 10 * incidence], 1)
balance = torch.cat([plants.T, 0 * buses], 1) - incidence.T @ flows
upper = torch.tensor([5.0] * 4 + [0.0] + [torch.inf] * 7)
lower = torch.cat([torch.zeros(4), -upper[4:]])
demands = 0.2 + 1.1 * torch.rand(200, 8, dtype=torch.float64)
allowed = dr.Affine(balance, demands) & dr.Preimage(dr.Box(-1.2, 1.2), flows) & dr.Box(lower, upper)


def market(costs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The prices and outputs, given each generator's first marginal cost and its rise."""
    base, rise = torch.nn.functional.pad(costs, (0, 8))
    best = dr.minimize(allowed, base, rise.diag())
    return -best.multipliers[0], best.point[:, :4]


true_costs = torch.tensor([[10.0, 13.0, 16.0, 19.0], [2.0, 4.0, 5.0, 6.0]], dtype=torch.float64)
seen, seen_outputs = market(true_costs)

logarithms = true_costs.mean(1, keepdim=True).log().repeat(1, 4).requires_grad_()
guessed = market(logarithms.exp())[0].detach()
optimizer = torch.optim.LBFGS([logarithms], max_iter=200, line_search_fn="strong_wolfe")


def misfit() -> torch.Tensor:
    optimizer.zero_grad()
    prices, outputs = market(logarithms.exp())
    loss = (prices - seen).square().mean() + 10 * (outputs - seen_outputs).square().mean()
    loss.backward()
    return loss


optimizer.step(misfit)
error = (logarithms.exp() / true_costs - 1).abs().max().item()
congested = (seen.std(1) > 1e-6).sum()
print(f"the costs are right to {error:.0e}; a line was full in {congested} of {len(seen)} hours")

axes = plt.figure().add_subplot(xlabel="the market's price", ylabel="the model's price")
axes.plot(seen.flatten(), guessed.flatten(), ".", color="0.7", label="first guess")
axes.plot(seen.flatten(), market(logarithms.exp())[0].detach().flatten(), ".", label="learned")
axes.legend()
plt.savefig("dispatch.png")
