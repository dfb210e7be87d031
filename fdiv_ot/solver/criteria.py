"""What a descent is to aim at: on the problem itself, and on its coarse levels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.control import LEAST_EPSILON, Aim
from ..divergences import exponent_of
from ..geometry.costs import Points, Quadratic
from ..geometry.problem import LOOSEST_ACCURACY, LOOSEST_TOL, Problem
from ..geometry.scales import Scales
from .epsilon import default_epsilon

# The share of the cost that the marginals may leave in doubt: VALUE_TOL, or VALUE_SHARE of `accuracy` if that
# is less. A `tol` above LOOSEST_TOL loosens it in proportion.
VALUE_TOL = 0.01
VALUE_SHARE = 0.2
# Costs below this share of the spread count as none. Where the tail is so heavy that its cost falls more slowly
# than ε, as with reverse_chi2, float64 gives out before that.
NEGLIGIBLE = 1e-12
NEGLIGIBLE_IN_HEAVY_TAILS = 1e-6
# Where costs of both signs cancel, the rows' own errors blur their sum by this share of the negative part.
CANCELLED = 2 * LOOSEST_ACCURACY
# A small level is solved to LIFT_TOL. Past LIFT_POINTS it is solved more tightly, because a smooth error
# takes far more Hessian products to remove on the next level.
LIFT_TOL = 0.02
LIFT_POINTS = 1000
# The levels below it cost little, so each leaves only this share of the error that the one above may.
TIGHTER = 0.4
# A coarse level cools only until a row's heaviest pair holds this share of it.
MOST_SHARE = 0.3
# Tight clusters make dense blocks at the default ε. So a coarse level cools on until it has no more entries
# than this for each point, which leaves about four times as many to the next.
MOST_ENTRIES = 6


class Request(NamedTuple):
    epsilon: Tensor | None  # (B, 1); None for the default
    method: str
    max_iter: int
    gradients: bool  # whether `Backend.cost_gradients` will be asked of the result
    accuracy: float = math.inf  # for the default ε
    mirrored: bool = False  # whether both sides are known to be the same


def aim_of(problem: Problem, request: Request, scales: Scales) -> Aim:
    epsilon = default_epsilon(problem, scales) if request.epsilon is None else request.epsilon
    accuracy = request.accuracy if request.epsilon is None else math.inf
    heavy_tail = exponent_of(problem.divergence, 1e-3) < -1e4  # the density falls more slowly than 1 / |t|
    value_tol = min(VALUE_TOL, VALUE_SHARE * accuracy) * max(1, problem.tol / LOOSEST_TOL)
    return Aim(
        epsilon=epsilon.maximum(LEAST_EPSILON * scales.spread),
        tol=problem.tol,
        value_tol=value_tol if problem.balanced else value_tol / 2,  # mass that is made counts in one column, not two
        steps=request.max_iter,
        spread=scales.spread,
        negligible=(NEGLIGIBLE_IN_HEAVY_TAILS if heavy_tail else NEGLIGIBLE) * scales.spread * problem.unit
        + CANCELLED * scales.negative,
        reach=scales.reach,
        unit=problem.unit,
        imbalance=1.0 if problem.balanced else torch.maximum(*problem.masses) / torch.minimum(*problem.masses),
        accuracy=accuracy,
    )


def rough_aim(aim: Aim, coarse: Problem) -> Aim:
    cost, phi = coarse.cost, coarse.divergence
    tol = max(TIGHTER * aim.tol if aim.rough else LIFT_TOL * min(LIFT_POINTS / cost.shape[2], 1), LOOSEST_TOL)
    aim = aim._replace(
        tol=5 * LIFT_TOL if phi.has_pole else tol,  # near a pole, the lift spoils more than a tighter solve gains
        rough=1.0,
        most_density=MOST_SHARE * torch.minimum(*coarse.counts) / coarse.unit,
    )
    # With other costs many plans can be optimal, and then no ε thins them out.
    quadratic = isinstance(cost, Points) and cost.metric is Quadratic
    if aim.accuracy == math.inf or phi.tail != "zero" or not quadratic:
        return aim
    points = coarse.ranks.sum((coarse.a > 0).sum(1, True)) + (coarse.b > 0).sum(1, True)
    return aim._replace(most_entries=MOST_ENTRIES * points.double())
