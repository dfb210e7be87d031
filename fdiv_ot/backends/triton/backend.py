"""The Triton backend: each operation as a launch. A whole descent is one, and only `entries` waits for its result."""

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
from ...core.records import Cotangent, DescentResult, Entries, Iterate, Links, Sensitivity, VjpResult
from ...core.residuals import Residuals
from ...core.stopping import TRANSFORM_ONLY, StopCriteria
from ...geometry.cost import BLOCK_PAIRS
from ...geometry.outliers import Winsorised
from ...geometry.problem import Problem
from ..interface import Backend
from ..torch.backend import TorchBackend
from . import descent, job, operations, ordering, outliers
from .job import TILE
from .workspace import Workspace

# A launch takes about so many steps times nodes. It then pauses, to let in a Ctrl-C and a display's watchdog.
STEPS_TIMES_NODES = 2**21
FEWEST_STEPS = 16


class TritonBackend(Backend):
    name = "triton"
    skips_far_pairs = True
    direct_points = job.DIRECT_POINTS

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
        return self.descent(g, previous, SolverState(epsilon), TRANSFORM_ONLY).iterate

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        criteria = TRANSFORM_ONLY._replace(is_coarse=float(approximate))
        return self.descent(g, None, SolverState(epsilon), criteria, rough=approximate).iterate

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        """Links add up in no fixed order, so a deterministic descent is left to the host."""
        if torch.are_deterministic_algorithms_enabled():
            return None
        return self.descent(
            g, None, state, criteria, sensitivity, isinstance(criteria.max_steps, Tensor) or criteria.max_steps > 0
        )

    def descent(
        self,
        g: Tensor,
        previous: Iterate | None,
        state: SolverState,
        criteria: StopCriteria,
        sensitivity: Sensitivity | None = None,
        rough: bool = False,
    ) -> DescentResult:
        """`rough`: whether it starts in float32, where there is a way."""
        space, (items, n, m) = self.workspace, self.problem.cost.shape
        space.columns[job.BASE].copy_(g)
        _assign(space.rows[job.Z], math.inf if previous is None else previous.z)
        for field, values in zip(
            (job.MOVE_COST, job.NEIGHBOUR_COST, job.IS_OUTLIER), sensitivity or Sensitivity(), strict=False
        ):
            _assign(space.columns[field], values)
        rough, steps = rough and space.variant.rough, max(FEWEST_STEPS, STEPS_TIMES_NODES // (n + m))
        is_brief = not isinstance(criteria.max_steps, Tensor) and criteria.max_steps <= steps
        space.begin(
            [*criteria, *state, self.problem.columns.mass, 0.0, rough, math.inf if is_brief else state.steps + steps]
        )
        scalars = space.job.scalars.split(1, 1)
        state = SolverState(*scalars[job.STATE :][: job.STATE_SIZE])
        residuals = Residuals(*scalars[job.RESIDUALS :][: job.RESIDUALS_SIZE])
        progress.follow(self.problem.cost.shape, lambda: (state.steps, state.epsilon, residuals.error))
        while True:
            space.run(descent.run, g.new_zeros(items, descent.BOARD, dtype=torch.int64))
            if is_brief or not state.running.any():
                break
            scalars[job.LAST_STEP].add_(steps)
            scalars[job.PHASE].zero_()
        rows, columns = (side.unbind() for side in space.job.nodes[: job.WEIGHT].clone().split((n, m), 2))
        iterate = Iterate(scalars[job.EPSILON], columns[job.POTENTIAL], *rows, *columns[job.MASS : job.SCHUR + 1])
        self._latest = (
            None if criteria.is_coarse else iterate
        )  # only one that ends in float64 leaves lists for the rest
        return DescentResult(iterate, residuals, state, space.job.scalars[:, job.PASSES : job.PRODUCTS + 1].long())

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        space = self._listing(iterate)
        space.columns[job.SENT].copy_(v)
        space.columns[job.RECEIVED].zero_()
        space.rows[job.RECEIVED].copy_(offset)
        space.rows[job.DIAGONAL].copy_(scale)
        space.run(operations.schur_matvec)
        return space.rows[job.DIRECTION].clone(), space.columns[job.RECEIVED].clone()

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        """Use torch, since the kernels find links only within a descent, and draw no sampled ones."""
        return TorchBackend(self.problem).links(f, g, epsilon, demand, partner_demand)

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        counts = self._counts(iterate)
        sizes = pad(counts.sum(0), (0, -counts.shape[1] % TILE)).view(-1, TILE).sum(1)
        return self._pieces(iterate, counts, sizes.cumsum(0).tolist())

    def count(self, iterate: Iterate) -> Tensor:
        return self._counts(iterate).sum(1, True).double()

    def _counts(self, iterate: Iterate) -> Tensor:
        space, counts = self._listing(iterate), iterate.f.new_zeros(iterate.f.shape, dtype=torch.int64)
        space.run(operations.collect, 0, space.row_tiles, counts, 0, counts, space.job.nodes)
        return counts

    def _pieces(self, iterate: Iterate, counts: Tensor, ends: list[int]) -> Iterator[Entries]:
        """Runs of tiles with about BLOCK_PAIRS entries each. `ends` counts the entries through each tile."""
        first = listed = 0
        for _, run in groupby(ends, lambda end: end // BLOCK_PAIRS):
            last = first + len(list(run))
            rows, size = slice(first * TILE, last * TILE), ends[last - 1] - listed
            places, index, t = torch.zeros_like(counts), counts.new_empty(3, size), iterate.f.new_empty(size)
            if size:
                places[:, rows] = counts[:, rows].flatten().cumsum(0).view(len(counts), -1) - counts[:, rows]
                self._listing(iterate).run(operations.collect, first, last, places, size, index, t)
            yield Entries(index[0], index[1], index[2], t)
            first, listed = last, listed + size

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        _, n, m = self.problem.cost.shape
        operand = pad(v.mT, (0, m) if transpose else (n, 0)).contiguous()
        result = torch.zeros_like(operand)
        self._listing(iterate).run(operations.apply, v.shape[2], int(transpose), operand, result)
        return result.split((n, m), 2)[transpose].mT

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        space, sides = self._listing(iterate), self.problem.cost.shape[1:]
        shifts = torch.cat([cotangent.u, cotangent.v], 1)
        sums, gradient = torch.zeros_like(shifts), shifts.new_zeros(space.job.points.shape if gradients else 1)
        space.run(
            operations.vjp, torch.cat([cotangent.p_scale, cotangent.t_scale], 1), shifts, sums, gradients, gradient
        )
        rows, columns = sums.split(sides, 1)
        if not gradients:
            return VjpResult(rows, columns, ())
        return VjpResult(rows, columns, gradient.split(sides, 1) if self.problem.cost.kernel_metric else (gradient,))

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def release(self) -> None:
        super().release()
        self._latest = None
        self.__dict__.pop("workspace", None)

    def _listing(self, iterate: Iterate) -> Workspace:
        """The workspace, with the lists of this iterate."""
        if self._latest is not iterate:
            self.transform(iterate.g, iterate.epsilon, iterate)
            self.workspace.rows[job.Z].copy_(iterate.z)
            self._latest = iterate
        return self.workspace


def _assign(field: Tensor, values: Tensor | float) -> None:
    field.copy_(values) if isinstance(values, Tensor) else field.fill_(values)
