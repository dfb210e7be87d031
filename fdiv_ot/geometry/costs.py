"""The cost of every pair, either stored (`Matrix`) or computed from points when needed (`Points`).

Tensors here have one batch dimension B.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..formulas import sqrt, where

# Pairs that one dense block may hold: 16 MB in float64, of which an operation needs about ten at once.
BLOCK_PAIRS = 2**21
# Up to this dimension, costs are summed coordinate by coordinate and points are worth sorting.
LOW_DIMENSION = 6
# In more dimensions, they are worth sorting and merging only in clouds of more points than this.
UNSORTED_FEATURES = 1500
# A pair is near if its squared distance is less than this share of its row's from the centre.
NEAR = 1e-4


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
        if self.low_dimensional and not self.x.is_cpu:
            return self.block_by_axes(rows)
        if self.metric is Cityblock:
            return torch.cdist(self.x[:, rows], self.y, p=1)
        if self.low_dimensional:
            distance = distances(self.x[:, rows], self.y)
            return distance if self.metric is Euclidean else distance.square_().mul_(0.5)
        (x, y), (of_x, of_y) = self.centred, self.half_squares
        halves = (of_x[:, rows, None] + of_y[:, None]).baddbmm_(x[:, rows], y.mT, alpha=-1)
        if self.metric is Quadratic:
            return halves.clamp_min_(0)
        # A root would magnify the rounding in a small square, so near pairs are measured directly.
        item, row = (halves.amin(2) < NEAR * of_x[:, rows]).nonzero(as_tuple=True)
        near, column = (halves[item, row] < NEAR * of_x[:, rows][item, row, None]).nonzero(as_tuple=True)
        distance = halves.clamp_min_(0).mul_(2).sqrt_()
        for pairs in torch.stack([item[near], row[near], column]).split(BLOCK_PAIRS // x.shape[2] + 1, 1):
            distance[tuple(pairs)] = (self.x[:, rows][pairs[0], pairs[1]] - self.y[pairs[0], pairs[2]]).norm(dim=1)
        return distance

    def block_by_axes(self, rows: slice) -> Tensor:
        """The same without `cdist`, which on CUDA gives each pair a block of 256 threads."""
        terms = (self.metric.term(self.x[:, rows, k, None] - self.y[:, None, :, k]) for k in range(self.x.shape[2]))
        return self.metric.finish(reduce(torch.add, terms))

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """The costs of listed pairs, differentiable to any order."""
        if self.metric is Quadratic and len(item) * self.x.shape[2] > 4 * math.prod(self.shape):
            (x, y), (of_x, of_y) = self.centred, self.half_squares
            return of_x[item, row] + of_y[item, column] - torch.bmm(x, y.mT)[item, row, column]
        return self.metric.finish(self.metric.term(self.x[item, row] - self.y[item, column]).sum(-1))

    def pull(self, rows: slice, field: Tensor, gradients: tuple[Tensor, ...]) -> None:
        """Add the gradient of Σ field · block(rows) to `gradients`."""
        to_x, to_y = gradients
        if self.metric is Quadratic:
            x, y = self.centred
            to_x[:, rows] += torch.baddbmm(field.sum(2)[..., None] * x[:, rows], field, y, alpha=-1)
            to_y += torch.baddbmm(field.sum(1)[..., None] * y, field.mT, x[:, rows], alpha=-1)
            return
        cost = self.block(rows)
        for k in range(self.x.shape[2]):
            flow = field * self.metric.gradient(self.x[:, rows, k, None] - self.y[:, None, :, k], cost)
            to_x[:, rows, k] += flow.sum(2)
            to_y[..., k] -= flow.sum(1)

    @cached_property
    def centred(self) -> tuple[Tensor, Tensor]:
        """x and y from a median, which outliers leave alone, so that little cancels in their products."""
        sample = self.y.detach()[:, :: -(-self.y.shape[1] // 16)]
        centre = sample.mT.contiguous().sort(2).values[:, None, :, (sample.shape[1] - 1) // 2]
        return self.x - centre, self.y - centre

    @cached_property
    def half_squares(self) -> tuple[Tensor, ...]:
        return tuple(0.5 * torch.linalg.vecdot(side, side) for side in self.centred)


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


def distances(x: Tensor, y: Tensor) -> Tensor:
    """By differences, (B, n, m)."""
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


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
