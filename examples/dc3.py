"""A network that solves a family of quadratic programmes, and is feasible by construction.

This is the DC3 benchmark of Donti, Rolnick and Kolter: for each e, minimise ½ y'diag(q)y + p'y with
E y = e and G y <= h. The network learns from the objective alone, through the projection.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import drpinn_fast as dr

EXPECTED_ERROR = 1e-2

dice = np.random.RandomState(17)
q, p, E = dice.random(100), dice.random(100), dice.normal(size=(50, 100))
e, G = dice.uniform(-1, 1, (10_000, 50)), dice.normal(size=(50, 100))
h = np.abs(G @ np.linalg.pinv(E)).sum(1)
q, p, E, e, G, h = map(torch.from_numpy, (q, p, E, e, G, h))
training, test = e[:8334], e[-833:]


def feasible(e: torch.Tensor) -> dr.ConvexSet:
    return dr.Affine(E, e) & dr.Polyhedron(G, h)


def objective(y: torch.Tensor) -> torch.Tensor:
    return (y * (q * y / 2 + p)).sum(-1).mean()


torch.manual_seed(0)
network = nn.Sequential(
    nn.Linear(50, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 100)
).double()
optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 2500)
for _ in range(2500):
    batch = training[torch.randint(len(training), (200,))]
    optimizer.zero_grad()
    objective(feasible(batch).project(network(batch))).backward()
    optimizer.step()
    schedule.step()

y = feasible(test).project(network(test)).detach()
best = dr.minimize(feasible(test), p, q.diag()).point
optimum = objective(best)
error = abs(objective(y) / optimum - 1).item()
violation = max((y @ E.T - test).abs().max(), (y @ G.T - h).max())
print(f"within {error:.2%} of the mean optimum, {optimum:.6f}; worst violation {violation:.0e}")

axes = plt.figure().add_subplot(xlabel="the optimum", ylabel="the network's objective")
axes.plot([objective(row) for row in best], [objective(row) for row in y], ".")
axes.axline((optimum, optimum), slope=1, color="k", linestyle=":")
plt.savefig("dc3.png")
