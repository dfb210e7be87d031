"""Keep a few far points, or finite stand-ins for forbidden pairs, from setting the scale of all the rest."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..costs import LOW_DIMENSION, distances
from ..problem import Problem
from ..ranks import Ranks

# Points are drawn in to this many times their mean distance. That shortens the mean, so it is done again.
FENCE = 4.0
MOST_ROUNDS = 8
# Stand-ins lie within a factor ALIKE of each other, and GAP times above every lower cost.
ALIKE = 4.0
GAP = 300.0
SAMPLED_COSTS = 1024


class Cloud(NamedTuple):
    points: Tensor  # (B, n, d); the very tensor that was given, if none had to move
    centre: Tensor  # (B, 1, d): of these
    distances: Tensor  # (B, n): of the given points from there
    radius: Tensor  # (B, 1): the mean distance of these


def drawn_in(points: Tensor, weights: Tensor, ranks: Ranks) -> Cloud:
    shares, given = _shares(weights, ranks), points
    for _ in range(MOST_ROUNDS):
        centre = ranks.sum(shares[:, None] @ points)
        distance = distances_from(points, centre)
        radius = ranks.sum((shares * distance).sum(1, True))
        beyond = distance > 1.01 * FENCE * radius
        if not ranks.any(beyond) or not (going := ranks.sum((shares * beyond).sum(1, True)) > 0).any():
            break
        moved = (going & (distance > FENCE * radius))[..., None]
        points = torch.addcmul(centre, points - centre, (FENCE * radius / distance)[..., None]).where(moved, points)
    return Cloud(points, centre, distance if points is given else distances_from(given, centre), radius)


def sizes_drawn_in(sizes: Tensor, weights: Tensor, ranks: Ranks) -> Tensor:
    """The same for distances (B, n) that are given."""
    shares = _shares(weights, ranks)
    for _ in range(MOST_ROUNDS // 2):
        sizes = sizes.minimum(FENCE * ranks.sum((shares * sizes).sum(1, True)))
    return sizes


def stand_in_level(problem: Problem, cheapest: Tensor) -> Tensor:
    """(B, 1): the finite costs from here up look like stand-ins; inf if none do.

    They are sought among a sample of the costs and the `cheapest` of each row, and of each column, which are none.
    """
    (costs,), ranks = problem.cost.tensors, problem.ranks
    _, n, m = costs.shape
    places = torch.arange(min(SAMPLED_COSTS, n * m), device=costs.device) * 1_000_003 % (n * m)
    rows, columns = cheapest.where(problem.a > 0, 0), ranks.gather(costs.amin(1, True)).amin(1)
    needed = (
        torch.cat([ranks.gather(rows), columns.where(problem.b > 0, 0)], 1).nan_to_num(posinf=0).abs().amax(1, True)
    )
    highest = costs.amax((1, 2))[:, None]
    if highest.isposinf().any():
        highest = costs.nan_to_num(posinf=0).amax((1, 2))[:, None]
    sample = ranks.gather(torch.cat([costs[:, places // m, places % m], highest], 1)).nan_to_num(posinf=0)
    level = torch.full_like(needed, math.inf)
    while True:
        top = sample.where(sample < level, 0).amax(1, True)
        rest = sample.abs().where(sample < top / ALIKE, 0).amax(1, True).maximum(needed)
        found = (rest > 0) & (top > GAP * rest)
        if not found.any():
            return level
        level = (top / ALIKE).where(found, level)


def distances_from(points: Tensor, centre: Tensor) -> Tensor:
    return squares(points - centre).sqrt_() if points.shape[2] <= LOW_DIMENSION else distances(points, centre)[..., 0]


def squares(vectors: Tensor) -> Tensor:
    """Their squared lengths, overwriting them. torch sums a short last dimension far more slowly than this."""
    return vectors.square_() @ vectors.new_ones(vectors.shape[2])


def _shares(weights: Tensor, ranks: Ranks) -> Tensor:
    """By the weights' roots, so that a few heavy points do not outvote the rest."""
    roots = weights.sqrt()
    return roots / ranks.sum(roots.sum(1, True))
