"""A tanh network on stacked channels: the value, the space derivatives, then the heat operator.

For h = tanh(a), s = 1 - h² and L = ∂t - Δ, the rules are ∂h = s ∂a and Lh = s (La + 2h |∇a|²).
"""

import collections
import weakref
from collections.abc import Iterator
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
        return torch.empty(size, dtype=torch.uint8)


class ChannelPass:
    """One pass of channels (C, N, inputs) on the CPU, in their dtype. Hidden widths are equal.

    `parameters` are each layer's weight and bias in turn. `output` is differentiable in them, once.
    """

    def __init__(self, channels: Tensor, parameters: list[Tensor]) -> None:
        self._count, depth = len(channels), len(parameters) // 2 - 1
        values = [parameter.detach().to(channels.dtype) for parameter in parameters]
        self._weights, biases = values[::2], values[1::2]
        shape = torch.Size([2 * depth + 2, self._count * channels.shape[1], len(biases[0])])
        memory = _workspace(shape.numel() * channels.element_size())
        weakref.finalize(self, _spare.append, memory)
        slabs = memory[: shape.numel() * channels.element_size()].view(channels.dtype).view(shape)
        *layers, first, second = slabs.unbind()
        self._inners, self._scratch = layers[:depth], (first, second)
        self._inputs = [channels.detach().flatten(0, 1), *layers[depth:]]
        points, threads = channels.shape[1], backend.threads()
        for index, inner in enumerate(self._inners):
            outer = self._inputs[index + 1]
            torch.mm(self._inputs[index], self._weights[index].T, out=inner)
            torch.add(inner[:points], biases[index], out=outer[:points]).tanh_()
            backend.cpu.tanh_forward(self._count, threads, inner, outer)
        self._result = self._inputs[-1] @ self._weights[-1].T
        self._result[:points] += biases[-1]
        self._parameters = parameters

    def output(self) -> Tensor:
        return _Attached.apply(self, *self._parameters)

    def layers_backwards(self, upstream: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's input and the gradient at its product. Use a pair before taking the next."""
        slope, threads = upstream.to(self._result.dtype).flatten(0, 1), backend.threads()
        for index in reversed(range(len(self._weights))):
            outer = self._inputs[index]
            yield outer.view(self._count, -1, outer.shape[1]), slope.unflatten(0, (self._count, -1))
            if index:
                slope = torch.mm(slope, self._weights[index], out=self._scratch[index % 2])
                backend.cpu.tanh_backward(
                    self._count, threads, self._inners[index - 1], outer, slope
                )


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, made: ChannelPass, *parameters: Tensor) -> Tensor:
        ctx.made, result = made, made._result
        return result.view(made._count, -1, result.shape[1]).to(parameters[0].dtype, copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for channels, slope in ctx.made.layers_backwards(upstream):
            gradients += [slope[0].sum(0), slope.flatten(0, 1).T @ channels.flatten(0, 1)]
        return (None, *reversed(gradients))
