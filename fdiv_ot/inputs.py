"""Turn what the user passed into one flat float64 batch, differentiably, and results back again."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .autograd.functions import opaque
from .checks import FORBIDDEN, check_forbidden, check_side, check_tensor, common_shape, refuse
from .costs import LOW_DIMENSION, NAMED_COSTS, Cost, Matrix
from .settings import Settings

# Clouds up to this size are not worth putting in spatial order.
UNORDERED_POINTS = 32


class Marginals(NamedTuple):
    """The optional arguments that describe the two sides, as the user gave them."""

    a: Tensor | None = None
    b: Tensor | None = None
    x_mask: Tensor | None = None
    y_mask: Tensor | None = None


@dataclass(frozen=True)
class Side:
    """One side of B problems. Weights and points are in the solver's order."""

    weights: Tensor  # (B, n); zero on padding
    mask: Tensor | None = None  # (B, n), in the user's order
    points: Tensor | None = None  # (B, n, d); padding repeats a real point
    order: Tensor | None = None  # (B, n): the user's index of each point

    def arranged(self, values: Tensor) -> Tensor:
        """Per-point values (B, n, ...) from the user's order into the solver's."""
        return values if self.order is None else values.gather(1, _along(self.order, values))

    def restored(self, values: Tensor) -> Tensor:
        """The other way, with zeros on padding."""
        if self.order is not None:
            values = torch.empty_like(values).scatter(1, _along(self.order, values), values)
        return values if self.mask is None else values.where(_along(self.mask, values), 0)

    def user_index(self, item: Tensor, index: Tensor) -> Tensor:
        return index if self.order is None else self.order[item, index]

    def has_real_zeros(self) -> bool:
        return bool(self.restored(self.weights == 0).any())


@dataclass(frozen=True)
class Batch:
    cost: Cost
    x: Side
    y: Side
    shape: tuple[int, ...]  # the user's leading dimensions, whose product is B
    dtype: torch.dtype  # of the results
    point_dtype: torch.dtype  # what a callable cost is given
    poison: Tensor | None  # (B,): NaN for items with non-finite input, else 0; spreads to their gradients too

    def unflattened(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))

    def spoiled(self, values: Tensor) -> Tensor:
        """Unflattened, and NaN for the items with non-finite input."""
        return self.unflattened(values if self.poison is None else values + _along(self.poison, values))

    def result(self, values: Tensor) -> Tensor:
        return self.spoiled(values).to(self.dtype)


def point_batch(x: Tensor, y: Tensor, marginals: Marginals, settings: Settings) -> Batch:
    check_tensor("x", x, "(..., n, d)")
    check_tensor("y", y, "(..., m, d)")
    if x.shape[-1] != y.shape[-1] and not callable(settings.cost):
        raise ValueError(
            f"x and y differ in their last dimension: {tuple(x.shape)} and {tuple(y.shape)}. "
            "Pass points as rows, (..., n, d) and (..., m, d)."
        )
    reader = _Reader({"x": x, "y": y}, marginals, x.shape[-2], y.shape[-2], settings)
    sides = [reader.with_points(*arguments) for arguments in zip("xy", (x, y), reader.sides, strict=True)]
    return reader.batch(reader.cost_between(*sides), *sides)


def matrix_batch(matrix: Tensor, marginals: Marginals, settings: Settings, name: str = "C") -> Batch:
    check_tensor(name, matrix, "(..., n, m)")
    reader = _Reader({name: matrix}, marginals, matrix.shape[-2], matrix.shape[-1], settings)
    return reader.batch(reader.matrix(name, matrix, *reader.sides), *reader.sides)


def paired(batch: Batch, x: Side, y: Side, settings: Settings) -> Batch:
    """The batch of problems between two sides that were read before."""
    reader = _Costs(batch.shape, batch.point_dtype, settings, batch.poison)
    return replace(batch, cost=reader.cost_between(x, y), x=x, y=y, poison=reader.poison)


def source_batch(batch: Batch, points: Tensor | None, settings: Settings) -> Batch:
    """The batch with other source points, or its own, and equal weights on them."""
    if points is None:
        return replace(batch, x=replace(batch.x, weights=torch.ones_like(batch.x.weights)))
    check_tensor("points", points, "(..., k, d)")
    assert batch.x.points is not None
    source = batch.unflattened(batch.x.points)
    shape = common_shape({"points": (points, 2), "x": (source, 2)})
    if shape != batch.shape or points.shape[-1] != source.shape[-1]:
        raise ValueError(
            f"points has shape {tuple(points.shape)}. Pass it like x, {tuple(source.shape)}, with any number of rows."
        )
    reader = _Costs(shape, batch.point_dtype, settings, batch.poison)
    side = reader.with_points("points", points, Side(source.new_ones(len(batch.x.points), points.shape[-2])))
    return paired(replace(batch, poison=reader.poison), side, batch.y, settings)


