"""The host side of the Triton backend: each operation fills the workspace, launches a kernel and reads the result.

A transform is a descent that takes no step. The host waits for the device only in `entries`, and after each launch of
a descent that takes steps.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import progress
from ...core.control import SolverState
from ...core.marginal import Marginal
from ...core.records import (
    Cotangent,
    DescentResult,
    Entries,
    FusedRules,
    FusedSolve,
    Iterate,
    Links,
    Sensitivity,
    VjpResult,
)
from ...core.residuals import Residuals
from ...core.stopping import TRANSFORM_ONLY, StopCriteria
from ...geometry.cost import BLOCK_PAIRS
from ...geometry.outliers import Winsorised
from ...geometry.problem import Problem
from ..interface import Backend
from ..torch.backend import TorchBackend
from . import layout, operations, ordering, outliers
from .decisions import DONE
from .descent import descend
from .fused import FusedSolver
from .tuning import DIRECT_POINTS
from .workspace import Workspace, first_scalars


class TritonBackend(Backend):
    """The operations as Triton kernels, for the built-in divergences. A kernel that fails raises `KernelError`."""

    name = "triton"
    skips_far_pairs = True
    direct_points = DIRECT_POINTS
    is_for_gpus = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._latest: Iterate | None = None  # the iterate whose lists the workspace holds

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.problem)

    order = staticmethod(ordering.spatial_order)

    def winsorise(self, points: Tensor, side: Marginal) -> Winsorised:
        return super().winsorise(points, side) if side.is_shared else outliers.winsorise(points, side.weights)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        return self.run_descent(g, SolverState(epsilon), TRANSFORM_ONLY, previous=previous).iterate

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        criteria = TRANSFORM_ONLY._replace(is_coarse=float(approximate))
        return self.run_descent(g, SolverState(epsilon), criteria, allow_float32=approximate).iterate

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        """Run the descent in a kernel, unless it has capped columns, or must be deterministic.

        The links' slopes add up in no fixed order.
        """
        if torch.are_deterministic_algorithms_enabled() or self.problem.mass is not None:
            return None
        return self.run_descent(g, state, criteria, sensitivity=sensitivity, allow_float32=_takes_steps(criteria))

    def fused_solver(self, criteria: StopCriteria, rules: FusedRules) -> FusedSolve | None:
        return FusedSolver(self.problem, criteria, rules)

    def run_descent(
        self,
        g: Tensor,
        state: SolverState,
        criteria: StopCriteria,
        *,
        previous: Iterate | None = None,
        sensitivity: Sensitivity | None = None,
        allow_float32: bool = False,
    ) -> DescentResult:
        """Descend from g (B, m) until every item has stopped, in as many launches as that takes.

        The root finder starts from `previous`. With `allow_float32`, a variant that has float32 starts in it.
        """
        space, sensitivity = self.workspace, sensitivity or Sensitivity()
        space.columns[layout.START_POTENTIAL].copy_(g)
        _assign(space.rows[layout.Z], math.inf if previous is None else previous.z)
        _assign(space.columns[layout.MOVE_COST], sensitivity.move_cost)
        _assign(space.columns[layout.NEIGHBOUR_COST], sensitivity.neighbour_cost)
        _assign(space.columns[layout.IS_OUTLIER], sensitivity.is_outlier)
        takes_steps = _takes_steps(criteria)
        others = {
            layout.TOTAL_B: self.problem.columns.mass,
            layout.IN_FLOAT32: allow_float32 and space.variant.has_float32,
            layout.PAUSE_WORK: 1.0 if takes_steps else math.inf,
        }
        space.reset_scalars(first_scalars(criteria, state, others))

        # These records are views of the scalars, so they follow the kernel.
        scalars = space.buffers.scalars.split(1, 1)
        state = SolverState(*scalars[layout.STATE :][: layout.STATE_SIZE])
        residuals = Residuals(*scalars[layout.RESIDUALS :][: layout.RESIDUALS_SIZE])
        progress.follow(self.problem.cost.shape, lambda: (state.steps, state.epsilon, residuals.error))
        space.run(descend, work_counters=space.new_counters())
        if takes_steps:
            space.finish_descent(space.buffers)
        iterate = self._copy_iterate(scalars[layout.EPSILON], has_ended=scalars[layout.NEXT_PHASE] == DONE)
        # The other operations need lists from float64, and a coarse descent may have ended in float32.
        self._latest = None if criteria.is_coarse else iterate
        work = space.buffers.scalars[:, layout.PASSES : layout.MATVECS + 1].long()
        return DescentResult(iterate, residuals, state, work)

    def _copy_iterate(self, epsilon: Tensor, has_ended: Tensor) -> Iterate:
        """Return a copy of the iterate that the workspace holds, whose fields are those before WEIGHT.

        The host does not wait for a single transform, so one that has failed shows as NaN.
        """
        fields = self.workspace.buffers.fields[: layout.WEIGHT].where(has_ended, math.nan)
        rows, columns = (side.unbind() for side in fields.split(self.problem.cost.shape[1:], 2))
        return Iterate(
            epsilon=epsilon,
            g=columns[layout.POTENTIAL],
            f=rows[layout.POTENTIAL],
            best_profit=rows[layout.BEST_PROFIT],
            z=rows[layout.Z],
            row_mass=rows[layout.MASS],
            row_slope=rows[layout.SLOPE],
            row_conjugate=rows[layout.CONJUGATE],
            row_cost=rows[layout.COST],
            column_mass=columns[layout.MASS],
            column_slope=columns[layout.SLOPE],
            column_schur=columns[layout.SCHUR],
        )

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        space = self._workspace_at(iterate)
        space.columns[layout.OPERAND].copy_(v)
        space.columns[layout.PRODUCT].zero_()
        space.rows[layout.PRODUCT].copy_(offset)
        space.rows[layout.ROW_SCALE].copy_(scale)
        space.run(operations.schur_matvec)
        return space.rows[layout.ROW_PRODUCT].clone(), space.columns[layout.PRODUCT].clone()

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        """Use torch, since the kernels find links only within a descent, and draw no sampled ones."""
        return TorchBackend(self.problem).links(f, g, epsilon, demand, partner_demand)

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        counts, tile = self._row_counts(iterate), self.workspace.variant.shape.tile
        tile_counts = pad(counts.sum(0), (0, -counts.shape[1] % tile)).view(-1, tile).sum(1)
        return self._entry_blocks(iterate, counts, tile_counts.cumsum(0).tolist())

    def count(self, iterate: Iterate) -> Tensor:
        return self._row_counts(iterate).sum(1, True).double()

    def _row_counts(self, iterate: Iterate) -> Tensor:
        """Return the number of entries in each row, (B, n)."""
        space, counts = self._workspace_at(iterate), iterate.f.new_zeros(iterate.f.shape, dtype=torch.int64)
        unused = {"indices": counts, "t_out": space.buffers.fields}  # any tensors of the right dtypes
        space.run(operations.list_entries, first_tile=0, end_tile=space.row_tiles, places=counts, size=0, **unused)
        return counts

    def _entry_blocks(self, iterate: Iterate, counts: Tensor, ends: list[int]) -> Iterator[Entries]:
        """Yield the entries of consecutive tiles, about BLOCK_PAIRS at a time.

        `counts` (B, n) are those of the rows, and `ends` is the running total over the tiles, for all items together.
        """
        first, listed, tile = 0, 0, self.workspace.variant.shape.tile
        for _, tiles in groupby(ends, lambda end: end // BLOCK_PAIRS):
            end = first + len(list(tiles))
            rows, size = slice(first * tile, end * tile), ends[end - 1] - listed
            places, indices, t = torch.zeros_like(counts), counts.new_empty(3, size), iterate.f.new_empty(size)
            if size:
                places[:, rows] = counts[:, rows].flatten().cumsum(0).view(len(counts), -1) - counts[:, rows]
                self._workspace_at(iterate).run(
                    operations.list_entries,
                    first_tile=first,
                    end_tile=end,
                    places=places,
                    size=size,
                    indices=indices,
                    t_out=t,
                )
            yield Entries(item=indices[0], row=indices[1], column=indices[2], t=t)
            first, listed = end, listed + size

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        _, n, m = self.problem.cost.shape
        padded = pad(v.mT, (0, m) if transpose else (n, 0)).contiguous()
        result = torch.zeros_like(padded)
        space = self._workspace_at(iterate)
        space.run(operations.apply, channels=v.shape[2], transpose=int(transpose), v=padded, result=result)
        return result.split((n, m), 2)[transpose].mT

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        space, sides = self._workspace_at(iterate), self.problem.cost.shape[1:]
        shifts = torch.cat([cotangent.u, cotangent.v], 1)
        sums, gradient = torch.zeros_like(shifts), shifts.new_zeros(space.buffers.points.shape if gradients else 1)
        scales = torch.cat([cotangent.p_scale, cotangent.t_scale], 1)
        space.run(operations.vjp, scales=scales, shifts=shifts, sums=sums, wants_gradient=gradients, gradient=gradient)
        rows, columns = sums.split(sides, 1)
        return VjpResult(rows, columns, self._by_side(gradient) if gradients else ())

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        space = self._workspace_at(iterate)
        gradient = iterate.g.new_zeros(space.buffers.points.shape)
        space.run(operations.cost_gradient, gradient=gradient)
        return self._by_side(gradient)

    def _by_side(self, gradient: Tensor) -> tuple[Tensor, ...]:
        """Split a gradient in the shape of `Buffers.points` into one for each of `Cost.tensors`."""
        return gradient.split(self.problem.cost.shape[1:], 1) if self.problem.cost.kernel_metric else (gradient,)

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def release(self) -> None:
        super().release()
        self._latest = None
        self.__dict__.pop("workspace", None)

    def _workspace_at(self, iterate: Iterate) -> Workspace:
        """Return the workspace with the lists and exponents of this iterate, repeating its transform if need be."""
        if self._latest is not iterate:
            self.transform(iterate.g, iterate.epsilon, iterate)
            self.workspace.rows[layout.Z].copy_(iterate.z)
            self._latest = iterate
        return self.workspace


def _takes_steps(criteria: StopCriteria) -> bool:
    return isinstance(criteria.max_steps, Tensor) or criteria.max_steps > 0


def _assign(field: Tensor, values: Tensor | float) -> None:
    field.copy_(values) if isinstance(values, Tensor) else field.fill_(values)
