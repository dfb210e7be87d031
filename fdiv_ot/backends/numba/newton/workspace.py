"""The Python side of a descent: it allocates a problem's `Job`, installs tasks as they are needed, and runs it."""

import numpy as np

from ....core.control import SECANT, SolverState
from ..passes import actions, links
from ..passes.layout import Layout
from ..runtime.arrays import Recycler, aligned, zeros
from ..runtime.lanes import WIDTH
from ..runtime.pool import SLOT_SIZE
from ..tuning import (
    FIRST_PASS_LIMIT,
    FIRST_RUN_DISCOUNT,
    MIN_RECYCLED_SIZE,
    RECOMPUTED_SLOPES_WORK,
    RESUMED_RUN_DISCOUNT,
    SHORTLIST_CAPACITY,
)
from .allocation import new_job, new_secant, new_transform, slope_capacity
from .building import TASKS, descent_kernel, task_addresses
from .elimination import empty_factor
from .job import BEGIN, COLUMN_FIELDS, LINK_TASK, RECOMPUTED_MATVEC_TASK, RESUME, G, Job, LinkSide, SecantArrays

STEP_TYPE, RUNNING = (SolverState._fields.index(name) for name in ("step_type", "running"))
# Until a secant step is taken, these empty arrays give a `Job` the types that its kernels are compiled for.
EMPTY_2D, EMPTY_3D = np.empty((0, 0)), np.empty((0, 0, 0))
NO_LINKS = links.LinkArrays(
    demand=EMPTY_2D,
    partner_demand=EMPTY_2D,
    partners=EMPTY_3D.astype(np.uint32),
    weights=EMPTY_3D,
    extra_slope=EMPTY_3D,
)
NO_FACTOR = empty_factor(None, 0, 0, 0)
RECYCLER = Recycler()


class Workspace:
    """A problem's `Job`, with the kernel that runs it. Its matvecs are quick only if it `stores_slopes`."""

    def __init__(self, layout: Layout, stores_slopes: bool) -> None:
        self.layout, self.job, self._used = layout, _new_job(layout, stores_slopes), False
        self.kernel = descent_kernel(layout.variant, self.job)
        self.install(range(RECOMPUTED_MATVEC_TASK))

    def fresh_job(self) -> Job:
        """Return the job for another descent. An `Iterate` may be a view of the last results, so they are copied."""
        if self._used:
            job, rows = self.job, self.job.transform.rows.copy()
            inputs = self.layout.inputs(job.inputs.g, rows[actions.Z], job.inputs.epsilon)
            inputs, transform = inputs._replace(shortlists=job.inputs.shortlists), job.transform._replace(rows=rows)
            self.job = job._replace(inputs=inputs, transform=transform, columns=job.columns.copy())
            self.job.tasks[LINK_TASK:] = 0  # `job.secant` has views of the old arrays, so it must be made again
        self._used = True
        return self.job

    def run(self, opcode: int, active: np.ndarray, passes: float, limit: int = 2**60, gradients: bool = False) -> None:
        """Run `descent.run` on the `active` (B,) items. `passes` estimates its work, in passes over all pairs."""
        self.layout.run(self.kernel, passes, self.job, opcode, active, limit, gradients)

    def descend(self, gradients: bool) -> None:
        """Run every item's descent to its end. The kernel pauses to let in a Ctrl-C, and when it lacks a task."""
        limit = FIRST_PASS_LIMIT
        self.run(BEGIN, self.layout.all_items, limit / FIRST_RUN_DISCOUNT, limit, gradients)
        while (running := self.job.states[:, RUNNING] > 0).any():
            if not self.job.transform.slopes.complete[running].all():
                self.install(range(RECOMPUTED_MATVEC_TASK, LINK_TASK))
            if (self.job.states[running, STEP_TYPE] == SECANT).any() and not self.job.tasks[LINK_TASK]:
                self._prepare_secant_steps()
            limit *= 2
            pass_work = RECOMPUTED_SLOPES_WORK if self.job.tasks[RECOMPUTED_MATVEC_TASK] else 1
            self.run(RESUME, running, limit / RESUMED_RUN_DISCOUNT * pass_work, limit, gradients)

    def close(self) -> None:
        """Offer the array of slopes to the next workspace."""
        slopes = self.job.transform.slopes
        if slopes.values.size >= MIN_RECYCLED_SIZE and slopes.complete.all():
            RECYCLER.give(slopes.values, WIDTH * int(np.diff(slopes.spans).sum()))

    def _prepare_secant_steps(self) -> None:
        """Allocate the arrays of secant steps, and install their tasks."""
        layout, job, flipped = self.layout, self.job, self.layout.transposed()
        inputs = flipped.inputs(aligned(*layout.a.shape), job.columns[G], job.inputs.epsilon)
        secant = new_secant(None, job.inputs, job.scratch, job.transform.rows, inputs, flipped.sizes, layout.cores)
        self.job = job._replace(secant=secant)
        self.install(range(LINK_TASK, len(TASKS)))

    def install(self, indices: range) -> None:
        """Compile the tasks with these indices if need be, and put their addresses in the job."""
        self.job.tasks[indices.start : indices.stop] = task_addresses(self.layout.variant, indices)


def _new_job(layout: Layout, stores_slopes: bool) -> Job:
    problem, items, groups = layout.problem, layout.items, layout.groups
    rows = aligned(actions.ROW_FIELDS, *layout.a.shape)
    capacity = stores_slopes * slope_capacity(items * groups, layout.width, problem.divergence.tail == "zero")
    slopes = RECYCLER.take(items, groups * capacity * WIDTH, dtype=np.float32 if layout.single else np.float64)
    transform = new_transform(None, layout.sizes, rows, slopes, problem.phi_at_zero)
    inputs = layout.inputs(aligned(*layout.b.shape), rows[actions.Z], np.zeros(items))
    inputs = inputs._replace(shortlists=np.empty((items, groups * SHORTLIST_CAPACITY * layout.boxed), np.uint32))
    no_side = LinkSide(inputs=inputs, scratch=layout.new_scratch(), links=NO_LINKS)
    passes = inputs, no_side.scratch, transform, SecantArrays(rows=no_side, columns=no_side, factor=NO_FACTOR)
    columns = zeros(COLUMN_FIELDS, *layout.b.shape)
    pool = np.zeros((items, SLOT_SIZE), np.int64), np.zeros(len(TASKS), np.int64)
    return new_job(None, layout.sizes, passes, columns, pool, problem.columns.penalty.inverse_rho, problem.dropped_mass)
