"""The cost of every pair, either stored (`Matrix`) or computed from points when needed (`Points`).

Tensors here have one batch dimension B.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .formulas import sqrt, where

# Pairs that one dense block may hold: 16 MB in float64, of which an operation needs about ten at once.
BLOCK_PAIRS = 2**21
# Up to this dimension, costs are summed coordinate by coordinate and points are worth sorting.
LOW_DIMENSION = 6


class Quadratic:
    """|x - y|² / 2. A metric is `finish(Σ term(x_k - y_k))`, and `gradient` its derivative in x_k."""

    @staticmethod
    def term(difference: Tensor) -> Tensor:
        return difference * difference

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        return 0.5 * total

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return difference


class Euclidean(Quadratic):
    @staticmethod
    def finish(total: Tensor) -> Tensor:
        # The inner `where` keeps autograd away from the infinite slope at zero.
        return where(total > 0, sqrt(where(total > 0, total, 1.0)), 0.0)

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return where(cost > 0, difference / cost, 0.0)


class Cityblock(Quadratic):
    @staticmethod
    def term(difference: Tensor) -> Tensor:
        return abs(difference)

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        return total

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return where(abs(difference) > 0, difference / abs(difference), 0.0)


Metric = type[Quadratic]


@dataclass(frozen=True)
class Points:
    x: Tensor  # (B, n, d)
    y: Tensor  # (B, m, d)
    metric: Metric

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.x.shape[0], self.x.shape[1], self.y.shape[1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """What gradients are taken with respect to."""
        return self.x, self.y

    @property
    def low_dimensional(self) -> bool:
        return self.x.shape[2] <= LOW_DIMENSION

    def with_tensors(self, *tensors: Tensor) -> "Points":
        return Points(tensors[0], tensors[1], self.metric)

    def transposed(self) -> "Points":
        return Points(self.y, self.x, self.metric)

    def block(self, rows: slice) -> Tensor:
        """The costs of some rows, (B, rows, m)."""
        if self.metric is Quadratic and not self.low_dimensional:
            x, y = self._factors
            return torch.bmm(x[:, rows], y.mT).clamp_min_(0)
        if self.metric is Cityblock:
            return torch.cdist(self.x[:, rows], self.y, p=1)
        distance = torch.cdist(self.x[:, rows], self.y, compute_mode="donot_use_mm_for_euclid_dist")
        return distance if self.metric is Euclidean else distance.square_().mul_(0.5)

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """The costs of listed pairs, differentiable to any order."""
        if self.metric is Quadratic and len(item) * self.x.shape[2] > 4 * math.prod(self.shape):
            x, y = self._factors
            return torch.bmm(x, y.mT)[item, row, column]
        return self.metric.finish(self.metric.term(self.x[item, row] - self.y[item, column]).sum(-1))

    def pull(self, rows: slice, field: Tensor, gradients: tuple[Tensor, ...]) -> None:
        """Add the gradient of Σ field · block(rows) to `gradients`."""
        to_x, to_y = gradients
        if self.metric is Quadratic:
            x, y = (factor[..., :-2] for factor in self._factors)  # centred, and y negated
            to_x[:, rows] += torch.baddbmm(field.sum(2)[..., None] * x[:, rows], field, y)
            to_y -= torch.baddbmm(field.sum(1)[..., None] * y, field.mT, x[:, rows])
            return
        cost = self.block(rows)
        for k in range(self.x.shape[2]):
            flow = field * self.metric.gradient(self.x[:, rows, k, None] - self.y[:, None, :, k], cost)
            to_x[:, rows, k] += flow.sum(2)
            to_y[..., k] -= flow.sum(1)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the quadratic cost; centred first, so that little cancels."""
        centre = self.y.detach()[:, :: -(-self.y.shape[1] // 16)].sort(1).values  # a median, which outliers leave alone
        centre = centre[:, None, (centre.shape[1] - 1) // 2]
        x, y = self.x - centre, centre - self.y
        half_x, half_y = (0.5 * side.square().sum(2, keepdim=True) for side in (x, y))
        return (torch.cat([x, half_x, torch.ones_like(half_x)], 2), torch.cat([y, torch.ones_like(half_y), half_y], 2))


@dataclass(frozen=True)
class Matrix:
    values: Tensor  # (B, n, m); +inf forbids a pair
    low_dimensional = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape[0], self.values.shape[1], self.values.shape[2]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def with_tensors(self, *tensors: Tensor) -> "Matrix":
        return Matrix(tensors[0])

    def transposed(self) -> "Matrix":
        return Matrix(self.values.mT)

    def block(self, rows: slice) -> Tensor:
        return self.values[:, rows]

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        return self.values[item, row, column]

    def pull(self, rows: slice, field: Tensor, gradients: tuple[Tensor, ...]) -> None:
        gradients[0][:, rows] += field


Cost = Points | Matrix


def row_blocks(cost: Cost, pairs: int = BLOCK_PAIRS) -> Iterator[slice]:
    """Cut the rows into runs of about `pairs` pairs over the whole batch."""
    items, n, m = cost.shape
    step = max(1, pairs // (items * m))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def _on_sphere(points: Tensor, side: int) -> Tensor:
    """Unit vectors. A zero vector goes to an extra axis of its side's own, at right angles to all others."""
    square = points.square().sum(-1, keepdim=True)
    zero = square == 0
    extra = [zero, torch.zeros_like(zero)]
    return torch.cat([where(zero, 0.0, points / where(zero, 1.0, square).sqrt()), extra[side], extra[1 - side]], -1)


NAMED_COSTS = {
    "half_sqeuclidean": lambda x, y: Points(x, y, Quadratic),
    "sqeuclidean": lambda x, y: Points(x * math.sqrt(2), y * math.sqrt(2), Quadratic),
    "euclidean": lambda x, y: Points(x, y, Euclidean),
    "cityblock": lambda x, y: Points(x, y, Cityblock),
    "cosine": lambda x, y: Points(_on_sphere(x, 0), _on_sphere(y, 1), Quadratic),
}
