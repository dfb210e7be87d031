"""The Numba backend: each operation copies its tensors into the kernels' arrays, runs them, and returns tensors."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from ...core import progress
from ...core.control import SolverState
from ...core.records import (
    Cotangent,
    DescentResult,
    Entries,
    FusedRules,
    FusedSolve,
    Iterate,
    LinearSystem,
    Links,
    Sensitivity,
    VjpResult,
)
from ...core.residuals import Residuals
from ...core.stopping import TRANSFORM_ONLY, StopCriteria
from ...geometry.cost import BLOCK_PAIRS
from ...geometry.problem import Problem
from ..interface import Backend
from ..torch.sparse import SparseBackend
from .fused.launch import FusedSolver
from .newton.job import BEGIN, COLUMN_MASS, G_AT_START, MATVEC, MOVE_COST, SLACK, SOLUTION, SOLVE_SYSTEM, G, Job
from .newton.workspace import Workspace
from .passes import actions, links
from .passes.allocation import new_gradient_terms, new_links
from .passes.layout import Layout
from .runtime.arrays import aligned, contiguous, padded, zeros
from .runtime.lanes import WIDTH
from .tuning import CG_PASSES, DENSE_GRADIENT_SHARE, MAX_MATVEC_PASSES, MAX_STORED_COSTS


class NumbaBackend(Backend):
    """The operations as CPU kernels. Those of a descent run in a `Workspace`, and the others as single passes."""

    name = "numba"
    skips_far_pairs = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.layout, self._stores_slopes = Layout(problem), True
        self._latest: Iterate | None = None  # the last transform, whose slopes the workspace holds
        self._counted: tuple[Iterate, np.ndarray] | None = None  # A plan is often counted just before it is listed.

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.layout, self._stores_slopes)

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        """Make a transform without allocating space for slopes, since no matvec follows."""
        self._stores_slopes = False
        try:
            return self.transform(g, epsilon)
        finally:
            self._stores_slopes = True
            self.release()

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        return self.run_transform(g, epsilon, previous, active)

    def run_transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        """Compute the c-transform on the pairs that the layout now has, as a descent of no steps on each block."""
        layout, workspace = self.layout, self.workspace
        can_skip = active is not None and previous is not None and previous is self._latest and layout.has_all_costs
        wanted = contiguous(active) if active is not None and can_skip else layout.all_items
        job = self._load(g, None if previous is None else previous.z)
        sums, complete = 0, layout.all_items
        _fill(job.criteria, TRANSFORM_ONLY)
        for inputs in layout.blocks(job.inputs):
            _fill(job.states, SolverState(epsilon))
            job.inputs.epsilon[:] = epsilon.numpy()[:, 0]
            workspace.job = job._replace(inputs=inputs)
            workspace.run(BEGIN, wanted, 1)
            sums, complete = sums + job.columns[COLUMN_MASS:MOVE_COST], complete & job.transform.slopes.complete
        workspace.job = job
        job.columns[COLUMN_MASS:MOVE_COST] = sums
        job.transform.slopes.complete[:] = complete
        return self._unload()

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        return self.run_descent(g, state, criteria, sensitivity, gradients) if self.layout.has_all_costs else None

    def run_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult:
        """Run the compiled descent on the pairs that the layout now has. It must have all their costs."""
        job = self._load(g, None)
        for place, values in enumerate(sensitivity or Sensitivity(), MOVE_COST):
            job.columns[place, :, : self.layout.m] = values
        _fill(job.criteria, criteria)
        _fill(job.states, state)
        job.work[:] = 0
        progress.follow(self.problem.cost.shape, partial(_progress_of, job.states, job.residuals))
        self.workspace.descend(gradients and self.layout.dimension > 0)
        residuals, state = Residuals(*_fields(job.residuals)), SolverState(*_fields(job.states))
        return DescentResult(self._unload(), residuals, state, from_numpy(job.work.copy()))

    def fused_solver(self, criteria: StopCriteria, rules: FusedRules) -> FusedSolve | None:
        return FusedSolver(self.layout, criteria, rules) if self.layout.single else None

    def _load(self, g: Tensor, guess: Tensor | None) -> Job:
        """Return a fresh job that starts at g (B, m), with a `guess` (B, n) of z if there is one."""
        layout, job = self.layout, self.workspace.fresh_job()
        job.columns[G, :, : layout.m] = job.columns[G_AT_START, :, : layout.m] = g.numpy()
        job.transform.wants_gradients[:], job.columns[SLACK:] = False, 0
        job.inputs.z[:, : layout.n] = math.inf if guess is None else guess.numpy()
        job.inputs.z[:, layout.n :] = job.inputs.z[:, layout.n - 1, None]
        return job

    def _unload(self) -> Iterate:
        """Return the job's present iterate, as views of its arrays, and remember it as the latest."""
        layout, job = self.layout, self.workspace.job
        g, *columns = job.columns[:MOVE_COST, :, : layout.m]
        rows = job.transform.rows[: actions.PEAK_DENSITY, :, : layout.n]
        self._latest = Iterate(*map(from_numpy, (job.inputs.epsilon[:, None].copy(), g, *rows, *columns)))
        return self._latest

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        layout, wanted = self.layout, contiguous(active)
        if self._has_slopes(iterate, wanted):
            matvec = self.workspace.job.matvec
            matvec.v[:], matvec.offset[:], matvec.scale[:] = padded(v), padded(offset), padded(scale)
            matvec.row_product[:] = matvec.column_product.totals[:] = 0
            stored = np.diff(self.workspace.job.transform.slopes.spans).mean() / layout.width
            self.workspace.run(MATVEC, wanted, min(stored, MAX_MATVEC_PASSES))
            column_product = matvec.column_product.totals
        else:
            matvec = actions.MatvecOperands(
                v=padded(v),
                offset=padded(offset),
                scale=padded(scale),
                row_product=zeros(*layout.a.shape),
                column_product=layout.accumulator(1),
            )
            layout.visit(actions.schur_matvec, iterate, matvec, wanted)
            column_product = layout.reduced(matvec.column_product)[..., 0]
        return from_numpy(matvec.row_product[:, : layout.n].copy()), from_numpy(column_product[:, : layout.m].copy())

    def fused_cg(
        self, iterate: Iterate, system: LinearSystem, rtol: Tensor, max_iterations: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        layout, wanted = self.layout, contiguous(active)
        if not self._has_slopes(iterate, wanted):
            return None
        job = self.workspace.job
        job.matvec.scale[:], job.matvec.offset[:], job.vectors[:] = padded(system.row_scale), 0, 0
        job.vectors[:SOLUTION, :, : layout.m] = [
            v.numpy() for v in (system.diagonal, system.preconditioner, system.right)
        ]
        _fill(job.criteria, TRANSFORM_ONLY._replace(tol=rtol))
        self.workspace.run(SOLVE_SYSTEM, wanted, CG_PASSES, max_iterations)
        return from_numpy(job.vectors[SOLUTION, :, : layout.m].copy()), from_numpy(job.solved | ~wanted)

    def _has_slopes(self, iterate: Iterate, wanted: np.ndarray) -> bool:
        """Return whether the workspace holds all slopes of this iterate, for the `wanted` (B,) items."""
        return self._latest is iterate and bool(self.workspace.job.transform.slopes.complete[wanted].all())

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        layout = self.layout
        arrays = new_links(None, padded(demand), padded(partner_demand))
        inputs = layout.inputs_at(g, f, epsilon)
        layout.traverse(inputs, arrays, layout.all_items, action=links.find_links, LINKING=True)
        partners, *rest = (array[..., : layout.n] for array in (arrays.partners, arrays.weights, arrays.extra_slope))
        return Links(from_numpy(partners.astype(np.int64)), *map(from_numpy, rest))

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        layout, counts = self.layout, self._count_entries(iterate)
        blocks = counts.reshape(layout.items, -1, WIDTH).sum((0, 2)).cumsum() // BLOCK_PAIRS
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), layout.groups]):
            rows = slice(start * WIDTH, stop * WIDTH)
            sizes, places = counts[:, rows].ravel(), np.empty_like(counts)
            places[:, rows] = (sizes.cumsum() - sizes).reshape(layout.items, -1)
            arrays = actions.EntryArrays(places, np.empty(sizes.sum(), np.int64), np.empty(sizes.sum()))
            layout.visit(actions.list_entries, iterate, arrays, layout.all_items, range(start, stop))
            item, row = np.indices(places[:, rows].shape, np.int64).reshape(2, -1).repeat(sizes, 1)
            yield Entries(*map(from_numpy, (item, row + rows.start, arrays.columns, arrays.exponents)))

    def count(self, iterate: Iterate) -> Tensor:
        counts = self.row_entries() if self._latest is iterate else self._count_entries(iterate)
        return from_numpy(counts.sum(1, np.float64, keepdims=True))

    def row_entries(self) -> np.ndarray:
        """Return the number of entries in each row of the latest transform's plan, (B, n) with its padding."""
        return self.workspace.job.transform.rows[actions.ENTRIES]

    def _count_entries(self, iterate: Iterate) -> np.ndarray:
        """Count the entries in each row by a pass. The result is (B, n) with its padding."""
        if self._counted is None or self._counted[0] is not iterate:
            arrays = actions.EntryArrays(np.zeros(self.layout.a.shape, np.int64), np.empty(0, np.int64), np.empty(0))
            self.layout.visit(actions.list_entries, iterate, arrays, self.layout.all_items)
            self._counted = iterate, arrays.places
        return self._counted[1]

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        layout, operand, channels = self.layout, padded(v.mT), v.shape[2]
        rows = operand if transpose else aligned(layout.items, channels, layout.a.shape[1])
        operands = actions.ApplyOperands(
            transpose=transpose, rows=rows, columns=operand, sums=layout.accumulator(channels * transpose)
        )
        layout.visit(actions.apply, iterate, operands, layout.all_items)
        return from_numpy(layout.reduced(operands.sums)) if transpose else from_numpy(rows[..., : layout.n]).mT

    def row_conjugates(self, iterate: Iterate) -> Tensor:
        """Return `Iterate.row_conjugate` at the iterate's z, which need not be that of a transform."""
        layout, problem = self.layout, self.problem
        operands = actions.ConjugateOperands(problem.phi_at_zero, zeros(*layout.a.shape))
        layout.visit(actions.row_conjugates, iterate, operands, layout.all_items)
        return from_numpy(operands.sums[:, : layout.n]) - problem.phi_at_zero * problem.columns.mass

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        layout, cost, nothing = self.layout, self.problem.cost, np.empty((0, 0, 0))
        if cost.pattern is not None:
            return SparseBackend(self.problem).vjp(iterate, cotangent)
        operands = actions.VjpOperands(
            p_scale=contiguous(cotangent.p_scale[:, 0]),
            t_scale=contiguous(cotangent.t_scale[:, 0]),
            u=padded(cotangent.u),
            v=padded(cotangent.v),
            gradient_terms=new_gradient_terms(None, layout.sizes),
            x=nothing,
            y=nothing,
            x_gradient=nothing,
            y_gradient=layout.accumulator(0),
        )
        by_product = bool(gradients) and not cost.is_stored and self._has_dense_plan(iterate)
        if gradients and (cost.is_stored or by_product):
            operands = operands._replace(x_gradient=np.zeros(cost.shape))
        elif gradients and not layout.dimension:
            x, y = map(padded, cost.tensors)
            operands = operands._replace(
                x=x, y=y, x_gradient=zeros(*x.shape), y_gradient=layout.accumulator(y.shape[2] * (gradients > 1))
            )
        layout.visit(actions.vjp, iterate, operands, layout.all_items)
        result = self._vjp_result(operands.gradient_terms.rows, layout.reduced(operands.gradient_terms.columns))
        if not len(operands.x_gradient):
            return result
        if by_product:
            of_points = tuple(tensor.new_zeros(tensor.shape) for tensor in cost.tensors[:gradients])
            cost.add_vjp(slice(None), from_numpy(operands.x_gradient), of_points)
            return result._replace(gradients=of_points)
        sides = [operands.x_gradient]
        if operands.y_gradient.channels:
            sides.append(layout.reduced(operands.y_gradient))
        gradient = (side[..., : like.shape[2]] for side, like in zip(sides, cost.tensors, strict=False))
        return result._replace(gradients=tuple(map(from_numpy, gradient)))

    def _has_dense_plan(self, iterate: Iterate) -> bool:
        """Return whether the plan is known to have so many pairs that matrix products give its gradients sooner."""
        cost, pairs = self.problem.cost, math.prod(self.problem.cost.shape)
        is_known = cost.is_quadratic and not self.layout.dimension and self._latest is iterate
        return is_known and pairs <= MAX_STORED_COSTS and self.row_entries().sum() > DENSE_GRADIENT_SHARE * pairs

    def _vjp_result(self, rows: np.ndarray, columns: np.ndarray) -> VjpResult:
        """Convert the totals of `GradientTerms` to tensors. `rows` is (B, channels, n), `columns` (B, m, channels)."""
        axes, rows = slice(1, 1 + self.problem.cost.tensors[0].shape[2]), rows[..., : self.layout.n].swapaxes(1, 2)
        gradients = from_numpy(rows[..., axes].copy()), from_numpy(-columns[..., axes])
        return VjpResult(from_numpy(rows[..., 0]), from_numpy(columns[..., 0]), gradients)

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        if self._latest is not iterate or not self.workspace.job.transform.wants_gradients.all():
            return super().cost_gradients(iterate, count)
        gradient_terms = self.workspace.job.transform.gradient_terms
        return self._vjp_result(gradient_terms.rows, self.layout.totals(gradient_terms.columns)).gradients

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def build_kernels(self, iterate: Iterate) -> None:
        self.workspace.install(range(len(self.workspace.job.tasks)))

    def release(self) -> None:
        super().release()
        self._latest = self._counted = None
        if workspace := self.__dict__.pop("workspace", None):
            workspace.close()
        self.layout.release()


def _fill(array: np.ndarray, values: tuple[Any, ...]) -> None:
    """Write a record of numbers and (B, 1) tensors to an array (B, fields)."""
    array[:] = [0.0 if isinstance(value, Tensor) else value for value in values]
    for k, value in enumerate(values):
        if isinstance(value, Tensor):
            array[:, k : k + 1] = value.numpy()


def _progress_of(states: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each item's steps, ε and error, for the progress bar to show while the kernel runs."""
    state = SolverState(*states.T)
    return state.steps, state.epsilon, Residuals(*residuals.T).error


def _fields(array: np.ndarray) -> tuple[Tensor, ...]:
    """Return the columns of an array (B, fields) as (B, 1) tensors."""
    return from_numpy(array.T[..., None].copy()).unbind()
