"""Coarse copies of a problem, and the way from one copy's solution to the next."""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..core.devices import median
from ..core.indexing import along
from ..core.ranks import ALONE
from ..geometry.costs import UNSORTED_FEATURES, Points
from ..geometry.problem import LOOSEST_TOL, Problem
from .replication import unshared
from .residuals import target

# Each level merges runs of this many neighbours, on every side that has more than FEWEST_POINTS.
MERGED = 4
FEWEST_POINTS = 200
# A coarse level with at most this many rows on all ranks is solved by each: exchanging its steps would take longer.
UNSHARED_ROWS = 2**15
# Runs that are WIDE times the median's size stay unmerged, up to this share of all.
WIDE = 4.0
MOST_UNMERGED = 0.08
# A lift is made again, up to LIFTS times in all, without the rows that it asks for SWAMPED times their mass.
SWAMPED = 1.75
LIFTS = 3
# A soft column wants next to no mass once its potential is this many times ρ. Any higher, it would only lie in wait
# at the plan's edge, to take a whole row after the next step.
VANISHED = 15.0


def coarser(backend: Backend) -> Problem | None:
    problem, cost = backend.problem, backend.problem.cost
    if not isinstance(cost, Points):
        return None
    fewest = FEWEST_POINTS if cost.low_dimensional else UNSORTED_FEATURES
    if max(*problem.ranks.listed(cost.shape[1], cost.x), cost.shape[2]) <= fewest:
        return None
    (x, a), (y, b) = (cost.x, problem.a), (cost.y, problem.b)
    if x.shape[1] > fewest:
        x, a = _merged(backend, x, a)
    if y.shape[1] > fewest:
        y, b = _merged(backend, y, b)
    coarse = replace(problem, cost=cost.with_tensors(x, y), a=a, b=b, tol=max(problem.tol, LOOSEST_TOL))
    is_shared = problem.ranks is not ALONE
    return unshared(backend, coarse) if is_shared and problem.ranks.span(a)[1] <= UNSHARED_ROWS else coarse


def _merged(backend: Backend, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The points are in k-d order, so each run of them lies close together.

    The mean of a run in a tail, or across a gap, stands for none of its points. Those are solved one by one on every
    level, so that their potentials have not far to go on the last.
    """
    items, count, d = points.shape
    if spare := -count % MERGED:
        points, weights = torch.cat([points, points[:, -1:].expand(-1, spare, -1)], 1), pad(weights, (0, spare))
    runs, loads = points.reshape(items, -1, MERGED, d), weights.reshape(items, -1, MERGED, 1)
    # torch is slow to sum a short dimension.
    moments, mass = (reduce(torch.add, part.unbind(2)) for part in (runs * loads, loads))
    means, mass = (moments / mass).where(mass > 0, runs[:, :, 0]), mass[..., 0]

    sizes = (loads * (runs - means[:, :, None]).square()).sum((2, 3)) / mass
    widest, places = sizes.nan_to_num(0).topk(int(MOST_UNMERGED * sizes.shape[1]))
    wide = widest > WIDE**2 * median(sizes)
    if not (most := int(wide.sum(1).max())):
        return means, mass
    wide, places = wide[:, :most], places[:, :most]
    runs, loads = (part.gather(1, along(places, part)) for part in (runs, loads[..., 0]))
    # A wide run's first point takes the place of its mean, and the others follow.
    firsts = runs[:, :, 0].where(wide[..., None], means.gather(1, along(places, means)))
    points = torch.cat([means.scatter(1, along(places, means), firsts), runs[:, :, 1:].flatten(1, 2)], 1)
    mass = mass.scatter(1, places, loads[:, :, 0].where(wide, mass.gather(1, places)))
    weights = torch.cat([mass, (loads[:, :, 1:] * wide[..., None]).flatten(1)], 1)
    if (order := backend.order(points, weights)) is None:
        return points, weights
    return points.gather(1, along(order, points)), weights.gather(1, order)


def lift(backend: Backend, x: Tensor, a: Tensor, f: Tensor, epsilon: Tensor, tailed: Tensor | None = None) -> Tensor:
    """A potential for the backend's columns: the transform of a potential f on other rows x with weights a,
    those of all ranks.

    A far row is a steep cone. It would dig a deep hole for each column that lies beyond the coarse one it served.
    `tailed` marks the items that have such rows.
    """
    problem = backend.problem
    mixed = replace(problem, cost=problem.cost.with_tensors(x, problem.cost.tensors[1]), a=a, ranks=ALONE).transposed()
    for _ in range(LIFTS):
        lifted = backend.on(mixed).transform_once(f, epsilon, rough=True)
        if tailed is None or not problem.cost.low_dimensional:
            break
        if not (swamped := tailed & (lifted.column_mass > SWAMPED * target(f, mixed.rho[1]).clamp_min(1))).any():
            break
        rest = mixed.b.masked_fill(swamped, 0)
        mixed = replace(mixed, b=rest.where(rest.sum(1, True) > 0.5 * mixed.masses[1], mixed.b))
    return capped(lifted.f, problem)


def capped(g: Tensor, problem: Problem) -> Tensor:
    """With no soft column above where it has VANISHED."""
    return g if problem.rho[1] == math.inf else g.clamp_max(VANISHED * problem.rho[1])
