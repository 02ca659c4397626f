"""Calls the CUDA module as the CPU's are called, with torch's device, stream and allocator."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from drpinn_fast.ops import backend


class Engine:
    def __init__(self, module: Any) -> None:
        self.module = module

    def forward(self, *arguments: Any) -> Any:
        return self._run(self.module.forward, *arguments)

    def backward(self, sizes: Any, place: Any, *arguments: Any) -> None:
        *inputs, x_gradient, gradients = arguments
        if not (gradients and torch.are_deterministic_algorithms_enabled()):
            return self._run(self.module.backward, sizes, place, *arguments)
        # A GPU's threads add into a shared gradient in any order, and the CPU's in a fixed one.
        moved = tree_map_only(Tensor, Tensor.cpu, (x_gradient, gradients))
        inputs = tree_map_only(Tensor, Tensor.cpu, inputs)
        backend.cpu.backward(sizes, (backend.threads(), 0, 0, None), *inputs, *moved)
        tree_map(lambda to, found: to is None or to.copy_(found), (x_gradient, gradients), moved)

    def solve_face(self, *arguments: Any) -> None:
        self._run(self.module.solve_face, *arguments)

    def _run(self, call: Any, sizes: Any, _: Any, x: Tensor, operands: Any, *rest: Any) -> Any:
        # Freeing these while the kernels wait is safe: torch reuses memory in the stream's order.
        held: list[Tensor] = []
        widened = [_widened(operand) for operand in operands]

        def allocate(count: int) -> Tensor:
            held.append(self.scratch(count, x))
            return held[-1]

        with self.placed(x) as (device, stream):
            return call(sizes, (1, device, stream, allocate), x, widened, *rest)

    @contextlib.contextmanager
    def placed(self, x: Tensor) -> Iterator[tuple[int, int]]:
        with torch.cuda.device(x.device):
            yield x.device.index, torch.cuda.current_stream().cuda_stream

    def scratch(self, count: int, x: Tensor) -> Tensor:
        return torch.empty(count, dtype=torch.uint8, device=x.device)


def _widened(operand: Any) -> Any:
    if isinstance(operand, tuple):
        return operand[0].double(), operand[1]
    return None if operand is None else operand.double()
