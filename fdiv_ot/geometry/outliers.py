"""Winsorise a cloud: move its outliers in towards the centre, so that they do not set the scale of all the rest."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.marginal import Marginal
from ..core.set_up import is_outlier, needs_winsorising, winsorising_factor
from ..core.tuning import LOW_DIMENSION, WINSOR_LIMIT, WINSOR_ROUNDS


class Winsorised(NamedTuple):
    points: Tensor  # (B, n, d); if no point had to move, this may be the very tensor that was given
    centre: Tensor  # (B, 1, d): the mean of these points
    distances: Tensor  # (B, n): of the original points from the centre
    radius: Tensor  # (B, 1): the mean distance of these points from the centre

    @property
    def outliers(self) -> Tensor:
        """Which of the original points are outliers, (B, n)."""
        return is_outlier(self.distances, self.radius)


Winsorise = Callable[[Tensor, Marginal], Winsorised]


def winsorise(points: Tensor, side: Marginal) -> Winsorised:
    """Move the points (B, n, d) that lie beyond WINSOR_LIMIT times the mean distance from the centre in to there."""
    shares, given = _shares(side), points
    for _ in range(WINSOR_ROUNDS):
        centre = side.total(shares[:, None] @ points)
        distance = distances_from(points, centre)
        radius = side.total((shares * distance).sum(1, True))
        beyond = needs_winsorising(distance, radius)
        if not side.any(beyond) or not (unfinished := side.total((shares * beyond).sum(1, True)) > 0).any():
            break
        factor = winsorising_factor(distance, radius)[..., None]
        points = torch.addcmul(centre, points - centre, factor).where(unfinished[..., None] & (factor < 1), points)
    return Winsorised(points, centre, distance if points is given else distances_from(given, centre), radius)


def winsorise_sizes(sizes: Tensor, side: Marginal) -> Tensor:
    """Clamp non-negative numbers (B, n) to WINSOR_LIMIT times their mean, a few times over."""
    shares = _shares(side)
    for _ in range(WINSOR_ROUNDS // 2):
        sizes = sizes.minimum(WINSOR_LIMIT * side.total((shares * sizes).sum(1, True)))
    return sizes


def distances_from(points: Tensor, others: Tensor) -> Tensor:
    """Return the distances (B, n) of the points from one other point (B, 1, d), or from one each."""
    if points.is_cpu and points.shape[2] > LOW_DIMENSION and others.shape[1] == 1:  # This needs no copy of the points.
        return torch.cdist(points, others, compute_mode="donot_use_mm_for_euclid_dist")[..., 0]
    return torch.linalg.vector_norm(points - others, dim=2)


def _shares(side: Marginal) -> Tensor:
    """Means are weighted by the roots of the weights, so that a few heavy points do not outvote the rest."""
    roots = side.weights.sqrt()
    return roots / side.total(roots.sum(1, True))
