"""One problem as the kernels want it: its padded arrays, and the way to launch a pass."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.links import LINKS
from ...core.records import Iterate
from ...core.tuning import SECANT_LINKS
from ...divergences import Divergence
from ...geometry.cost import BLOCK_PAIRS
from ...geometry.metrics import Quadratic
from ...geometry.problem import Problem
from . import actions, boxes, threads
from .arrays import aligned, fill_panels, padded, panels, plain, whole, zeros
from .compiler import kernel
from .lanes import WIDTH
from .links import Links
from .lists import NO_LISTS, Listed
from .sums import BLOCK, Sums, add_up_all
from .walk import Pairs, Scratch, walk

# Down to this tolerance slopes are stored in float32. Below, derivatives are wanted to more digits than that has.
SINGLE_TOL = 1e-6
# High-dimensional points keep their cost matrix during a solve, up to this many pairs (256 MB).
HELD_PAIRS = 2**25
# Rows differ in their work, so each core gets a few parts of an item. A part must have this many rows to pay.
PARTS_PER_CORE = 2
ROWS_PER_PART = 250


class Variant(NamedTuple):
    """What a pass is compiled for."""

    phi: Divergence
    metric: Any  # a subclass of `Metric`, which mypy would not take as hashable
    dimension: int
    boxed: bool
    single: bool

    def kernel(self, function: Callable[..., None], **choices: Any) -> Any:
        """Links are sought among near pairs, even where the plan has all."""
        boxed = self.boxed or (self.dimension > 0 and "LINKING" in choices)
        shape = {"QUADRATIC": self.metric.is_quadratic, "DIMENSION": self.dimension, "BOXED": boxed}
        return kernel(function, phi=self.phi, metric=self.metric, SINGLE=self.single, **shape, **choices)


class Layout:
    def __init__(self, problem: Problem) -> None:
        cost, cores = problem.cost, threads.cores()
        self.problem, self.cores = problem, cores
        self.items, self.n, self.m = cost.shape
        self.groups, self.width = whole(self.n) // WIDTH, whole(self.m)
        self.a, self.b, self.mass = padded(problem.a), padded(problem.b), plain(problem.columns.mass)[:, 0]
        self.block_groups = max(1, BLOCK_PAIRS // (self.items * self.width * WIDTH))  # whose costs are made at once
        self.everyone = np.ones(self.items, np.bool_)
        shared = cores > 1 and self.items < 2 * cores
        self.parts = max(1, min(PARTS_PER_CORE * cores, self.n // ROWS_PER_PART)) if shared else 1
        self.single = problem.tol >= SINGLE_TOL
        # 0 where costs come from a matrix. One kernel serves lines, planes and space.
        self.dimension = max(3, cost.tensors[0].shape[2]) if cost.has_box_bounds else 0
        self.boxed = self.dimension > 0 and problem.min_exponent > -math.inf
        self.variant = Variant(
            problem.divergence, cost.kernel_metric or Quadratic, self.dimension, self.boxed, self.single
        )
        self.listed: Listed | None = None
        self.lists = NO_LISTS
        self.listed_for: tuple[Tensor, ...] = ()  # the g and ε whose whole plan they hold
        self.y = zeros(self.items, self.dimension, self.width)
        if self.dimension:
            y = cost.tensors[1].numpy().swapaxes(1, 2)
            self.y[:, : y.shape[1], : self.m] = y

    def take(self, listed: Listed | None) -> None:
        """From now on, passes visit only these pairs, or all."""
        self.listed = listed
        self.lists = listed.by_rows(self.items, self.a.shape[1], self.width) if listed else NO_LISTS

    def transposed(self) -> "Layout":
        flipped = Layout(self.problem.transposed())
        flipped.take(self.listed and self.listed.transposed())
        return flipped

    @property
    def at_hand(self) -> bool:
        """Whether one kernel can pass over all rows."""
        return self.listed is not None or self.held is not None

    def run(self, compiled: Any, passes: float, *arguments: Any) -> None:
        """Run a kernel that does about the work of so many `passes` over all pairs."""
        work = passes * self.items * self.groups * self.width * (4 if self.problem.min_exponent == -math.inf else 1)
        work = passes * len(self.lists.costs) if self.listed else work
        threads.run(compiled, min(self.items * self.parts, self.cores), work, *arguments)

    def visit(
        self, action: Callable[..., None], iterate: Iterate, job: Any, active: np.ndarray, groups: range | None = None
    ) -> None:
        """Run `action` on some groups of rows, or all, of the active items."""
        if self.listed and not all(map(torch.equal, self.listed_for, (iterate.g, iterate.epsilon))):
            self.take(None)
        self.walk(self.given(iterate.g, iterate.z, iterate.epsilon), job, active, groups, action=action)

    def walk(self, pairs: Pairs, job: Any, active: np.ndarray, groups: range | None = None, **choices: Any) -> None:
        for block in self.blocks(pairs, groups):
            self.run(self.variant.kernel(walk, **choices), 1, block, self.scratch(), active, job)

    def given(self, g: Tensor, z: Tensor, epsilon: Tensor) -> Pairs:
        return self.pairs(np.where(self.b > 0, padded(g), -math.inf), padded(z, repeat=True), plain(epsilon[:, 0]))

    def pairs(self, g: np.ndarray, z: np.ndarray, epsilon: np.ndarray) -> Pairs:
        """For all groups. If their costs are not `held`, it is good only for `blocks`."""
        problem, x = self.problem, np.empty((0, 0, 0)) if self.listed or self.held is None else self.held
        lists = np.empty((self.items, 0), np.uint32), ~self.everyone, self.lists
        limits = problem.min_exponent, problem.min_density, problem.rows.penalty.inverse_rho, problem.transform_tol
        return Pairs(x, self.y, self.a, self.b, g, z, epsilon, self.mass, *lists, *limits, 0, self.groups, self.parts)

    def blocks(self, pairs: Pairs, groups: range | None = None) -> Iterator[Pairs]:
        """One for all the groups, unless their costs must be computed block by block."""
        groups = groups or range(self.groups)
        if self.listed:
            yield pairs._replace(first_group=groups.start, last_group=groups.stop)
            return
        step = self.block_groups if self.held is None else len(groups)
        for start in range(groups.start, groups.stop, step):
            stop = min(start + step, groups.stop)
            if self.held is None:
                x = panels(self.problem.cost.block(slice(start * WIDTH, stop * WIDTH)), self.width)
            else:
                x = self.held if self.dimension else np.ascontiguousarray(self.held[:, start:stop])
            yield pairs._replace(x=x, first_group=start, last_group=stop)

    @cached_property
    def held(self) -> np.ndarray | None:
        """`walk.Pairs.x` for all rows, if it may be kept."""
        cost = self.problem.cost
        if self.dimension:
            return panels(cost.tensors[0], self.dimension)
        too_large = not cost.is_stored and math.prod(cost.shape) > HELD_PAIRS
        if too_large:
            return None
        held = aligned(self.items, self.groups, self.width * WIDTH)
        for first in range(0, self.groups, self.block_groups):
            fill_panels(cost.block(slice(first * WIDTH, (first + self.block_groups) * WIDTH)), held, first)
        return held

    def release(self) -> None:
        """Drop what takes memory by the pair."""
        self.__dict__.pop("held", None)

    def scratch(self) -> Scratch:
        cores, depth = self.cores, boxes.depth_for(self.groups)
        return Scratch(
            aligned(cores, 3, (self.width + self.dimension) * WIDTH),
            np.empty((cores, 2, self.width + 4 * WIDTH), np.uint32),
            np.empty((cores, depth, self.width // WIDTH), np.uint32),
            np.empty((cores, depth + 8, WIDTH)),  # with a gap between threads
        )

    def flows(self) -> actions.Flows:
        channels = 4 * (self.dimension // 4 + 1)
        return actions.Flows(aligned(self.items, channels, self.a.shape[1]), self.sums(channels))

    def links(self, demand: np.ndarray, partner_demand: np.ndarray) -> Links:
        items, n = self.a.shape
        partners = aligned(items, LINKS, n, dtype=np.uint32)
        return Links(
            demand,
            partner_demand,
            partners,
            aligned(items, LINKS, n),
            aligned(items, SECANT_LINKS, n),
            aligned(items, SECANT_LINKS, n),
        )

    def sums(self, channels: int) -> Sums:
        blocks = -(-self.width // BLOCK)
        marks, size = np.zeros((self.items, self.parts, blocks), np.uint8), blocks * BLOCK * channels
        return Sums(marks, aligned(self.items, self.parts, size), aligned(self.items, size), channels)

    def added_up(self, sums: Sums) -> np.ndarray:
        threads.run(kernel(add_up_all), self.items * self.parts, sums.totals.size, sums)
        return self.totals(sums)

    def totals(self, sums: Sums) -> np.ndarray:
        """As (B, m, channels)."""
        return sums.totals.reshape(self.items, -1, sums.channels)[:, : self.m]
