"""Turn what the user asked for into `StopCriteria`, for the problem itself and for its coarse levels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import tuning
from ..core.set_up import coarse_density, coarse_entries, coarse_tol, resolvable_epsilon
from ..core.stopping import StopCriteria
from ..divergences import exponent_of
from ..geometry.problem import Problem
from ..geometry.scales import Scales
from .epsilon import default_epsilon, first_epsilon


class Request(NamedTuple):
    """The options that may differ between two solves of one prepared problem."""

    epsilon: Tensor | None  # (B, 1); None for the default
    method: str
    max_iter: int
    accuracy: float = math.inf  # it applies only to the default ε
    gradients: bool = False  # whether `Backend.cost_gradients` will be asked of the result
    known_symmetric: bool = False  # whether both sides are known to be the same without comparing them


def stop_criteria(problem: Problem, request: Request, scales: Scales) -> StopCriteria:
    epsilon = default_epsilon(problem, scales) if request.epsilon is None else request.epsilon
    accuracy = request.accuracy if request.epsilon is None else math.inf
    stage_tol: Tensor | float = tuning.STAGE_TOL
    if scales.has_ties is not None and accuracy < math.inf:
        # No ε thins out a plan among tied pairs, and a low one makes it far harder to find. So only `accuracy` lowers
        # it, and only once the marginals are right.
        epsilon = first_epsilon(problem, scales, epsilon).where(scales.has_ties, epsilon)
        stage_tol = torch.full_like(epsilon, tuning.STAGE_TOL).masked_fill(scales.has_ties, 0)
    cost_tol = cost_tolerance(problem.tol, accuracy)
    density, exponent = tuning.HEAVY_TAIL
    atol = tuning.COST_ATOL_IN_HEAVY_TAILS if exponent_of(problem.divergence, density) < exponent else tuning.COST_ATOL
    cost_atol, masses = atol * scales.spread * problem.unit_mass, (problem.rows.mass, problem.columns.mass)
    return StopCriteria(
        epsilon=resolvable_epsilon(epsilon, scales.spread),
        tol=problem.tol,
        cost_tol=cost_tol if problem.balanced else cost_tol / 2,  # mass that is created counts in one column, not two
        max_steps=request.max_iter,
        spread=scales.spread,
        cost_atol=cost_atol + cancellation_error(scales) if isinstance(scales.negative_part, Tensor) else cost_atol,
        full_spread=scales.full_spread,
        unit_mass=problem.unit_mass,
        spare=0.0 if problem.mass is None else problem.spare,
        mass_ratio=torch.maximum(*masses) / torch.minimum(*masses) if problem.is_soft else 1.0,
        accuracy=accuracy,
        stage_tol=stage_tol,
        error_floor=tuning.ERROR_FLOOR * problem.transform_tol,
    )


def cost_tolerance(tol: float, accuracy: float) -> float:
    """Return the share by which the errors in a balanced problem's marginals may change its cost."""
    return min(tuning.COST_TOL, tuning.COST_TOL_SHARE * accuracy) * max(1, tol / tuning.REFERENCE_TOL)


def cancellation_error(scales: Scales) -> Tensor | float:
    """Return how far the rows' own errors can move a cost that is a sum of terms of both signs."""
    return 2 * tuning.MAX_TRANSFORM_TOL * scales.negative_part


def limits_entries(problem: Problem, criteria: StopCriteria) -> bool:
    """Return whether coarse levels lower ε until their plans are thin. Only a quadratic cost has one optimal plan."""
    return criteria.accuracy < math.inf and problem.divergence.tail == "zero" and problem.cost.is_quadratic


def coarse_criteria(finer: StopCriteria, coarse: Problem) -> StopCriteria:
    """Return the criteria of a coarse level, given those of the next finer one."""
    phi, rows, columns = coarse.divergence, coarse.rows, coarse.columns
    tol = coarse_tol(finer.tol, finer.is_coarse, phi.has_pole, coarse.cost.shape[2])
    density = coarse_density(rows.effective_size, columns.effective_size)
    weight = coarse.unit_mass if coarse.mass is None else (rows.mass * columns.mass).sqrt()
    criteria = finer._replace(tol=tol, is_coarse=1.0, max_density=density / weight)
    if not limits_entries(coarse, criteria):
        return criteria
    points = rows.total((coarse.a > 0).sum(1, True)) + (coarse.b > 0).sum(1, True)
    return criteria._replace(max_entries=coarse_entries(points.double()))
