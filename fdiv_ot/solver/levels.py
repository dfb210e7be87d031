"""Coarse copies of a problem on points in k-d order, and the way from one copy's solution to the next."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..costs import Cost, Points
from ..problem import LOOSEST_TOL, Problem

# Each level merges this many neighbours, on every side that has more than FEWEST_POINTS.
MERGED = 4
FEWEST_POINTS = 200


def coarser(problem: Problem) -> Problem | None:
    cost = problem.cost
    if not (isinstance(cost, Points) and cost.low_dimensional) or max(cost.shape[1:]) <= FEWEST_POINTS:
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


def typical_weight(problem: Problem) -> Tensor:
    """Of the side with the heavier points, (B, 1)."""
    a, b = (
        weights.square().sum(1) / mass
        for weights, mass in zip((problem.a, problem.b), problem.masses, strict=True)
    )
    return a.maximum(b)[:, None]


def lift(backend: Backend, f: Tensor, epsilon: Tensor, fine: Problem) -> Tensor:
    """A potential on the columns of `fine`: the transform of `f`, which lies on the backend's rows."""
    rows = backend.problem
    return _transform_from(backend, rows.cost.tensors[0], rows.a, f, epsilon, fine)


def _transform_from(
    backend: Backend, x: Tensor, a: Tensor, f: Tensor, epsilon: Tensor, problem: Problem
) -> Tensor:
    mixed = replace(problem, cost=problem.cost.with_tensors(x, problem.cost.tensors[1]), a=a)
    return backend.on(mixed.transposed()).transform(f, epsilon).f


class Start(NamedTuple):
    """What is kept of a solution for a later solve to start from."""

    points: Points | None
    a: Tensor
    b: Tensor
    f: Tensor
    g: Tensor
    epsilon: Tensor

    def suits(self, cost: Cost) -> bool:
        if len(self.g) != cost.shape[0] or self.g.device != cost.tensors[0].device:
            return False
        if self.points is not None and isinstance(cost, Points):
            return self.points.x.shape[2] == cost.x.shape[2]
        return self.g.shape[1] == cost.shape[2]

    def potential(self, backend: Backend) -> Tensor:
        """A g for the backend's problem. If the columns have changed, it is the transform of the old f."""
        problem, old = backend.problem, self.points
        if old is None or not isinstance(problem.cost, Points):
            return self.g
        if torch.equal(old.y, problem.cost.y) and torch.equal(self.b, problem.b):
            return self.g
        return _transform_from(backend, old.x, self.a, self.f, self.epsilon, problem)
