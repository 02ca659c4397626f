"""A tanh network on stacked channels: the value, the space derivatives, then the heat operator.

For h = tanh(a), s = 1 - h² and L = ∂t - Δ, the rules are ∂h = s ∂a and Lh = s (La + 2h |∇a|²).
"""

import collections
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from drpinn_fast.ops import backend

# The page faults of fresh memory would take a third of a training step, so passes hand theirs on.
_spare: collections.deque[Tensor] = collections.deque(maxlen=2)


def _workspace(size: int) -> Tensor:
    try:
        memory = _spare.pop()
        if len(memory) >= size:
            return memory
    except IndexError:
        pass
    with torch.inference_mode(False):
        return torch.empty(size, dtype=torch.uint8, device="cpu")


class ChannelPass:
    """One pass of channels (C, N, inputs) on the CPU, in their dtype. Hidden widths are equal.

    `parameters` are each layer's weight and bias in turn.
    """

    def __init__(self, channels: Tensor, parameters: Sequence[Tensor]) -> None:
        self._count, self._points, _ = channels.shape
        self._parameters, self._dtype = parameters, parameters[0].dtype
        shape = torch.Size([len(parameters), self._count * self._points, len(parameters[1])])
        size = shape.numel() * channels.element_size()
        memory = _workspace(size)
        weakref.finalize(self, _spare.append, memory)
        *layers, first, second = memory[:size].view(channels.dtype).view(shape).unbind()
        self._inners, self._scratch = layers[::2], (first, second)
        self._inputs = [channels.flatten(0, 1), *layers[1::2]]

    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the gradient and the rate; differentiable in the parameters, once."""
        return _Attached.apply(self, *self._parameters)

    def features(self) -> Tensor:
        """What the last layer is given, (N, C, width + 1), with a feature for its bias."""
        hidden = self._inputs[-1].unflatten(0, (self._count, self._points)).transpose(0, 1)
        features = torch.nn.functional.pad(hidden, (0, 1))
        features[:, 0, -1] = 1
        return features

    def _run(self) -> Tensor:
        values, points, threads = self._parameters, self._points, backend.threads()
        if self._dtype is not self._inputs[0].dtype:
            values = [value.to(self._inputs[0].dtype) for value in values]
        self._weights, biases = values[::2], values[1::2]
        for index, inner in enumerate(self._inners):
            outer = self._inputs[index + 1]
            torch.mm(self._inputs[index], self._weights[index].T, out=inner)
            torch.add(inner[:points], biases[index], out=outer[:points]).tanh_()
            backend.cpu.tanh_forward(self._count, threads, inner, outer)
        result = (self._inputs[-1] @ self._weights[-1].T).unflatten(0, (self._count, points))
        result[0].add_(biases[-1])
        return result.to(self._dtype)

    def layers_backwards(self, upstream: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's input and the gradient at its product, (C N, width), from the outputs'.

        Use a pair before taking the next, and with gradients off.
        """
        value, gradient, rate = upstream
        slope = torch.cat([value, *gradient, rate]).to(self._inputs[0].dtype)
        for index in reversed(range(len(self._weights))):
            yield self._inputs[index], slope
            if index:
                slope = torch.mm(slope, self._weights[index], out=self._scratch[index % 2])
                layer = self._inners[index - 1], self._inputs[index]
                backend.cpu.tanh_backward(self._count, backend.threads(), *layer, slope)


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, made: ChannelPass, *parameters: Tensor) -> tuple[Tensor, ...]:
        ctx.made, result = made, made._run()
        return result[0], result[1:-1], result[-1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for channels, slope in ctx.made.layers_backwards(upstream):
            gradients += [slope[: ctx.made._points].sum(0), slope.T @ channels]
        return (None, *reversed(gradients))
