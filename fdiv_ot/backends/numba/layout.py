"""One problem as the kernels want it: its padded arrays, its working space, and the way to launch a pass."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ...costs import BLOCK_PAIRS, Points, Quadratic
from ...problem import Iterate, Problem
from . import actions, boxes, threads
from .arrays import aligned, padded, panels, plain, whole, zeros
from .atomics import BOARD
from .compiler import kernel
from .lanes import WIDTH
from .slopes import Slopes, System, Trip
from .walk import Pairs, Scratch, walk

# Slopes are stored for up to STORED_LANES columns of groups (450 MB) plus ROOM_PER_GROUP a group; untouched
# room costs no memory. Past that, Hessian products compute them again.
STORED_LANES = 12_500_000
ROOM_PER_GROUP = 384
# Down to this tolerance they are float32. Below, derivatives are wanted to more digits than that has.
SINGLE_TOL = 1e-6
# High-dimensional points keep their cost matrix during a solve, up to this many pairs (256 MB).
HELD_PAIRS = 2**25
# A part of an item has sums of its own over all columns, so it must have this many rows to pay.
ROWS_PER_PART = 200


class Layout:
    def __init__(self, problem: Problem) -> None:
        cost, cores = problem.cost, torch.get_num_threads()
        self.problem = problem
        self.items, self.n, self.m = cost.shape
        self.groups, self.width = whole(self.n) // WIDTH, whole(self.m)
        self.a, self.b, self.mass = padded(problem.a), padded(problem.b), plain(problem.masses[1])[:, 0]
        self.everyone = np.ones(self.items, np.bool_)
        self.parts = 1 if self.items >= 2 * cores else max(1, min(cores, self.n // ROWS_PER_PART))
        self.single = problem.tol >= SINGLE_TOL
        # 0 where costs come from a matrix. One kernel serves lines, planes and space.
        self.dimension = max(3, cost.tensors[0].shape[2]) if cost.low_dimensional else 0
        self.y = zeros(self.items, self.dimension, self.width)
        if self.dimension:
            y = cost.tensors[1].numpy().swapaxes(1, 2)
            self.y[:, : y.shape[1], : self.m] = y

    def kernel(self, function: Callable[..., None], **choices: Any) -> Any:
        metric = getattr(self.problem.cost, "metric", Quadratic)
        return kernel(
            function,
            phi=self.problem.divergence,
            metric=metric,
            QUADRATIC=metric is Quadratic,
            DIMENSION=self.dimension,
            BOXED=self.dimension > 0 and self.problem.floor > -math.inf,
            SINGLE=self.single,
            **choices,
        )

    def run(self, compiled: Any, passes: float, *arguments: Any) -> None:
        """Run a kernel that does about the work of so many `passes` over all pairs."""
        work = passes * self.items * self.groups * self.width * (4 if self.problem.floor == -math.inf else 1)
        threads.run(compiled, self.items * self.parts, work, *arguments)

    def visit(
        self, action: Callable[..., None], iterate: Iterate, job: Any, active: np.ndarray, groups: range | None = None
    ) -> None:
        """Run `action` on some groups of rows, or all, of the active items."""
        g, z = np.where(self.b > 0, padded(iterate.g), -math.inf), padded(iterate.z, repeat=True)
        for pairs in self.pairs(g, z, plain(iterate.epsilon[:, 0]), groups):
            self.run(self.kernel(walk, action=action), 1, pairs, self.scratch(), active, job)

    def pairs(self, g: np.ndarray, z: np.ndarray, epsilon: np.ndarray, groups: range | None = None) -> Iterator[Pairs]:
        """One for all the groups, unless their costs must be computed block by block."""
        problem, groups = self.problem, groups or range(self.groups)
        limits = problem.floor, problem.least_density, 1 / problem.rho[0], problem.accuracy
        step = max(1, BLOCK_PAIRS // (self.items * self.width * WIDTH)) if self.held is None else len(groups)
        for start in range(groups.start, groups.stop, step):
            stop = min(start + step, groups.stop)
            if self.held is None:
                x = panels(problem.cost.block(slice(start * WIDTH, stop * WIDTH)), self.width)
            else:
                x = self.held if self.dimension else np.ascontiguousarray(self.held[:, start:stop])
            yield Pairs(x, self.y, self.a, self.b, g, z, epsilon, self.mass, *limits, start, stop, self.parts)

    @cached_property
    def held(self) -> np.ndarray | None:
        """`walk.Pairs.x` for all rows, if it may be kept."""
        cost = self.problem.cost
        if self.dimension:
            return panels(cost.tensors[0], self.dimension)
        too_large = isinstance(cost, Points) and math.prod(cost.shape) > HELD_PAIRS
        return None if too_large else panels(cost.block(slice(None)), self.width)

    @cached_property
    def slopes(self) -> Slopes:
        room = min(self.width, ROOM_PER_GROUP + STORED_LANES // (self.items * self.groups))
        return Slopes(
            np.zeros((self.items, self.groups, 2), np.int64),
            np.empty((self.items, self.groups * room), np.uint32),
            aligned(self.items, self.groups * room * WIDTH, dtype=np.float32 if self.single else np.float64),
            np.zeros(self.items, np.bool_),
            room,
        )

    def release(self) -> None:
        """Drop what takes memory by the pair."""
        for name in ("held", "slopes"):
            self.__dict__.pop(name, None)

    def scratch(self) -> Scratch:
        cores, depth = torch.get_num_threads(), boxes.depth_for(self.groups)
        return Scratch(
            aligned(cores, 2, self.width * WIDTH),
            np.empty((cores, self.width + 4 * WIDTH), np.uint32),
            np.empty((cores, depth, self.width // WIDTH), np.uint32),
            np.empty((cores, depth + self.dimension + WIDTH, 2)),  # with a gap between threads
        )

    def system(self) -> System:
        columns, rows = aligned(7, *self.b.shape), zeros(3, *self.a.shape)
        trip = Trip(columns[6], rows[0], rows[1], rows[2], aligned(self.items, self.parts, self.width))
        return System(self.slopes, trip, self.b, columns[:6], self.boards())

    def flows(self) -> actions.Flows:
        quads = self.dimension // 4 + 1
        return actions.Flows(aligned(self.items, 4 * quads, self.a.shape[1]), self.sums(quads, self.width, 4))

    def boards(self) -> np.ndarray:
        return np.zeros((self.items, BOARD), np.int64)

    def sums(self, *shape: int) -> np.ndarray:
        """Zeros for every part of every item."""
        return zeros(self.items, self.parts, *shape)
