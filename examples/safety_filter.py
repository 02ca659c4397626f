"""A safety filter: the velocity nearest the wanted one that keeps each robot out of three discs.

With x' = u and b = |x - c|² - r², the barrier condition b' >= -4 b is one row for each disc and
robot. It keeps b >= 0 exactly. A robot that starts deep in a disc cannot meet it within the speed
limit, and `on_empty="nearest"` then gives the velocity that comes closest.
"""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-12

centers = torch.tensor([[0.0, 0.0], [1.6, 1.4], [1.8, -1.5]], dtype=torch.float64)
radius, goal = 0.8, torch.tensor([4.0, 0.3])


def barrier(x: torch.Tensor) -> torch.Tensor:
    return (x[:, None] - centers).square().sum(-1) - radius**2


def filtered(x: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    safe = dr.Polyhedron(2 * (centers - x[:, None]), 4 * barrier(x))
    return dr.Intersection(safe, dr.Box(-1, 1), on_empty="nearest").project(wanted)


torch.manual_seed(0)
x = torch.randn(500, 2, dtype=torch.float64) - torch.tensor([2.0, 0.0])
starts_safe, error = (barrier(x) >= 0).all(-1), 0.0
paths = []
for _ in range(600):
    paths.append(x[:60])
    x = x + 0.02 * filtered(x, 2 * (goal - x))
    error = max(error, -barrier(x[starts_safe]).min().item())

arrived = ((x - goal).norm(dim=-1) < 0.05).sum()
print(f"deepest entry by a robot that started safe: {error:.0e}; {arrived} of 500 arrived")
print(f"{(~starts_safe).sum()} started inside a disc; {(barrier(x) < 0).sum()} are still there")

axes = plt.figure().add_subplot(aspect="equal")
for center in centers:
    axes.add_patch(plt.Circle(center, radius, color="lightgray"))
axes.plot(*torch.stack(paths).unbind(-1), color="C0", linewidth=0.5)
axes.plot(*goal, "k*", markersize=12)
plt.savefig("safety_filter.png")
