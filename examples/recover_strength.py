"""Recovers λ in u_t - Δu ∈ -λ Sign(u) from one late snapshot, by descent through the solver."""

import matplotlib.pyplot as plt
import torch

import drpinn_fast as dr

EXPECTED_ERROR = 1e-4

x = torch.arange(1, 50, dtype=torch.float64) / 50
u0 = torch.outer(4 * x * (1 - x), 4 * x * (1 - x))


def snapshot(strength: torch.Tensor | float) -> torch.Tensor:
    """At t = 0.14, shortly before the field goes extinct."""
    return dr.relay_flow(u0, strength, dt=5e-4, steps=280, every=280)[-1]


observed = snapshot(0.6)
strength = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.SGD([strength], lr=0.02)
guesses = []
for _ in range(60):
    guesses.append(strength.item())
    optimizer.zero_grad()
    ((snapshot(strength) - observed).square().sum() / observed.square().sum()).backward()
    optimizer.step()

error = abs(strength.item() - 0.6)
print(f"λ = {strength.item():.6f}, where the snapshot was made with 0.6")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
figure.colorbar(left.imshow(observed, extent=(0, 1, 0, 1)), label="the snapshot")
right.plot(guesses)
right.axhline(0.6, color="k", linestyle=":")
right.set(xlabel="step", ylabel="λ")
plt.savefig("recover_strength.png")
