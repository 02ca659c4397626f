"""The multilayer perceptron, whose derivatives are carried forward in Taylor mode.

One pass gives u, ∇u and u_t - L u. Any other network is differentiated by nested autograd.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from drpinn_fast.ops.activation import ChannelPass
from drpinn_fast.problems.calling import gradient_of, whole_number
from drpinn_fast.problems.operators import Coefficients


class Jet(NamedTuple):
    """A function of points (t, x), with what the rate of a product needs."""

    value: Tensor  # (N, d)
    gradient: Tensor  # (k, N, d): the derivatives along the columns of the operator's spread
    rate: Tensor  # (N, d): the time derivative, less the operator


Recording = tuple[ChannelPass, Jet]  # a pass through a TanhNetwork, and its outputs


@dataclass(frozen=True)
class MLP:
    """A tanh network; `solve` sizes its ends to the problem.

    Args:
        width: of each hidden layer. Default: 16.
        depth: the number of hidden layers. Default: 2.
        init: a function such as `torch.nn.init.xavier_normal_`, and the biases are then zero. The
            default suits inputs in [-1, 1], and starts from the zero function.
        mixed_precision: whether the layers run in float32 while gradients are taken, which is
            faster. Default: False.

    Examples:
        >>> import drpinn_fast as dr
        >>> recipe = dr.Recipe(network=dr.MLP(64, 3))
    """

    width: int = 16
    depth: int = 2
    init: Callable[..., Any] | None = None
    mixed_precision: bool = False

    def __post_init__(self) -> None:
        whole_number(self.width, "width", 1)
        whole_number(self.depth, "depth", 1)

    def build(self, inputs: int, outputs: int, generator: torch.Generator) -> "TanhNetwork":
        network = TanhNetwork([inputs, *[self.width] * self.depth, outputs], self.mixed_precision)
        with torch.no_grad():
            for index, (weight, bias) in enumerate(network.layers()):
                if self.init is not None:
                    self.init(weight, generator=generator)
                elif index == 0 and inputs == 1:  # steps of several widths, along the whole span
                    weight.uniform_(2, 4, generator=generator)
                    centres = torch.linspace(-1.3, 1.3, len(bias), dtype=bias.dtype)
                    bias.copy_(weight[:, 0] * centres)
                elif index < self.depth:
                    spread = (1.5 if index == 0 else 1.0) / math.sqrt(weight.shape[1])
                    weight.normal_(0, spread, generator=generator)
                    bias.uniform_(-1, 1, generator=generator).mul_(1.0 if index == 0 else 0.2)
        return network


class TanhNetwork(nn.Module):
    def __init__(self, sizes: list[int], mixed_precision: bool = False) -> None:
        super().__init__()
        self.sizes, self.mixed_precision = sizes, mixed_precision
        for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            for name, shape in (("weight", (outputs, inputs)), ("bias", (outputs,))):
                zeros = torch.zeros(shape, dtype=torch.float64)
                self.register_parameter(f"{name}{index}", nn.Parameter(zeros))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        count = len(self.sizes) - 1
        return [(getattr(self, f"weight{i}"), getattr(self, f"bias{i}")) for i in range(count)]

    def forward(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers()
        for layer in hidden:
            x = nn.functional.linear(x, *layer).tanh()
        return nn.functional.linear(x, *last)

    def channel_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return torch.float32 if self.mixed_precision and torch.is_grad_enabled() else dtype

    def jet(self, channels: Tensor, recordings: list[Recording] | None = None) -> Jet:
        """Carries the derivatives forward as stacked channels, one matrix product a layer.

        `channels`, (k + 2, N, inputs), holds the inputs, then their gradient and their rate.
        """
        parameters = [p for p in self._parameters.values() if p is not None]
        made = ChannelPass(channels.to(self.channel_dtype(channels.dtype)), parameters)
        jet = Jet(*made.outputs())
        if recordings is not None:
            recordings.append((made, jet))
        return jet


def new_network(network: Any, inputs: int, outputs: int, generator: torch.Generator) -> nn.Module:
    """Builds a recipe's `network`: an MLP, a module, or a function of (inputs, outputs)."""
    if isinstance(network, MLP):
        return network.build(inputs, outputs, generator)
    if isinstance(network, nn.Module):
        return copy.deepcopy(network)
    built = network(inputs, outputs)
    if not isinstance(built, nn.Module):
        raise TypeError(
            f"network(inputs, outputs) must return a module, got {type(built).__name__}"
        )
    return built


def recorded_jacobian(residual: Tensor, recordings: list[Recording]) -> Tensor:
    """The Jacobian of `residual`, (N, k), in a TanhNetwork's parameters, a column of it at a time.

    Points do not interact, so one backward pass gives every point's derivatives in each layer.
    """
    ((made, jet),), blocks, count = recordings, [], len(residual)
    for column in residual.unbind(-1):
        upstream = torch.autograd.grad(column.sum(), jet, retain_graph=True, materialize_grads=True)
        parts = []
        with torch.no_grad():
            for layer in made.layers_backwards(upstream):
                channels, slope = (part.unflatten(0, (-1, count)) for part in layer)
                by_weight = slope.permute(1, 2, 0) @ channels.transpose(0, 1)
                parts += [slope[0].clone(), by_weight.flatten(1)]
        blocks.append(torch.cat(parts[::-1], 1))
    return torch.cat(blocks).to(residual.dtype)


def recorded_slopes(residual: Tensor, recordings: list[Recording]) -> tuple[Tensor, Tensor]:
    """The slopes of `residual` in the channels, (N, k, C, d), and the last features, (N, C, m)."""
    ((made, jet),) = recordings
    features = made.features().double()
    slopes = features.new_empty(*residual.shape, features.shape[1], jet.value.shape[1])
    for index, seed in enumerate(torch.eye(residual.shape[1], dtype=residual.dtype)):
        value, gradient, rate = torch.autograd.grad(
            residual, jet, seed.expand_as(residual), retain_graph=True, materialize_grads=True
        )
        slopes[:, index] = torch.stack([value, *gradient, rate], 1)
    return slopes, features


def jet_by_autograd(
    function: Callable[[Tensor], Tensor], points: Tensor, local: Coefficients
) -> Jet:
    """The jet of any function, by nested autograd. It keeps a graph if gradients are enabled."""
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = function(points)
        gradients, rates = [], []
        for index, column in enumerate(value.unbind(-1)):
            spread, drift = (part[:, index % part.shape[1]] for part in local[:2])
            first = gradient_of(column, points, create_graph=keep or points.shape[1] > 1)
            along = (first[:, None, 1:] @ spread)[:, 0]
            rate = first[:, 0] - (first[:, 1:] * drift).sum(1)
            for slope, direction in zip(along.unbind(1), spread.unbind(2), strict=True):
                rate = rate - (gradient_of(slope, points, keep)[:, 1:] * direction).sum(1)
            gradients.append(along.T)
            rates.append(rate)
    jet = Jet(value, torch.stack(gradients, -1), torch.stack(rates, -1))
    return jet if keep else Jet(*(part.detach() for part in jet))
