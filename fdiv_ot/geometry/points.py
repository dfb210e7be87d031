"""The cost between two clouds under a `Metric`, which is computed when it is needed and never stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.indexing import taken
from ..core.marginal import Marginal
from ..core.tuning import COARSEST_FEATURES, COARSEST_POINTS, LOW_DIMENSION
from .coarsening import coarsened_cloud
from .cost import BLOCK_PAIRS, Coarsened, Cost, Order
from .metrics import Cityblock, Euclidean, Metric, Quadratic
from .outliers import Winsorise
from .point_scales import point_scales
from .scales import Scales

# A matrix product rounds too much for a pair whose squared distance is below this share of its row's from the centre.
# A root magnifies that rounding, so the second share is for the quadratic cost alone.
NEAR = 1e-4
NEAR_FOR_SQUARES = 1e-8
# A centre, or a difference between two points, is first sought in about this many points or coordinates.
SAMPLE = 16
# The whole matrix is summed over slices of the axes, each with about so many numbers (1 MB) to stay in the cache. A
# slice has at least MIN_CENTRED_AXES, since its product also reads and writes every pair.
CENTRED_NUMBERS = 2**17
MIN_CENTRED_AXES = 256
# `at` takes one matrix product once the differences of the listed pairs would hold this many numbers for each pair.
DENSE_LISTING = 4
# At its peak, `at` or its backward pass holds this many numbers for each one that it gathers.
LISTING_COPIES = 4


@dataclass(frozen=True)
class Points(Cost):
    x: Tensor  # (B, n, d)
    y: Tensor  # (B, m, d)
    metric: type[Metric]

    is_stored = False
    least = 0

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.x.shape[0], self.x.shape[1], self.y.shape[1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.x, self.y

    def with_tensors(self, *tensors: Tensor) -> "Points":
        return Points(tensors[0], tensors[1], self.metric)

    def block(self, rows: slice) -> Tensor:
        _, n, m = self.shape
        is_small = n * m <= (n + m) * self.x.shape[2] and not (self.x.requires_grad or self.y.requires_grad)
        return self._all_costs[:, rows] if is_small else self._block(rows)

    @cached_property
    def _all_costs(self) -> Tensor:
        """The whole matrix, which is kept only where it takes less memory than the points."""
        if self.low_dimensional or not self.metric.sums_squares:
            return self._block(slice(None))
        # A few axes are centred at a time, since fresh memory for copies of the points takes longer than their product.
        (items, n, m), d = self.shape, self.x.shape[2]
        halves, width = self.x.new_zeros(items, n, m), max(MIN_CENTRED_AXES, CENTRED_NUMBERS // (items * (n + m)))
        of_x, of_y = (self.x.new_zeros(items, count) for count in (n, m))
        for axes in (slice(first, first + width) for first in range(0, d, width)):
            x, y = (side[..., axes] - self.centre[..., axes] for side in self.tensors)
            of_x, of_y = of_x + _half_squares(x), of_y + _half_squares(y)
            halves.baddbmm_(x, y.mT, alpha=-1)
        return self._finished(halves.add_(of_x[..., None]).add_(of_y[:, None]), of_x, slice(None))

    def _block(self, rows: slice) -> Tensor:
        if self.low_dimensional or not self.metric.sums_squares:
            return self.metric.pairwise(self.x[:, rows], self.y)
        (x, y), (of_x, of_y) = self.centred, self.half_squares
        halves = (of_x[:, rows, None] + of_y[:, None]).baddbmm_(x[:, rows], y.mT, alpha=-1)
        return self._finished(halves, of_x, rows)

    def _finished(self, halves: Tensor, of_x: Tensor, rows: slice) -> Tensor:
        """Turn some rows' half squared distances from a product into costs. `of_x` are the `half_squares` of x."""
        # The product rounds too much for near pairs, so they are measured directly.
        limits = (NEAR_FOR_SQUARES if self.is_quadratic else NEAR) * of_x[:, rows]
        item, row = (halves.amin(2) < limits).nonzero(as_tuple=True)
        near, column = (halves[item, row] < limits[item, row, None]).nonzero(as_tuple=True)
        costs = halves
        if not self.is_quadratic:
            squares = halves.clamp_min_(0).mul_(2)
            costs = squares.sqrt_() if self.metric is Euclidean else self.metric.finish(squares)
        if len(near):
            item, row = item[near], row[near]
            costs[item, row, column] = self.exactly_at(item, row + rows.indices(self.shape[1])[0], column)
        return costs

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        if self._lists_by_product(len(item)):
            (x, y), (of_x, of_y) = self.centred, self.half_squares
            return of_x[item, row] + of_y[item, column] - torch.bmm(x, y.mT)[item, row, column]
        return self._by_differences(item, row, column)

    def exactly_at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        # The result is allocated first. Small results that were kept between the large temporary blocks would fragment
        # the heap, which would then grow by a whole block for each of them.
        costs, size = self.x.new_empty(len(item)), BLOCK_PAIRS // self.x.shape[2] + 1
        for block in (slice(start, start + size) for start in range(0, len(item), size)):
            costs[block] = self._by_differences(item[block], row[block], column[block])
        return costs

    def _by_differences(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        return self.metric.finish(self.metric.term(self.x[item, row] - self.y[item, column]).sum(-1))

    def listing_bytes(self, count: int) -> int:
        numbers = math.prod(self.shape) if self._lists_by_product(count) else count * self.x.shape[2]
        return LISTING_COPIES * numbers * self.x.element_size()

    def _lists_by_product(self, count: int) -> bool:
        return self.is_quadratic and count * self.x.shape[2] > DENSE_LISTING * math.prod(self.shape)

    def add_vjp(self, rows: slice, cotangent: Tensor, gradients: tuple[Tensor, ...]) -> None:
        if self.is_quadratic:
            x, y = self.centred
            gradients[0][:, rows] += torch.baddbmm(cotangent.sum(2)[..., None] * x[:, rows], cotangent, y, alpha=-1)
            for to_y in gradients[1:]:  # It may be left out.
                to_y += torch.baddbmm(cotangent.sum(1)[..., None] * y, cotangent.mT, x[:, rows], alpha=-1)
            return
        to_x, to_y = gradients
        costs = self.block(rows)
        for k in range(self.x.shape[2]):
            terms = cotangent * self.metric.gradient(self.x[:, rows, k, None] - self.y[:, None, :, k], costs)
            to_x[:, rows, k] += terms.sum(2)
            to_y[..., k] -= terms.sum(1)

    def transposed(self) -> "Points":
        return Points(self.y, self.x, self.metric)

    def subset(self, rows: Tensor, columns: Tensor) -> "Points":
        return Points(taken(self.x, rows), taken(self.y, columns), self.metric)

    def scales(self, rows: Marginal, columns: Marginal, winsorise: Winsorise) -> Scales:
        return point_scales(self.x, self.y, self.metric, rows, columns, winsorise)

    @property
    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.x, self.y

    @property
    def kernel_metric(self) -> type[Metric]:
        return self.metric

    @property
    def low_dimensional(self) -> bool:
        return self.x.shape[2] <= LOW_DIMENSION

    @property
    def has_box_bounds(self) -> bool:
        return self.low_dimensional and (self.metric.is_norm or self.metric.is_quadratic)

    @property
    def is_quadratic(self) -> bool:
        return self.metric.is_quadratic

    def is_symmetric(self) -> bool:
        return torch.equal(self.x, self.y)

    def repeats(self) -> tuple[Tensor, Tensor]:
        return _repeats(self.x), _repeats(self.y)

    def coarsened(self, rows: Marginal, columns: Marginal, order: Order) -> Coarsened | None:
        coarsest = COARSEST_POINTS if self.low_dimensional else COARSEST_FEATURES
        if max(rows.largest_part(), self.shape[2]) <= coarsest:
            return None
        (x, a), (y, b) = (
            coarsened_cloud(points, side.weights, order) if points.shape[1] > coarsest else (points, side.weights)
            for points, side in ((self.x, rows), (self.y, columns))
        )
        return Coarsened(self.with_tensors(x, y), a, b)

    def column_separation(self, best: Tensor) -> Tensor:
        if not (self.low_dimensional and self.is_quadratic):
            return super().column_separation(best)
        return Quadratic.pairwise(taken(self.y, best), self.y).mul_(2)

    @cached_property
    def centre(self) -> Tensor:
        """A median of y, (B, 1, d), which outliers leave alone."""
        sample = self.y.detach()[:, :: -(-self.y.shape[1] // SAMPLE)]
        return sample.mT.contiguous().sort(2).values[:, None, :, (sample.shape[1] - 1) // 2].contiguous()

    @cached_property
    def centred(self) -> tuple[Tensor, Tensor]:
        """x and y less the `centre`, so that little cancels in their products."""
        return self.x - self.centre, self.y - self.centre

    @cached_property
    def half_squares(self) -> tuple[Tensor, ...]:
        """Half the squared length of each `centred` point, (B, n) and (B, m)."""
        return tuple(map(_half_squares, self.centred))


def _half_squares(points: Tensor) -> Tensor:
    if points.requires_grad:  # A norm needs no copy, but has no second derivative at 0.
        return 0.5 * torch.linalg.vecdot(points, points)
    return torch.linalg.vector_norm(points, dim=2).square_().mul_(0.5)


def _repeats(points: Tensor) -> Tensor:
    """Mark the points that equal the one before, (B, n - 1). A few coordinates usually show that none does."""
    few = points[..., :: points.shape[2] // SAMPLE | 1] if points.shape[2] > LOW_DIMENSION else points[..., :1]
    alike = (few[:, 1:] == few[:, :-1]).all(2)
    if alike.any():
        item, row = alike.nonzero(as_tuple=True)
        alike[item, row] = (points[item, row] == points[item, row + 1]).all(1)
    return alike


def _on_sphere(points: Tensor, side: int) -> Tensor:
    """Normalise the points. A zero vector goes to an extra axis of its side's own, at right angles to all others."""
    square = points.square().sum(-1, keepdim=True)
    zero = square == 0
    extra = [zero, torch.zeros_like(zero)]
    unit = torch.where(zero, 0.0, points / torch.where(zero, 1.0, square).sqrt())
    return torch.cat([unit, extra[side], extra[1 - side]], -1)


# These are the names that the option `cost` takes. Each maps the clouds to a `Cost`, differentiably.
NAMED_COSTS: dict[str, Callable[[Tensor, Tensor], Cost]] = {
    "half_sqeuclidean": lambda x, y: Points(x, y, Quadratic),
    "sqeuclidean": lambda x, y: Points(x * math.sqrt(2), y * math.sqrt(2), Quadratic),
    "euclidean": lambda x, y: Points(x, y, Euclidean),
    "cityblock": lambda x, y: Points(x, y, Cityblock),
    "cosine": lambda x, y: Points(_on_sphere(x, 0), _on_sphere(y, 1), Quadratic),
}
