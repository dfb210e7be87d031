"""The `Job` of one problem: allocated once, given its tasks as they are needed, and run."""

import numpy as np

from ...core.control import SECANT, SolverState
from ...core.links import LINKS
from ...core.residuals import Residuals
from ...core.stopping import StopCriteria
from . import actions, links
from .arrays import LARGE, Spare, aligned, zeros
from .building import TASKS, addresses, loop
from .crew import BOARD
from .elimination import empty_factor
from .job import BEGIN, LINKING, RECOMPUTING, RESUME, Care, G, Job, Side
from .lanes import WIDTH
from .layout import Layout

# Slopes are stored for up to STORED_LANES columns of groups (450 MB) plus ROOM_PER_GROUP a group; untouched
# room costs no memory. Past that, Hessian products compute them again.
STORED_LANES = 12_500_000
ROOM_PER_GROUP = 384
# With exact zeros, finding a pair again costs far more than its product, so groups get this many times the room.
SPARSE_ROOM = 4
PASSES_AT_FIRST = 30
SHORTLISTED = 1024  # columns for each group, on average
STEP_TYPE, RUNNING = (SolverState._fields.index(name) for name in ("step_type", "running"))
NO_POINTS, NO_PAIRS = np.empty((0, 0)), np.empty((0, 0, 0))
NO_LINKS = links.Links(NO_POINTS, NO_POINTS, NO_PAIRS.astype(np.uint32), NO_PAIRS, NO_PAIRS, NO_PAIRS)
NO_FACTOR = empty_factor(0, 0, 0)
SPARE = Spare()


class Workspace:
    def __init__(self, layout: Layout, stores: bool) -> None:
        """Only if it `stores` slopes can Hessian products be quick."""
        self.layout, self.job, self._used = layout, _job(layout, stores), False
        self.kernel = loop(layout.variant, self.job)
        self.install(range(RECOMPUTING))

    def fresh_job(self) -> Job:
        """The job, for another descent. An `Iterate` may be a view of the last one's results, so they are copied."""
        if self._used:
            job, rows = self.job, self.job.transform.rows.copy()
            pairs = self.layout.pairs(job.pairs.g, rows[actions.Z], job.pairs.epsilon)
            pairs, transform = pairs._replace(shortlists=job.pairs.shortlists), job.transform._replace(rows=rows)
            self.job = job._replace(pairs=pairs, transform=transform, columns=job.columns.copy())
            self.job.tasks[LINKING:] = 0  # its arrays are views too
        self._used = True
        return self.job

    def run(self, errand: int, active: np.ndarray, passes: float, most: int = 2**62, gradients: bool = False) -> None:
        """`passes` is about the work that it will be."""
        self.layout.run(self.kernel, passes, self.job, errand, active, most, gradients)

    def descend(self, gradients: bool) -> None:
        """Follow every item's course to its end. The kernel returns now and then, to let in a Ctrl-C."""
        most = PASSES_AT_FIRST
        self.run(BEGIN, self.layout.everyone, most / 6, most, gradients)
        while (waiting := self.job.states[:, RUNNING] > 0).any():
            if not self.job.transform.slopes.complete[waiting].all():
                self.install(range(RECOMPUTING, LINKING))
            if (self.job.states[waiting, STEP_TYPE] == SECANT).any() and not self.job.tasks[LINKING]:
                self._take_care()
            most *= 2
            self.run(RESUME, waiting, most / 3 * (10 if self.job.tasks[RECOMPUTING] else 1), most, gradients)

    def close(self) -> None:
        slopes = self.job.transform.slopes
        if slopes.values.size >= LARGE and slopes.complete.all():
            SPARE.give(slopes.values, WIDTH * int(np.diff(slopes.spans).sum()))

    def _take_care(self) -> None:
        layout, job, flipped = self.layout, self.job, self.layout.transposed()
        f, g = job.transform.rows[actions.F], job.columns[G]
        supply, demand = aligned(*f.shape), aligned(*g.shape)
        rows = Side(job.pairs._replace(z=f), job.scratch, layout.links(supply, demand))
        columns = Side(
            flipped.pairs(aligned(*f.shape), g, job.pairs.epsilon), flipped.scratch(), flipped.links(demand, supply)
        )
        nodes = f.shape[1] + g.shape[1]
        self.job = job._replace(
            care=Care(rows, columns, aligned(*f.shape), empty_factor(layout.cores, nodes, LINKS * nodes))
        )
        self.install(range(LINKING, len(TASKS)))

    def install(self, places: range) -> None:
        self.job.tasks[places.start : places.stop] = addresses(self.layout.variant, places)


def _job(layout: Layout, stores: bool) -> Job:
    problem, items, groups = layout.problem, layout.items, layout.groups
    rows, trip = aligned(9, *layout.a.shape), zeros(3, *layout.a.shape)
    own_room = ROOM_PER_GROUP * (SPARSE_ROOM if problem.divergence.tail == "zero" else 1)
    room = stores * min(layout.width, own_room + STORED_LANES // (items * groups))
    slopes = actions.Slopes(
        np.zeros((items, groups, 2), np.int64),
        np.empty((items, groups * room), np.uint32),
        SPARE.take(items, groups * room * WIDTH, dtype=np.float32 if layout.single else np.float64),
        np.zeros(items, np.bool_),
        room,
    )
    sums = layout.sums(4)
    pairs = layout.pairs(aligned(*layout.b.shape), rows[actions.Z], np.zeros(items))
    pairs = pairs._replace(shortlists=np.empty((items, groups * SHORTLISTED * layout.boxed), np.uint32))
    scratch = layout.scratch()
    nobody = Side(pairs, scratch, NO_LINKS)
    back = layout.sums(1)._replace(marks=sums.marks)  # a product touches the columns that the transform did
    return Job(
        pairs=pairs,
        scratch=scratch,
        transform=actions.Transform(rows, sums, problem.phi_at_zero, slopes, layout.flows(), ~layout.everyone),
        trip=actions.Trip(aligned(*layout.b.shape), trip[0], trip[1], trip[2], back),
        care=Care(nobody, nobody, NO_POINTS, NO_FACTOR),
        columns=zeros(10, *layout.b.shape),
        vectors=aligned(6, *layout.b.shape),
        criteria=np.zeros((items, len(StopCriteria._fields))),
        states=np.zeros((items, len(SolverState._fields))),
        residuals=np.zeros((items, len(Residuals._fields))),
        tallies=zeros(items, 16 * WIDTH),
        work=np.zeros((items, 2), np.int64),
        solved=np.zeros(items, np.bool_),
        boards=np.zeros((items, BOARD), np.int64),
        tasks=np.zeros(len(TASKS), np.int64),
        inverse_rho=problem.columns.penalty.inverse_rho,
        dropped_mass=problem.dropped_mass,
    )