class _Costs:
    """Builds checked costs, and collects the poison of items that `check_finite=False` lets through."""

    def __init__(
        self, shape: tuple[int, ...], point_dtype: torch.dtype, settings: Settings, poison: Tensor | None
    ) -> None:
        self.shape, self.point_dtype, self.settings, self.poison = shape, point_dtype, settings, poison

    def flat(self, value: Tensor, own: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """A copy with one batch dimension before its `own` last ones."""
        tail = value.shape[-own:]
        copy = value.to(dtype, copy=True, memory_format=torch.contiguous_format)
        return copy.expand(*self.shape, *tail).reshape(-1, *tail)

    def finite(self, name: str, values: Tensor, filler: float, fault: str = "NaN or inf") -> Tensor:
        if math.isfinite(values.detach().sum()):
            return values
        sound = values.isfinite() if fault == "NaN or inf" else values > -math.inf
        faulty = ~sound.flatten(1).all(1)
        if self.settings.check_finite:
            remedy = "Mask such points, or pass check_finite=False to get a NaN loss for the item."
            refuse(faulty, self.shape, f"{name} has {fault}", remedy)
        if faulty.any():
            spoiled = _along(faulty, values)
            poison = values.where(spoiled, 0).flatten(1).sum(1) * torch.where(faulty, math.nan, 0.0)
            self.poison = poison if self.poison is None else self.poison + poison
            return values.where(~spoiled, filler)
        return values

    def with_points(self, name: str, points: Tensor, side: Side) -> Side:
        points = self.flat(points, 2)
        if side.mask is not None:
            real = points.detach().gather(1, _along(side.mask.byte().argmax(1, True), points))
            points = points.where(side.mask[..., None], real)
        points = self.finite(name, points, 0.0)
        if (
            points.shape[1] <= UNORDERED_POINTS
            or points.shape[2] > LOW_DIMENSION
            or callable(self.settings.cost)
        ):
            return replace(side, points=points)
        from .backends.numba.ordering import kd_order

        side = replace(side, order=opaque(kd_order, points, side.weights))
        return replace(side, weights=side.arranged(side.weights), points=side.arranged(points))

    def cost_between(self, x: Side, y: Side) -> Cost:
        cost = self.settings.cost
        assert x.points is not None and y.points is not None
        if not callable(cost):
            return NAMED_COSTS[cost](x.points, y.points)
        clouds = [
            points.to(self.point_dtype).reshape(*self.shape, *points.shape[1:])
            for points in (x.points, y.points)
        ]
        values, wanted = cost(*clouds), (*self.shape, x.points.shape[1], y.points.shape[1])
        check_tensor("cost(x, y)", values, "(..., n, m)")
        if values.shape != wanted:
            raise ValueError(
                f"cost(x, y) has shape {tuple(values.shape)}. Return one cost per pair, {wanted}."
            )
        return self.matrix("cost(x, y)", values, x, y)

    def matrix(self, name: str, values: Tensor, x: Side, y: Side) -> Matrix:
        values = self.flat(values, 2)
        if x.mask is not None:
            values = values.where(x.mask[:, :, None], 0)
        if y.mask is not None:
            values = values.where(y.mask[:, None], 0)
        values = self.finite(name, values, 0.0, "NaN or -inf")
        if values.detach().max() >= FORBIDDEN:
            check_forbidden(
                name, values, x.weights, y.weights, self.settings.phi, self.settings.rho, self.shape
            )
            values = values.where(values < FORBIDDEN, math.inf)
        return Matrix(values)


class _Reader(_Costs):
    """Reads the sides too."""

    def __init__(
        self, main: dict[str, Tensor], marginals: Marginals, n: int, m: int, settings: Settings
    ) -> None:
        a, b, x_mask, y_mask = marginals
        check_side(("a", a), ("x_mask", x_mask), n)
        check_side(("b", b), ("y_mask", y_mask), m)
        tensors = {name: (value, 2) for name, value in main.items()}
        shape = common_shape(tensors | {name: (value, 1) for name, value in marginals._asdict().items()})
        point_dtype = reduce(torch.promote_types, [value.dtype for value in main.values()])
        super().__init__(
            shape, point_dtype if point_dtype.is_floating_point else torch.float32, settings, None
        )
        dtypes = [value.dtype for value in (*main.values(), a, b) if value is not None]
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.device = next(iter(main.values())).device
        self.sides = self._side("a", a, "x_mask", x_mask, n), self._side("b", b, "y_mask", y_mask, m)

    def _side(
        self, name: str, weights: Tensor | None, mask_name: str, mask: Tensor | None, count: int
    ) -> Side:
        if mask is not None:
            mask = self.flat(mask, 1, torch.bool)
            refuse(
                ~mask.any(1),
                self.shape,
                f"{mask_name} is all False",
                "Mark at least one real point with True.",
            )
        if weights is None:
            if mask is None:
                size = math.prod(self.shape), count
                return Side(torch.full(size, 1 / count, dtype=torch.float64, device=self.device))
            return Side(mask.double() / mask.sum(1, True), mask)
        weights = self.flat(weights, 1)
        weights = self.finite(name, weights if mask is None else weights.where(mask, 0), 1 / count)
        refuse(
            (weights < 0).any(1), self.shape, f"{name} has a negative weight", "Weights must be zero or more."
        )
        mass = weights.sum(1, True)
        refuse(
            mass[:, 0] == 0, self.shape, f"{name} is all zero", "Give at least one real point some weight."
        )
        return Side(weights / mass if min(self.settings.rho) == math.inf else weights, mask)

    def batch(self, cost: Cost, x: Side, y: Side) -> Batch:
        return Batch(cost, x, y, self.shape, self.dtype, self.point_dtype, self.poison)


def _along(index: Tensor, values: Tensor) -> Tensor:
    """`index` repeated over the further dimensions of `values`."""
    rest = values.shape[index.dim() :]
    return index.reshape(*index.shape, *[1] * len(rest)).expand(*index.shape, *rest)
