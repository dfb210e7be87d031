"""Easier copies of a problem, coarse ones above all, and the way from one copy's solution to the next."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..costs import Points
from ..problem import LOOSEST_TOL, Problem
from .scales import LIGHT

# Each level merges this many neighbours, on every side that has more than FEWEST_POINTS.
MERGED = 4
FEWEST_POINTS = 200
# Feathers are the lightest of the LIGHT columns, up to this share of `tol` in all. They are left out at first if
# one of them has less than FEATHER times the typical weight.
FEATHERS_SHARE = 0.05
FEATHER = 1e-5


def coarser(problem: Problem) -> Problem | None:
    """Its points are in k-d order, so that each run of them lies close together."""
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


def without_feathers(problem: Problem) -> Problem | None:
    """With no weight on them, and a tolerance that leaves room for their return.

    They hardly move the other potentials. But a step that misses one by a hair lets it take a whole row.
    """
    b, mass = problem.b, problem.masses[1]
    typical = mass / problem.counts[1]
    feathery = ((b > 0) & (b < FEATHER * typical)).any(1, True)
    if not feathery.any():
        return None
    weights, order = b.sort(1)
    lightest = weights.cumsum(1) <= FEATHERS_SHARE * problem.tol * mass
    feathers = lightest.scatter(1, order, lightest) & (b < LIGHT * typical) & feathery
    b = b.masked_fill(feathers, 0)
    return replace(problem, b=b * mass / b.sum(1, True), tol=problem.tol / 2)


def lift(backend: Backend, f: Tensor, epsilon: Tensor, fine: Problem) -> Tensor:
    """A potential on the columns of `fine`: the transform of `f`, which lies on the backend's rows."""
    rows = backend.problem
    return transform_onto(backend, rows.cost.tensors[0], rows.a, f, epsilon, fine)


def transform_onto(backend: Backend, x: Tensor, a: Tensor, f: Tensor, epsilon: Tensor, problem: Problem) -> Tensor:
    """The transform, onto the columns of `problem`, of a potential f on other rows x with weights a."""
    mixed = replace(problem, cost=problem.cost.with_tensors(x, problem.cost.tensors[1]), a=a)
    return backend.on(mixed.transposed()).transform(problem.ranks.gather(f), epsilon).f
