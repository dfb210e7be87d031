"""One problem as the kernels want it: its `Job`, and the way to launch them on it."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...geometry.problem import Problem
from . import compiler
from .job import FIELDS, LIST_SIZE, SCALARS_SIZE, SQUARE, TILE, WEIGHT, Job

# Lists have room for LEAST_ROOM members each, or for MEMBERS (1 GB) in all. One that outgrows it holds a whole side.
LEAST_ROOM = 512
MEMBERS = 2**27
# What a device without multiprocessors is taken to have: Triton's interpreter runs programs one after another.
INTERPRETED_PROGRAMS = 1
# A run of tiles shares one search of a whole side, if that still leaves work for this share of a crew.
BUSY_SHARE = 0.25


def on_device(numbers: Sequence[float], device: torch.device) -> Tensor:
    """Sent without waiting for the work that the device has queued."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu").to(device, non_blocking=True)


@cache
def programs_on(device: torch.device) -> int:
    """How many run at once. The descent takes all registers of a multiprocessor."""
    return (
        torch.cuda.get_device_properties(device).multi_processor_count
        if device.type == "cuda"
        else INTERPRETED_PROGRAMS
    )


def variant_of(problem: Problem) -> compiler.Variant:
    cost, metric, phi = problem.cost, problem.cost.kernel_metric, problem.divergence
    if metric is None:
        return compiler.Variant(phi, None, 0, False)
    axes = (4 if cost.tensors[0].shape[2] <= 4 else 8) if cost.has_box_bounds else 0
    by_products = metric.is_quadratic or (metric.sums_squares and not cost.low_dimensional)
    return compiler.Variant(phi, metric, axes, by_products and not phi.has_pole)  # a pole's slopes outgrow float32


class Workspace:
    def __init__(self, problem: Problem) -> None:
        cost, (items, n, m), self.device = problem.cost, problem.cost.shape, problem.a.device
        self.variant, self.items, self.row_tiles = variant_of(problem), items, -(-n // TILE)
        # One program alone adds in a fixed order.
        alone = torch.are_deterministic_algorithms_enabled()
        self.crew = 1 if alone else min(-(-programs_on(self.device) // items), self.row_tiles)
        lists = 2 * self.row_tiles + -(-m // TILE)
        room = min(max(n, m), max(LEAST_ROOM, MEMBERS // (items * lists)))
        run = min(math.isqrt(self.row_tiles), int(self.row_tiles / (BUSY_SHARE * self.crew)))
        run = 1 << (run.bit_length() - 1)  # only such runs fill small boxes

        nodes = problem.a.new_zeros(FIELDS, items, n + m)
        self.rows, self.columns = (side.unbind() for side in nodes.split((n, m), 2))
        self.rows[WEIGHT].copy_(problem.a)
        self.columns[WEIGHT].copy_(problem.b)
        points = torch.cat(cost.tensors, 1) if cost.kernel_metric else cost.block(slice(None))
        rough = torch.empty(0, dtype=torch.float32, device=self.device)
        if self.variant.rough:
            centred = points - points.mean(1, True)
            rough = centred.float()
            torch.mul(centred.square_().sum(2), 0.5, out=nodes[SQUARE])
        sizes = items, n, m, points.shape[2], self.crew, room, run, *points.stride()
        limits = (
            problem.min_exponent,
            problem.divergence.origin,
            problem.rows.penalty.inverse_rho,
            problem.columns.penalty.inverse_rho,
            problem.transform_tol,
        )
        self.job = Job(
            points=points,
            rough=rough,
            nodes=nodes,
            scalars=nodes.new_empty(items, SCALARS_SIZE),
            lists=nodes.new_zeros(items, lists, LIST_SIZE, dtype=torch.int32),
            members=nodes.new_empty(items, n + m + lists * room, dtype=torch.int32),
            bases=rough.new_empty(items * self.variant.rough, n + m + lists * room),
            outer=nodes.new_empty(items * self.crew, n + m, dtype=torch.int32),
            facts=on_device([*sizes, *limits, problem.phi_at_zero, problem.dropped_mass], self.device),
        )

    def begin(self, numbers: Sequence[Tensor | float]) -> None:
        """A new state, from its first numbers; tensors are (B, 1)."""
        plain = [0.0 if isinstance(number, Tensor) else number for number in numbers]
        sent = on_device(plain + [0.0] * (SCALARS_SIZE - len(plain)), self.device).expand(self.items, -1)
        parts = sent.split([1] * len(plain) + [SCALARS_SIZE - len(plain)], 1)
        given = [number if isinstance(number, Tensor) else part for number, part in zip(numbers, parts, strict=False)]
        self.job = self.job._replace(scalars=torch.cat([*given, parts[-1]], 1))

    def run(self, function: Callable[..., None], *arguments: Any) -> None:
        compiled = compiler.kernel(function, self.variant)
        compiler.launch(compiled, self.items * self.crew, self.device, self.job, *arguments)
