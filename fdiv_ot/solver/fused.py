"""State the rules of a default solve as plain numbers, for a backend that can do all of it in compiled code."""

from functools import lru_cache

import torch

from ..backends import Backend
from ..core.records import FusedRules, FusedSolve
from ..core.tuning import MAX_DROPPED_OF_PLAN
from ..divergences import Divergence
from ..geometry.metrics import Metric
from ..geometry.outliers import winsorise
from ..geometry.points import Points
from ..geometry.problem import Problem
from .criteria import Request, limits_entries, stop_criteria
from .epsilon import row_entries
from .light_plans import tail_cost


@lru_cache(maxsize=64)
def fused_solver(
    kind: type[Backend], phi: Divergence, metric: type[Metric], d: int, tol: float, max_iter: int, accuracy: float
) -> FusedSolve | None:
    """Return `Backend.fused_solver` for balanced problems in d dimensions, under a quadratic cost or a norm.

    The rules are read off a sample problem, so that they are those of every other solve.
    """
    one = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    points = one.new_zeros(1, 1, d)
    problem = Problem(Points(points, points, metric), one, one, phi, tol)
    scales = problem.cost.scales(problem.rows, problem.columns, winsorise)  # Equal points have the spread 1.
    criteria = stop_criteria(problem, Request(None, "auto", max_iter, accuracy), scales)
    rules = FusedRules(
        is_sparse=phi.tail == "zero",
        has_pole=phi.has_pole,
        phi_at_zero=problem.phi_at_zero,
        is_quadratic=metric.is_quadratic,
        unit_cost=float(metric.typical_cost(one, d)),
        unit_variance=float(metric.centred_variance(one, one, d)),
        least_cost=tail_cost(problem) / MAX_DROPPED_OF_PLAN,
        row_entries=row_entries(problem),
        limits_entries=limits_entries(problem, criteria),
    )
    return kind(problem).fused_solver(criteria, rules)
