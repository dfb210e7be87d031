"""Build the `Job` between two clouds in an arena, and run its descent."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.control import SolverState
from ....core.records import FusedRules
from ....core.tuning import LOW_DIMENSION
from ..newton.allocation import new_job, new_secant, new_transform, slope_capacity
from ..newton.descent import store_record
from ..newton.job import COLUMN_FIELDS, DESCENT_TASK, IS_FIRST, PASS_LIMIT_UNIT, WITH_GRADIENTS, G
from ..passes.actions import ROW_FIELDS, Z
from ..passes.allocation import Sizes, new_scratch, part_count
from ..passes.lists import SparseCosts
from ..passes.traversal import PassInputs
from ..runtime.arena import address_of, allocate, allocate_zeros, placed
from ..runtime.atomics import atomic_store
from ..runtime.lanes import WIDTH
from ..runtime.pool import JOB, call_task, run_task
from ..tuning import MAX_FUSED_PASSES, SHORTLIST_CAPACITY
from .clouds import shared

FIRST_STATE = tuple(SolverState(0.0))
EPSILON, STEP_TYPE, STEPS = map(SolverState._fields.index, ("epsilon", "step_type", "steps"))
# These attributes of a `Problem` differ between the finest level and the coarse ones.
LIMITS = "min_exponent", "min_density", "transform_tol", "dropped_mass"


class Worker(NamedTuple):
    """What one thread solves its items with."""

    arena: np.ndarray
    slot: np.ndarray  # (1, SLOT_SIZE): where it posts tasks
    counters: np.ndarray
    tasks: np.ndarray  # as in `Job`
    rules: FusedRules
    items: int  # in the whole batch
    cores: int
    threads: int  # how many may work on one of its jobs, itself included


@shared
def job_between(worker: Any, x: np.ndarray, y: np.ndarray, limits: np.ndarray, stores_slopes: bool) -> Any:
    """Return a reference to a new job with the rows x and the columns y. `limits` are a level's `LIMITS`."""
    arena, sizes, flipped_sizes = worker.arena, _sizes(worker, x, y), _sizes(worker, y, x)
    rows = allocate(arena, (ROW_FIELDS, 1, sizes.groups * WIDTH), np.float64)
    columns = allocate_zeros(arena, (COLUMN_FIELDS, 1, sizes.width), np.float64)
    all_groups = sizes.groups * min(worker.items, worker.cores)
    capacity = stores_slopes * slope_capacity(all_groups, sizes.width, worker.rules.is_sparse > 0)
    slopes = allocate(arena, (1, sizes.groups * capacity * WIDTH), np.float32)
    epsilon, scratch = allocate_zeros(arena, (1,), np.float64), new_scratch(arena, sizes)
    shortlists = sizes.groups * SHORTLIST_CAPACITY * (limits[0] > -math.inf and sizes.dimension > 0)
    inputs = _inputs(arena, sizes, x, y, rows[Z], epsilon, limits, shortlists)
    flipped = _inputs(arena, flipped_sizes, y, x, columns[G], epsilon, limits, 0 * shortlists)
    transform = new_transform(arena, sizes, rows, slopes, worker.rules.phi_at_zero)
    passes = inputs, scratch, transform, new_secant(arena, inputs, scratch, rows, flipped, flipped_sizes, 1)
    return placed(arena, new_job(arena, sizes, passes, columns, (worker.slot, worker.tasks), 0.0, limits[3]))


def has_features(cloud: np.ndarray) -> bool:
    """Return whether a cloud has so many dimensions that passes read its costs from a matrix."""
    return len(cloud) - 1 > LOW_DIMENSION


def _sizes(worker: Any, x: np.ndarray, y: np.ndarray) -> Sizes:
    parts, dimension = part_count(x.shape[1], worker.items, worker.cores), 0 if has_features(x) else max(3, len(x) - 1)
    return Sizes(1, -(-x.shape[1] // WIDTH), -(-y.shape[1] // WIDTH) * WIDTH, dimension, parts, worker.threads)


@shared
def _inputs(
    arena: np.ndarray,
    sizes: Sizes,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    epsilon: np.ndarray,
    limits: np.ndarray,
    shortlists: int,
) -> PassInputs:
    """Lay two clouds out as `Layout` does. A matrix of costs is left for `features` to fill."""
    d, n, m, height, width = len(x) - 1, x.shape[1], y.shape[1], sizes.groups * WIDTH, sizes.width
    panels = allocate(arena, (1, sizes.groups, (sizes.dimension or width) * WIDTH), np.float64)
    columns, mass = allocate_zeros(arena, (1, sizes.dimension, width), np.float64), allocate(arena, (1,), np.float64)
    a, b = allocate_zeros(arena, (1, height), np.float64), allocate_zeros(arena, (1, width), np.float64)
    for k in range(sizes.dimension):
        for i in range(height):
            panels[0, i // WIDTH, k * WIDTH + i % WIDTH] = x[k, min(i, n - 1)] if k < d else 0.0
        for j in range(m * (k < d)):
            columns[0, k, j] = y[k, j]
    for i in range(n):
        a[0, i] = x[d, i]
    total = 0.0
    for j in range(m):
        b[0, j], total = y[d, j], total + y[d, j]
    mass[0], nothing = total, (0,)
    return PassInputs(
        x=panels,
        y=columns,
        a=a,
        b=b,
        g=allocate(arena, (1, width), np.float64),
        z=z,
        epsilon=epsilon,
        mass=mass,
        shortlists=allocate(arena, (1, shortlists), np.uint32),
        keeps_shortlists=allocate_zeros(arena, (1,), np.bool_),
        sparse_costs=SparseCosts(
            allocate(arena, nothing, np.int64),
            allocate(arena, nothing, np.uint32),
            allocate(arena, nothing, np.float64),
        ),
        min_exponent=limits[0],
        min_density=limits[1],
        inverse_rho=0.0,
        ceiling=math.inf,
        transform_tol=limits[2],
        root_tol=limits[2],
        first_group=0,
        last_group=sizes.groups,
        parts=sizes.parts,
    )


@shared
def descend(worker: Any, job: Any, g: np.ndarray, criteria: np.ndarray, start: Any, gradients: bool) -> None:
    """Run a job's descent from g, and from the ε, the step type and the count of steps in `start`."""
    for j in range(len(g)):
        job.columns[G, 0, j] = g[j]
    for k in range(len(criteria)):
        job.criteria[0, k] = criteria[k]
    store_record(job.states[0], FIRST_STATE)
    job.states[0, EPSILON], job.states[0, STEP_TYPE], job.states[0, STEPS] = start
    job.inputs.epsilon[0] = 0.0  # so that the descent takes no guess of z
    atomic_store(worker.slot[0], JOB, address_of(job))
    flags = IS_FIRST + WITH_GRADIENTS * gradients + PASS_LIMIT_UNIT * MAX_FUSED_PASSES
    call_task(worker.tasks[DESCENT_TASK], job, 0, worker.counters, 0, flags)


@shared
def share_task(worker: Any, operands: Any, task: int, parts: int) -> None:
    """Run a task that takes a reference to other `operands` than a job, with the help of idle threads."""
    atomic_store(worker.slot[0], JOB, address_of(operands))
    run_task(operands, 0, worker.counters, 0, worker.slot[0], task, parts)
