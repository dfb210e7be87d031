"""The Python side of a fused solve: it provides the arenas and the tasks, and runs the kernel."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numba import typeof, types

from ....core.records import FusedResult, FusedRules
from ....core.set_up import spread_over_epsilon
from ....core.stopping import TRANSFORM_ONLY, StopCriteria
from ....core.tuning import MAX_FUSED_POINTS, REFERENCE_TOL
from ....geometry.problem import Problem
from ..compiler import address, built_with, kernel
from ..newton.allocation import slope_capacity
from ..newton.building import TASKS
from ..newton.job import LINK_TASK, RECOMPUTED_MATVEC_TASK
from ..newton.workspace import Workspace
from ..passes.allocation import part_count
from ..passes.layout import Layout
from ..runtime import arena, threads
from ..runtime.arrays import padded_size
from ..runtime.lanes import WIDTH, broadcast, lane_max
from ..runtime.pool import SLOT_SIZE, task_signature
from ..tuning import DENSE_PLAN_WORK, EXACT_COST_DISCOUNT, FIRST_PASS_LIMIT, FIRST_RUN_DISCOUNT, MAX_KEPT_ARENA
from . import features
from .items import DECLINED, NEEDS_LINKS, SOLVED, run
from .jobs import LIMITS

# An arena needs at most so many bytes for each point, and so many more for each of its coordinates and for each thread
# and part of its jobs.
POINT_BYTES, COORDINATE_BYTES, SHARED_POINT_BYTES = 3072, 24, 512
# The arrays of a job take as much as this many points, whatever its size.
FIXED_POINTS = 64
TILE_BYTES = 4 * (WIDTH + 1)  # of `StoredSlopes`
VALUES = len(FusedResult._fields) - 2
NO_GRADIENT = np.empty((0, 0, 0))

_spare_arenas: deque[tuple[int, np.ndarray]] = deque()


class FusedSolver:
    """The fused solve for all problems with the divergence, metric, dimension and tolerance of a sample problem.

    Its `criteria` are those of a problem whose spread is 1.
    """

    def __init__(self, layout: Layout, criteria: StopCriteria, rules: FusedRules) -> None:
        problem = layout.problem
        self.workspace, self.rules = Workspace(layout, stores_slopes=True), rules  # It holds the tasks.
        self.pass_work = 1 if problem.has_sparse_plan else DENSE_PLAN_WORK
        addresses = [address(kernel(_spread_over_epsilon, phi=problem.divergence), (types.float64,))]
        self.has_features = not layout.dimension
        if self.has_features:
            signature = task_signature(typeof(features.sample_pairs()), typeof(threads.new_counters()))
            costs = kernel(features.costs_part, metric=layout.variant.metric, SINGLE=False)
            addresses += [address(each, signature) for each in (costs, layout.variant.kernel(features.gradient_part))]
        self.settings = (
            np.array(rules, np.float64),
            np.array([[float(value) for value in each] for each in (criteria, TRANSFORM_ONLY)]),
            np.array([_limits(problem, tol) for tol in (problem.tol, max(problem.tol, REFERENCE_TOL))]),
            np.array(addresses),
        )

    def __call__(self, batch: tuple[np.ndarray, ...], wanted: tuple[bool, bool]) -> FusedResult | None:
        """Solve a batch, or return None to decline it. `Backend.fused_solver` describes the arguments."""
        (x, y, *_), items, cores = batch, max(map(len, batch)), threads.cores()
        n, m = x.shape[1], y.shape[1]
        # The costs between features are worth sharing out, however few the rows.
        parts = part_count(MAX_FUSED_POINTS if self.has_features else max(n, m), items, cores)
        count, size = min(cores, items * parts), self._arena_bytes(n, m, x.shape[2], items, cores, parts)
        blocks = [_take_arena(size) for _ in range(count)]
        gradients = [
            np.empty((items, *side.shape[1:])) if w else NO_GRADIENT for side, w in zip((x, y), wanted, strict=True)
        ]
        outcomes, values = np.zeros(items, np.int64), np.empty((VALUES, items))
        work = FIRST_PASS_LIMIT / FIRST_RUN_DISCOUNT * self.pass_work * items * padded_size(n) / WIDTH * padded_size(m)
        work += self.has_features * items * n * m * x.shape[2] / WIDTH / EXACT_COST_DISCOUNT
        try:
            while True:
                arenas, slots = np.zeros((2, count, SLOT_SIZE), np.int64)  # Each thread has its own cache lines.
                for row, (start, block) in zip(arenas, blocks, strict=True):
                    row[arena.FREE], row[arena.END] = start, start + len(block)
                pool = arenas, slots, self.workspace.job.tasks, cores, parts > 1
                threads.run(_kernel(), count, work, batch, (outcomes, values, *gradients), self.settings, pool)
                ends = set(outcomes.tolist())
                if ends == {SOLVED}:
                    return FusedResult(*gradients, *values)
                if DECLINED in ends:
                    return None
                needs_links = NEEDS_LINKS in ends
                self.workspace.install(
                    range(LINK_TASK, len(TASKS)) if needs_links else range(RECOMPUTED_MATVEC_TASK, LINK_TASK)
                )
        finally:
            _spare_arenas.extend(each for each in blocks if len(each[1]) <= MAX_KEPT_ARENA)

    def _arena_bytes(self, n: int, m: int, d: int, items: int, cores: int, parts: int) -> int:
        """Return a bound on what one item takes of an arena, whichever of its sides makes the rows."""
        tiles = max(
            groups * slope_capacity(groups * min(items, cores), width, self.rules.is_sparse > 0) + groups
            for groups, width in ((-(-n // WIDTH), padded_size(m)), (-(-m // WIDTH), padded_size(n)))
        )
        sharers = parts + (cores + 1 if parts > 1 else 1)
        per_point = POINT_BYTES + SHARED_POINT_BYTES * sharers + COORDINATE_BYTES * d
        costs = self.has_features * 2 * 8 * padded_size(n) * padded_size(m)
        return TILE_BYTES * tiles + (n + m + FIXED_POINTS + WIDTH * sharers) * per_point + costs


@cache
def _kernel() -> Any:
    return kernel(run, allocate=arena.allocate, allocate_zeros=arena.allocate_zeros)


@built_with(no_cpython_wrapper=True)
def _spread_over_epsilon(concentration: float) -> float:
    """Evaluate the formula on a vector, since kernels have logarithms for those alone."""
    return lane_max(spread_over_epsilon(broadcast(concentration)))


def _limits(problem: Problem, tol: float) -> list[float]:
    return [getattr(replace(problem, tol=tol), name) for name in LIMITS]


def _take_arena(size: int) -> tuple[int, np.ndarray]:
    """Return a block of at least this size with its address. One that was used before has its pages mapped already."""
    with suppress(IndexError):
        if len((spare := _spare_arenas.pop())[1]) >= size:
            return spare
    block = np.empty(size, np.uint8)
    return block.ctypes.data, block
