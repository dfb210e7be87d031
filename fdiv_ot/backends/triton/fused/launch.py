"""The host's side of a fused solve: it lists the stages, allocates for all at once, and queues their kernels."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ....core.control import SolverState
from ....core.indexing import unsorted
from ....core.marginal import Marginal
from ....core.records import FusedResult, FusedRules
from ....core.residuals import Residuals
from ....core.set_up import coarse_tol
from ....core.stopping import TRANSFORM_ONLY, StopCriteria
from ....core.tuning import COARSENING, DIRECT_STEPS, REFERENCE_TOL
from ....geometry.point_scales import covariances
from ....geometry.problem import Problem
from .. import compiler, layout, operations
from ..descent import descend
from ..layout import FIELDS, SCALARS_SIZE, Buffers
from ..ordering import kd_order
from ..tuning import COARSEST_FUSED_POINTS, DIRECT_POINTS, MAX_FUSED_NODES, SMALLEST_RUN, SMALLEST_TILE
from ..variant import variant_of
from ..workspace import ALIGNMENT, Grid, first_scalars, lists_of, upload
from .clouds import CENTRE, Clouds, read_clouds
from .stages import Stage, begin_stage, judge


class FusedSolver:
    """The fused solve for all problems with the divergence, metric, dimension and tolerance of a sample problem.

    Its `criteria` are those of a problem whose spread is 1.
    """

    def __init__(self, problem: Problem, criteria: StopCriteria, rules: FusedRules) -> None:
        self.problem, self.variant, self.rules = problem, variant_of(problem), rules
        self.coarse_problem = replace(problem, tol=max(problem.tol, REFERENCE_TOL))
        self.criteria = StopCriteria(*map(float, criteria))._replace(max_steps=min(criteria.max_steps, DIRECT_STEPS))

    @staticmethod
    def takes(batch: tuple[Tensor, ...]) -> bool:
        """Return whether the batch is small enough, and the kernels may add in no fixed order."""
        items, n, m = max(map(len, batch)), batch[0].shape[1], batch[1].shape[1]
        is_small = max(n, m) <= DIRECT_POINTS and items * (n + m) <= MAX_FUSED_NODES
        return is_small and not torch.are_deterministic_algorithms_enabled()

    def __call__(self, batch: tuple[Tensor, ...], wanted: tuple[bool, bool]) -> FusedResult | None:
        """Solve a batch, or return None to decline it. `Backend.fused_solver` describes the arguments."""
        (x, y, a, b, epsilons), items = batch, max(map(len, batch))
        n, m, device = x.shape[1], y.shape[1], x.device
        if not self.takes(batch):
            return None
        points, weights = (_joined(*sides, items) for sides in ((x, y), (a, b)))
        stages, order, epsilons = self._stages(n, m), None, epsilons.expand(items).contiguous()
        if self.variant.box_axes and max(n, m) > SMALLEST_TILE:
            order = kd_order(points, weights, SMALLEST_RUN if len(stages) > 1 else SMALLEST_TILE, m)
        clouds = _read(points, weights, order, n)
        (x_read, y_read), (a_read, b_read) = clouds.points.split((n, m), 1), clouds.weights.split((n, m), 1)
        sums = covariances(x_read, y_read, a_read, b_read, Marginal(a_read))

        grids = [Grid(self.variant, device, (items, *_sizes(stage))) for stage, _ in stages]
        buffers = self._buffers(grids, stages, points)
        for k, (grid, counters) in enumerate(zip(grids, grids[0].new_counters(len(grids)), strict=True)):
            grid.launch(begin_stage, buffers[k], earlier=buffers[k - 1], clouds=clouds, sums=sums, epsilons=epsilons)
            grid.launch(descend, buffers[k], work_counters=counters)
        grid, last = grids[-1], buffers[-1]
        grid.finish_descent(last)
        grid.launch(judge, last, epsilons=epsilons)
        gradients = _gradient(grid, last, order).split((n, m), 1) if any(wanted) else (x, y)
        if not last.scalars[:, layout.IS_ACCEPTED].all():
            return None
        scalars = last.scalars.unbind(1)
        residuals = Residuals(*scalars[layout.RESIDUALS :][: layout.RESIDUALS_SIZE])
        of_x, of_y = (side if keep else side[:0] for side, keep in zip(gradients, wanted, strict=True))
        return FusedResult(of_x, of_y, residuals.cost, residuals.dual, scalars[layout.EPSILON], residuals.error)

    def _stages(self, n: int, m: int) -> list[tuple[Stage, StopCriteria]]:
        """Return the stages from the coarsest to the problem itself, each with its criteria."""
        stages = [(Stage(n, m, x_run=1, y_run=1, is_prolongation=False, is_first=False), self.criteria)]
        while self.variant.box_axes and max(sizes := _sizes(stages[0][0])) > COARSEST_FUSED_POINTS:
            (finer, criteria), (of_x, of_y) = stages[0], (COARSENING if k > COARSEST_FUSED_POINTS else 1 for k in sizes)
            coarse = finer._replace(x_run=finer.x_run * of_x, y_run=finer.y_run * of_y)
            tol = coarse_tol(criteria.tol, criteria.is_coarse, self.variant.phi.has_pole, _sizes(coarse)[1])
            stages[:0] = [
                (coarse, criteria._replace(tol=tol, is_coarse=1.0)),
                (coarse._replace(y_run=finer.y_run, is_prolongation=True), TRANSFORM_ONLY._replace(is_coarse=1.0)),
            ]
        stages[0] = stages[0][0]._replace(is_first=True), stages[0][1]
        return stages

    def _buffers(self, grids: list[Grid], stages: list[tuple[Stage, StopCriteria]], points: Tensor) -> list[Buffers]:
        """Return each stage's buffers. They share their memory, except what a stage reads of the one before it.

        `points` is taken over, since the `Clouds` hold a copy.
        """
        (items, nodes, d), has_float32, rows = points.shape, self.variant.has_float32, []
        for grid, (stage, criteria) in zip(grids, stages, strict=True):
            problem = self.coarse_problem if criteria.is_coarse else self.problem
            others: dict[int, Any] = {layout.TOTAL_B: 1.0, layout.IN_FLOAT32: has_float32, layout.PAUSE_WORK: 1.0}
            scalars = first_scalars(criteria, SolverState(math.nan), others)
            rows.append([*grid.parameters(problem, d, ((grid.n + grid.m) * d, d, 1)), *stage, *self.rules, *scalars])
            rows[-1] += [0.0] * (-len(rows[-1]) % ALIGNMENT)
        sizes = [max(size) for size in zip(*(grid.list_sizes for grid in grids), strict=True)]
        shared = lists_of(sizes, has_float32, points.device)
        shared |= {"points": points, "points32": points.new_empty(points.numel() * has_float32, dtype=torch.float32)}
        fields = points.new_empty(min(len(grids), 2), FIELDS, items, nodes)
        own = zip(upload(rows, points.device), points.new_empty(len(grids), items, SCALARS_SIZE), strict=True)
        return [
            Buffers(fields=fields[k % len(fields)], scalars=scalars, parameters=parameters, **shared)
            for k, (parameters, scalars) in enumerate(own)
        ]


def _sizes(stage: Stage) -> tuple[int, int]:
    """Return the numbers of a stage's rows and columns."""
    n, m = -(-stage.n // stage.x_run), -(-stage.m // stage.y_run)
    return (m, n) if stage.is_prolongation else (n, m)


def _joined(one: Tensor, other: Tensor, items: int) -> Tensor:
    """Return a new contiguous float64 tensor with the points of both sides."""
    sides = [side.detach().expand(items, *side.shape[1:]) for side in (one, other)]
    return torch.cat(sides, 1).to(torch.float64, memory_format=torch.contiguous_format).contiguous()


def _read(points: Tensor, weights: Tensor, order: Tensor | None, n: int) -> Clouds:
    items, nodes, d = points.shape
    shapes = (2 * items, nodes, d), (2 * items, nodes), (items, nodes), (items, 2, CENTRE + d)
    clouds, sizes = Clouds(*map(points.new_empty, shapes)), {"items": items, "n": n, "m": nodes - n, "d": d}
    indices = weights.view(torch.int64) if order is None else order  # without an order, any tensor of that dtype
    arguments, is_sorted = (points, weights, indices, clouds), int(order is not None)
    compiler.launch(compiler.kernel(read_clouds), 2 * items, points.device, *arguments, is_sorted=is_sorted, **sizes)
    return clouds


def _gradient(grid: Grid, buffers: Buffers, order: Tensor | None) -> Tensor:
    """Return the gradient (B, n + m, d) of each item's cost in its points, in the user's order."""
    gradient = torch.zeros_like(buffers.points)
    grid.launch(operations.cost_gradient, buffers, gradient=gradient)
    return unsorted(gradient, order)
