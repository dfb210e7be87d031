"""A problem's tensors as the kernels of one precision take them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...costs import Points
from ...problem import Problem
from . import compiler
from .precision import SINGLE_ACCURACY
from .tiles import TILE, Pairs


def tiles_of(count: int) -> int:
    return -(-count // TILE)


def on_device(numbers: list[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Sent without waiting for the work that the device has queued."""
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


class Layout:
    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        cost, single = problem.cost, dtype == torch.float32
        self.problem, self.dtype, self.device = problem, dtype, problem.a.device
        self.a, self.b = self.cast(problem.a), self.cast(problem.b)
        if isinstance(cost, Points):
            # Centred, far clouds lose no digits to float32. In float64, centring is what would round.
            centre = problem.b[:, None] @ cost.y / problem.masses[1][..., None] if single else 0.0
            self.x, self.y = self.cast((cost.x - centre).mT), self.cast((cost.y - centre).mT)
        else:
            self.x = self.y = cost.values
        accuracy = max(problem.accuracy, SINGLE_ACCURACY) if single else problem.accuracy
        constants = [problem.floor, problem.divergence.origin, 1 / problem.rho[0], accuracy, problem.empty_price]
        self.constants = on_device(constants, torch.float64, self.device)
        self.sizes = on_device([*cost.shape, self.x.shape[1], *self.x.stride()], torch.int64, self.device)

    def cast(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.dtype).contiguous()

    def pairs(self, g: Tensor, epsilon: Tensor, rows: Tensor, live: Tensor) -> Pairs:
        g, rows = self.cast(g.where(self.b > 0, -math.inf)), self.cast(rows)
        return Pairs(self.x, self.y, self.a, self.b, g, rows, epsilon.contiguous(), live, self.sizes, self.constants)

    def run(self, function: Callable[..., None], *arguments: Any, by_column: bool = False) -> None:
        """Launch a kernel with one program for each tile of rows, or of columns, of each item."""
        cost = self.problem.cost
        metric: type | None = cost.metric if isinstance(cost, Points) else None
        compiled = compiler.kernel(function, self.problem.divergence, metric, by_column)
        programs = cost.shape[0] * tiles_of(cost.shape[2 if by_column else 1])
        compiler.launch(compiled, programs, self.device, *arguments)
