"""Gromov-Wasserstein between two clouds under squared distances, in linear memory.

For centred clouds, the energy of a coupling is a constant less 8 ‖A‖² and less 4 Σ π_ij ‖x_i‖² ‖y_j‖², where
A = Σ π_ij x_i y_jᵀ is the cross-covariance. With A = U S Vᵀ, its gradient is the quadratic cost between the *lifted*
points 2 (2 S^½ Uᵀx, ‖x‖²) and 2 (2 S^½ Vᵀy, ‖y‖²). Houry, Feydy and Vialard (2026) use this form at scale.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...frontend.batch import Batch
from ...frontend.clouds import Marginals, read_clouds
from ...frontend.plan_products import times_plan
from ...frontend.settings import Settings
from ...frontend.transport import Transport
from .loop import Quadratic


class Cloud(NamedTuple):
    points: Tensor  # (B, n, d), with the mean 0
    features: Tensor  # (B, n, k), where k may be 0
    weights: Tensor  # (B, n), of unit mass

    @property
    def squares(self) -> Tensor:
        return self.points.square().sum(2, keepdim=True)

    @property
    def monomials(self) -> Tensor:
        """(1, ‖x‖², x) for each point. A squared distance is a bilinear form in those of its two points."""
        return torch.cat([torch.ones_like(self.weights)[..., None], self.squares, self.points], 2)


def centred(points: Tensor, features: Tensor, weights: Tensor) -> Cloud:
    """Return the cloud about its mean. A translation changes no distance, so the mean needs no gradient."""
    return Cloud(points - weights[:, None] @ points.detach(), features, weights)


@dataclass(frozen=True)
class BetweenClouds(Quadratic):
    """The summary is the cross-covariance, (B, d of x, d of y)."""

    x: Cloud
    y: Cloud
    alpha: float  # the weight of the distances, where the features have the rest
    shape: tuple[int, ...]  # the leading dimensions of the linear problems

    def linearised(self, summary: Tensor, settings: Settings) -> Batch:
        u, values, vt = torch.linalg.svd(summary, full_matrices=False)
        # Both sides are turned into the axes of the smaller space, so that the signs of the singular vectors cancel.
        back = 2 * values.sqrt()[..., None] * (u.mT if summary.shape[1] <= summary.shape[2] else vt)
        of_distances, of_features = 2 * math.sqrt(self.alpha), math.sqrt(2 * (1 - self.alpha))
        lifted = (
            torch.cat(
                [
                    of_distances * (side.points @ (axes @ back)),
                    of_distances * side.squares,
                    of_features * side.features,
                ],
                2,
            )
            for side, axes in ((self.x, u), (self.y, vt.mT))
        )
        x, y, a, b = (each.reshape(*self.shape, *each.shape[1:]) for each in (*lifted, self.x.weights, self.y.weights))
        return read_clouds(x, y, Marginals(a, b), settings).batch()

    def measured(self, transport: Transport) -> tuple[Tensor, Tensor]:
        """The energy takes the plan's own marginals, since its terms are far larger than their sum."""
        x, y, of_x, of_y = self.x, self.y, self.x.monomials, self.y.monomials
        pulled = times_plan(transport, torch.cat([of_y, y.features], 2), False)
        rows, columns = pulled[..., :1].detach(), times_plan(transport, of_x[..., :1], True)
        cross = of_x.mT @ pulled[..., : of_y.shape[2]]
        energy = _pairing(of_x.mT @ (rows * of_x)) + _pairing(of_y.mT @ (columns * of_y)) - 2 * _pairing(cross)
        between = _total(rows * x.features.square()) + _total(columns * y.features.square())
        between = between - 2 * _total(x.features * pulled[..., of_y.shape[2] :])
        return cross[:, 2:, 2:].detach(), self.alpha * energy + (1 - self.alpha) * between

    @cached_property
    def size(self) -> Tensor:
        of_x, of_y = (
            self.alpha * side.squares.square() + (1 - self.alpha) * side.features.square().sum(2, keepdim=True)
            for side in (self.x, self.y)
        )
        return _total(self.x.weights[..., None] * of_x) + _total(self.y.weights[..., None] * of_y)

    def model_error(self, summary: Tensor, following: Tensor) -> Tensor:
        return 8 * self.alpha * _total((following - summary).square())

    def repeated(self, count: int) -> "BetweenClouds":
        """Return the batch with each item so many times in a row."""
        x, y = (Cloud._make(each.repeat_interleave(count, 0) for each in side) for side in (self.x, self.y))
        return replace(self, x=x, y=y, shape=(len(x.points),))


def _pairing(moments: Tensor) -> Tensor:
    """Return Σ π_ij π_kl ‖x_i - x_k‖² ‖y_j - y_l‖², (B,), given the sums of π times the products of the monomials."""

    def form(matrix: Tensor) -> Tensor:
        return torch.cat([matrix[:, 1:2], matrix[:, :1], -2 * matrix[:, 2:]], 1).mT

    return _total(moments * form(form(moments)))


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2))
