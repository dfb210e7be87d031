"""Draw a cloud's far points in, so that they do not set the scale of all the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.ranks import Ranks

# Points are drawn in to this many times their mean distance. That shortens the mean, so it is done again while any
# is beyond by more than the leeway.
FENCE = 4.0
LEEWAY = 1.01
MOST_ROUNDS = 8


class Cloud(NamedTuple):
    points: Tensor  # (B, n, d); if none had to move, perhaps the very tensor that was given
    centre: Tensor  # (B, 1, d): of these
    distances: Tensor  # (B, n): of the given points from there
    radius: Tensor  # (B, 1): the mean distance of these


def drawn_in(points: Tensor, weights: Tensor, ranks: Ranks) -> Cloud:
    shares, given = _shares(weights, ranks), points
    for _ in range(MOST_ROUNDS):
        centre = ranks.sum(shares[:, None] @ points)
        distance = distances_from(points, centre)
        radius = ranks.sum((shares * distance).sum(1, True))
        beyond = distance > LEEWAY * FENCE * radius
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


def distances_from(points: Tensor, others: Tensor) -> Tensor:
    """From one other point (B, 1, d), or from one each."""
    return torch.linalg.vector_norm(points - others, dim=2)


def _shares(weights: Tensor, ranks: Ranks) -> Tensor:
    """By the weights' roots, so that a few heavy points do not outvote the rest."""
    roots = weights.sqrt()
    return roots / ranks.sum(roots.sum(1, True))
