"""Decide which problems are screened, and send their descents and transforms through `rounds`."""

import math

import numpy as np
import torch
from torch import Tensor

from ....core.control import SolverState
from ....core.records import DescentResult, Iterate, Sensitivity
from ....core.stopping import StopCriteria
from ....core.tuning import MIN_SCREENING_WORK, SCREENING_PAIR_WORK
from ....geometry.problem import Problem
from ..backend import NumbaBackend
from ..runtime.lanes import WIDTH
from .bounds import CostBounds
from .rounds import Restart, screened_descent, screened_transform
from .working_set import WorkingSet


def can_screen(problem: Problem) -> bool:
    """Return whether the plan is sparse, boxes cannot prune, and a matrix product can bound the costs."""
    metric = problem.cost.kernel_metric
    return bool(metric and metric.sums_squares) and not problem.cost.low_dimensional and problem.has_sparse_plan


def is_worth_screening(problem: Problem) -> bool:
    work = math.prod(problem.cost.shape[1:]) * (problem.cost.tensors[0].shape[-1] + SCREENING_PAIR_WORK)
    return work >= MIN_SCREENING_WORK and can_screen(problem)


class ScreeningBackend(NumbaBackend):
    """The Numba backend, with screening for as long as it has a `working_set`. Without one it is just `NumbaBackend`.

    `on` may lead from any problem to one that is screened, so a `Wrapper` would have to wrap them all.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.working_set = WorkingSet(self.layout) if is_worth_screening(problem) else None

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        if self.working_set is not None:
            end = screened_descent(self, self.working_set, g, state, criteria, sensitivity or Sensitivity(), gradients)
            if not isinstance(end, Restart):
                return end
            self.working_set, g, state = None, end.g, end.state
        return super().fused_descent(g, state, criteria, sensitivity, gradients)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        if self.working_set is not None:
            if (iterate := screened_transform(self, self.working_set, g, epsilon, previous)) is not None:
                return iterate
            self.working_set = None
        return self.run_transform(g, epsilon, previous, active)

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        """Make a transform that nothing follows. An `approximate` one takes a single selection, with no proof."""
        if self.working_set is not None and approximate:
            self.working_set.select(g, self.working_set.thresholds(math.inf))
            self.working_set = None  # the layout keeps the selected pairs
        return super().transform_once(g, epsilon)

    def build_kernels(self, iterate: Iterate) -> None:
        super().build_kernels(iterate)
        if can_screen(self.problem):
            layout, capacity = self.layout, np.full(self.layout.a.shape, WIDTH)
            for dtype in (torch.float32, torch.float64):
                selection = CostBounds(layout, dtype).select(iterate.g, capacity, np.zeros(capacity.shape))
                selection.pair_list.to_csr(layout.items, layout.groups * WIDTH, layout.width)

    def release(self) -> None:
        super().release()
        if self.working_set is not None:
            self.working_set.release()
