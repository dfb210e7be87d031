"""The Numba backend: each operation as a job for the kernels, and their results as tensors again."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from ...core import progress
from ...core.control import SolverState
from ...core.records import Cotangent, DescentResult, Entries, Iterate, LinearSystem, Links, Sensitivity, VjpResult
from ...core.residuals import Residuals
from ...core.stopping import TRANSFORM_ONLY, StopCriteria
from ...geometry.cost import BLOCK_PAIRS
from ...geometry.problem import Problem
from ..interface import Backend
from . import actions, links
from .arrays import aligned, padded, plain, zeros
from .job import BEGIN, COLUMN_MASS, FIRST, MOVE_COST, MULTIPLY, SOLUTION, SOLVE, G, Job
from .lanes import WIDTH
from .layout import Layout
from .workspace import Workspace


class NumbaBackend(Backend):
    name = "numba"
    skips_far_pairs = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.layout, self._stores = Layout(problem), True
        self._latest: Iterate | None = None  # the last transform, whose slopes the workspace holds

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.layout, self._stores)

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        """No Hessian products follow, so a workspace that this makes has no room for slopes."""
        self._stores = False
        try:
            return self.transform(g, epsilon)
        finally:
            self._stores = True
            self.release()

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        layout, workspace = self.layout, self.workspace
        resting = active is not None and previous is not None and previous is self._latest and layout.at_hand
        wanted = plain(active) if active is not None and resting else layout.everyone
        job = self._load(g, None if previous is None else previous.z)
        sums, complete = 0, layout.everyone
        _fill(job.criteria, TRANSFORM_ONLY)
        for pairs in layout.blocks(job.pairs):
            _fill(job.states, SolverState(epsilon))
            job.pairs.epsilon[:] = epsilon.numpy()[:, 0]
            workspace.job = job._replace(pairs=pairs)
            workspace.run(BEGIN, wanted, 1)
            sums, complete = sums + job.columns[COLUMN_MASS:MOVE_COST], complete & job.transform.slopes.complete
        workspace.job = job
        job.columns[COLUMN_MASS:MOVE_COST] = sums
        job.transform.slopes.complete[:] = complete
        return self._unload()

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        return self.descent(g, state, criteria, sensitivity, gradients) if self.layout.at_hand else None

    def descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult:
        job = self._load(g, None)
        for place, values in enumerate(sensitivity or Sensitivity(), MOVE_COST):
            job.columns[place, :, : self.layout.m] = values
        _fill(job.criteria, criteria)
        _fill(job.states, state)
        job.work[:] = 0
        progress.follow(self.problem.cost.shape, partial(_standing, job.states, job.residuals))
        self.workspace.descend(gradients and self.layout.dimension > 0)
        residuals, state = Residuals(*_fields(job.residuals)), SolverState(*_fields(job.states))
        return DescentResult(self._unload(), residuals, state, from_numpy(job.work.copy()))

    def _load(self, g: Tensor, guess: Tensor | None) -> Job:
        layout, job = self.layout, self.workspace.fresh_job()
        job.columns[G, :, : layout.m] = job.columns[FIRST, :, : layout.m] = g.numpy()
        job.transform.pulling[:] = False
        job.pairs.z[:, : layout.n] = math.inf if guess is None else guess.numpy()
        job.pairs.z[:, layout.n :] = job.pairs.z[:, layout.n - 1, None]
        return job

    def _unload(self) -> Iterate:
        layout, job = self.layout, self.workspace.job
        g, *columns = job.columns[:MOVE_COST, :, : layout.m]
        rows = job.transform.rows[: actions.PEAK_DENSITY, :, : layout.n]
        self._latest = Iterate(*map(from_numpy, (job.pairs.epsilon[:, None].copy(), g, *rows, *columns)))
        return self._latest

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        layout, wanted = self.layout, plain(active)
        if self._has_slopes(iterate, wanted):
            trip = self.workspace.job.trip
            trip.v[:], trip.offset[:], trip.scale[:] = padded(v), padded(offset), padded(scale)
            trip.there[:] = trip.back.totals[:] = 0
            stored = np.diff(self.workspace.job.transform.slopes.spans).mean() / layout.width
            self.workspace.run(MULTIPLY, wanted, min(stored, 0.1))
            back = trip.back.totals
        else:
            trip = actions.Trip(padded(v), padded(offset), padded(scale), zeros(*layout.a.shape), layout.sums(1))
            layout.visit(actions.schur_matvec, iterate, trip, wanted)
            back = layout.added_up(trip.back)[..., 0]
        return from_numpy(trip.there[:, : layout.n].copy()), from_numpy(back[:, : layout.m].copy())

    def fused_cg(
        self, iterate: Iterate, system: LinearSystem, rtol: Tensor, max_iterations: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        layout, wanted = self.layout, plain(active)
        if not self._has_slopes(iterate, wanted):
            return None
        job = self.workspace.job
        job.trip.scale[:], job.trip.offset[:], job.vectors[:] = padded(system.row_scale), 0, 0
        job.vectors[:SOLUTION, :, : layout.m] = [
            v.numpy() for v in (system.diagonal, system.preconditioner, system.right)
        ]
        _fill(job.criteria, TRANSFORM_ONLY._replace(tol=rtol))
        self.workspace.run(SOLVE, wanted, 2, max_iterations)
        return from_numpy(job.vectors[SOLUTION, :, : layout.m].copy()), from_numpy(job.solved | ~wanted)

    def _has_slopes(self, iterate: Iterate, wanted: np.ndarray) -> bool:
        return self._latest is iterate and bool(self.workspace.job.transform.slopes.complete[wanted].all())

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        layout = self.layout
        job = layout.links(padded(demand), padded(partner_demand))
        layout.walk(layout.given(g, f, epsilon), job, layout.everyone, action=links.find, LINKING=True)
        partners, *rest = (array[..., : layout.n] for array in (job.partners, job.weights, job.extra_slope, job.room))
        return Links(from_numpy(partners.astype(np.int64)), *map(from_numpy, rest))

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        layout, counts = self.layout, self._counts(iterate)
        pieces = counts.reshape(layout.items, -1, WIDTH).sum((0, 2)).cumsum() // BLOCK_PAIRS
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(pieces)) + 1).tolist(), layout.groups]):
            rows = slice(start * WIDTH, stop * WIDTH)
            sizes, places = counts[:, rows].ravel(), np.empty_like(counts)
            places[:, rows] = (sizes.cumsum() - sizes).reshape(layout.items, -1)
            job = actions.Collect(places, np.empty(sizes.sum(), np.int64), np.empty(sizes.sum()))
            layout.visit(actions.collect, iterate, job, layout.everyone, range(start, stop))
            item, row = np.indices(places[:, rows].shape, np.int64).reshape(2, -1).repeat(sizes, 1)
            yield Entries(*map(from_numpy, (item, row + rows.start, job.columns, job.exponents)))

    def count(self, iterate: Iterate) -> Tensor:
        counts = (
            self.workspace.job.transform.rows[actions.ENTRIES] if self._latest is iterate else self._counts(iterate)
        )
        return from_numpy(counts.sum(1, np.float64, keepdims=True))

    def _counts(self, iterate: Iterate) -> np.ndarray:
        job = actions.Collect(np.zeros(self.layout.a.shape, np.int64), np.empty(0, np.int64), np.empty(0))
        self.layout.visit(actions.collect, iterate, job, self.layout.everyone)
        return job.places

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        layout, operand, channels = self.layout, padded(v.mT), v.shape[2]
        rows = operand if transpose else aligned(layout.items, channels, layout.a.shape[1])
        job = actions.Apply(transpose, rows, operand, layout.sums(channels * transpose))
        layout.visit(actions.apply, iterate, job, layout.everyone)
        return from_numpy(layout.added_up(job.sums)) if transpose else from_numpy(rows[..., : layout.n]).mT

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        layout, cost, nothing = self.layout, self.problem.cost, np.empty((0, 0, 0))
        terms = plain(cotangent.p_scale[:, 0]), plain(cotangent.t_scale[:, 0]), padded(cotangent.u), padded(cotangent.v)
        job = actions.Pull(*terms, layout.flows(), nothing, nothing, nothing, layout.sums(0))
        if gradients and cost.is_stored:
            job = job._replace(to_x=np.zeros(cost.shape))
        elif gradients and not layout.dimension:
            x, y = map(padded, cost.tensors)
            job = job._replace(x=x, y=y, to_x=zeros(*x.shape), to_y=layout.sums(y.shape[2] * (gradients > 1)))
        layout.visit(actions.vjp, iterate, job, layout.everyone)
        pulled = self._gathered(job.flows.rows, layout.added_up(job.flows.columns))
        if not len(job.to_x):
            return pulled
        sides = [job.to_x, layout.added_up(job.to_y)] if job.to_y.channels else [job.to_x]
        gradient = (side[..., : like.shape[2]] for side, like in zip(sides, cost.tensors, strict=False))
        return pulled._replace(gradients=tuple(map(from_numpy, gradient)))

    def _gathered(self, rows: np.ndarray, columns: np.ndarray) -> VjpResult:
        """From the row sums of `Flows`, and its column sums as (B, m, channels)."""
        axes, rows = slice(1, 1 + self.problem.cost.tensors[0].shape[2]), rows[..., : self.layout.n].swapaxes(1, 2)
        gradients = from_numpy(rows[..., axes].copy()), from_numpy(-columns[..., axes])
        return VjpResult(from_numpy(rows[..., 0]), from_numpy(columns[..., 0]), gradients)

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        if self._latest is not iterate or not self.workspace.job.transform.pulling.all():
            return super().cost_gradients(iterate, count)
        flows = self.workspace.job.transform.flows
        return self._gathered(flows.rows, self.layout.totals(flows.columns)).gradients

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def build_kernels(self, iterate: Iterate) -> None:
        self.workspace.install(range(len(self.workspace.job.tasks)))

    def release(self) -> None:
        super().release()
        self._latest = None
        if workspace := self.__dict__.pop("workspace", None):
            workspace.close()
        self.layout.release()


def _fill(array: np.ndarray, values: tuple[Any, ...]) -> None:
    """From numbers and (B, 1) tensors, into (B, fields)."""
    array[:] = [0.0 if isinstance(value, Tensor) else value for value in values]
    for k, value in enumerate(values):
        if isinstance(value, Tensor):
            array[:, k : k + 1] = value.numpy()


def _standing(states: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, ...]:
    state = SolverState(*states.T)
    return state.steps, state.epsilon, Residuals(*residuals.T).error


def _fields(array: np.ndarray) -> tuple[Tensor, ...]:
    return from_numpy(array.T[..., None].copy()).unbind()
