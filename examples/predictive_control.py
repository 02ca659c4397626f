"""Learns what an expert cares about, by differentiating through predictive control.

The expert steers a chain of three masses with bounded forces, and looks 15 steps ahead. We see only
its first move from each of 128 states, and recover the weights of its cost.
"""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-3
MASSES, STAGES = 3, 15

torch.manual_seed(0)
eye = torch.eye(MASSES, dtype=torch.float64)
springs = torch.ones_like(eye).triu(-1).tril(1) - 3 * eye
rates = torch.block_diag(eye, eye, 0 * eye).roll(MASSES, 1)  # of positions, speeds and forces
rates[MASSES : 2 * MASSES, :MASSES] = springs
A, B = torch.matrix_exp(0.3 * rates)[: 2 * MASSES].split([2 * MASSES, MASSES], 1)

# A stage's variables are its forces and the state after them, and x' - A x - B u = 0.
stages = torch.eye(STAGES, dtype=torch.float64)
own, earlier = torch.cat([-B, torch.eye(2 * MASSES)], 1), torch.cat([0 * B, -A], 1)
dynamics = (stages.kron(own) + torch.ones_like(stages[1:, 0]).diag(-1).kron(earlier)).to_sparse()
limit = torch.tensor([0.8] * MASSES + [torch.inf] * 2 * MASSES).repeat(STAGES)
places = torch.arange(len(limit))


def first_move(state: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    start = torch.nn.functional.pad(state @ A.T, (0, 2 * MASSES * (STAGES - 1)))
    diagonal = torch.cat([eye.diagonal(), weights]).repeat(STAGES)
    Q = dr.Sparse(places, places, diagonal, (len(places), len(places)))
    allowed = dr.Affine(dynamics, start) & dr.Box(-limit, limit)
    return dr.minimize(allowed, torch.zeros_like(diagonal), Q).point[:, :MASSES]


states = 0.5 * torch.randn(128, 2 * MASSES, dtype=torch.float64)
true_weights = torch.tensor([8.0, 1.0, 3.0, 0.5, 2.0, 0.2], dtype=torch.float64)
moves = first_move(states, true_weights)

logarithms = torch.zeros_like(true_weights, requires_grad=True)
optimizer = torch.optim.LBFGS([logarithms], max_iter=80, line_search_fn="strong_wolfe")
history = []


def misfit() -> torch.Tensor:
    optimizer.zero_grad()
    loss = (first_move(states, logarithms.exp()) - moves).square().sum()
    loss.backward()
    history.append(logarithms.detach().exp())
    return loss


optimizer.step(misfit)
error = (logarithms.exp() / true_weights - 1).abs().max().item()
print(f"the weights are right to {error:.0e}, after {len(history)} batches of programmes")

axes = plt.figure().add_subplot(xlabel="batches", ylabel="the cost's weights", yscale="log")
axes.plot(torch.stack(history))
axes.hlines(true_weights, 0, len(history), colors="k", linestyles=":")
plt.savefig("predictive_control.png")
