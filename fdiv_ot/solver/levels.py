"""Coarse copies of a problem on points in k-d order, and the way from one copy's solution to the next."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..costs import Points
from ..problem import LOOSEST_TOL, Problem

# Each level merges this many neighbours, on every side that has more than FEWEST_POINTS.
MERGED = 4
FEWEST_POINTS = 200
# A small level is solved to LIFT_TOL. Past LIFT_POINTS it is solved more tightly, because a smooth error
# takes far more Hessian products to remove on the next level.
LIFT_TOL = 0.02
LIFT_POINTS = 1000


def coarser(problem: Problem) -> Problem | None:
    cost = problem.cost
    if not (isinstance(cost, Points) and cost.low_dimensional):
        return None
    if max(*problem.ranks.listed(cost.shape[1]), cost.shape[2]) <= FEWEST_POINTS:
        return None
    (x, a), (y, b) = _merge(cost.x, problem.a), _merge(cost.y, problem.b)
    return replace(problem, cost=cost.with_tensors(x, y), a=a, b=b, tol=max(problem.tol, LOOSEST_TOL))


def _merge(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    items, count, d = points.shape
    if count <= FEWEST_POINTS:
        return points, weights
    moments = pad(torch.cat([points * weights[..., None], weights[..., None]], 2), (0, 0, 0, -count % MERGED))
    moments = moments.view(items, -1, MERGED, d + 1).sum(2)
    mass = moments[..., d:]
    return (moments[..., :d] / mass).where(mass > 0, points[:, ::MERGED]), mass[..., 0].contiguous()


def lift_tol(coarse: Problem) -> float:
    if coarse.divergence.has_pole:  # the lift spoils more than a tighter solve would gain
        return 5 * LIFT_TOL
    return min(max(LIFT_TOL * LIFT_POINTS / coarse.cost.shape[2], LOOSEST_TOL), LIFT_TOL)


def lift(backend: Backend, f: Tensor, epsilon: Tensor, fine: Problem) -> Tensor:
    """A potential on the columns of `fine`: the transform of `f`, which lies on the backend's rows."""
    rows = backend.problem
    return transform_onto(backend, rows.cost.tensors[0], rows.a, f, epsilon, fine)


def transform_onto(backend: Backend, x: Tensor, a: Tensor, f: Tensor, epsilon: Tensor, problem: Problem) -> Tensor:
    """The transform, onto the columns of `problem`, of a potential f on other rows x with weights a."""
    mixed = replace(problem, cost=problem.cost.with_tensors(x, problem.cost.tensors[1]), a=a)
    return backend.on(mixed.transposed()).transform(problem.ranks.gather(f), epsilon).f
