"""A network whose outputs lie in a triangle by construction, and the triangle is learned too.

It minimises |Π_C(N(x)) - y|² over the network N and the corners of C. The data are points clipped
to a hidden triangle, so its corners are the exact answer.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import drpinn_fast as dr

EXPECTED_ERROR = 1e-2

torch.manual_seed(0)
hidden = torch.tensor([[1.5, 0.0], [-1.0, 1.0], [-0.5, -1.2]])
x = 2 * torch.randn(1024, 2)
y = dr.Polytope(hidden).project(x)

corners = nn.Parameter(torch.tensor([[0.5, 0.0], [-0.3, 0.4], [-0.3, -0.4]]))
model = nn.Sequential(
    nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 2), dr.Projection(dr.Polytope(corners))
)
optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
for _ in range(1000):
    optimizer.zero_grad()
    nn.functional.mse_loss(model(x), y).backward()
    optimizer.step()

error = torch.cdist(hidden, corners).amin(1).max().item()
inside = dr.Polytope(corners).contains(model(100 * torch.randn(10_000, 2))).all().item()
print(f"the corners are within {error:.1e}; far from the data, all outputs are inside: {inside}")

axes = plt.figure().add_subplot(aspect="equal")
axes.plot(*x.T, ".", color="lightgray", label="inputs")
axes.plot(*model(x).detach().T, ".", label="outputs")
axes.plot(*hidden.T, "kx", markersize=12, label="hidden corners")
axes.set(xlim=(-3, 3), ylim=(-2.2, 2.2))
axes.legend()
plt.savefig("hard_constraint.png")
