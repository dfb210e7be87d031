"""Check what the user passed and turn it into a `Batch`, differentiably."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .autograd.functions import opaque
from .backends import Backend
from .batch import Batch, Side, along
from .checks import FORBIDDEN, check_forbidden, check_side, check_tensor, common_shape, refuse
from .costs import NAMED_COSTS, Cost, Matrix
from .ranks import ALONE, Ranks
from .settings import Settings

# Clouds up to this size are not worth putting in spatial order.
UNORDERED_POINTS = 32
# Smaller shares of a side, other than 0, count as this one. Their powers would overflow.
LEAST_WEIGHT = 1e-30
MASKS = {"a": "x_mask", "b": "y_mask"}


class Marginals(NamedTuple):
    """The optional arguments that describe the two sides, as the user gave them."""

    a: Tensor | None = None
    b: Tensor | None = None
    x_mask: Tensor | None = None
    y_mask: Tensor | None = None


def point_batch(x: Tensor, y: Tensor, marginals: Marginals, settings: Settings) -> Batch:
    with settings.ranks.together() as facts:
        check_tensor("x", x, "(..., n, d)")
        check_tensor("y", y, "(..., m, d)")
        if x.shape[-1] != y.shape[-1] and not callable(settings.cost):
            raise ValueError(
                f"x and y differ in their last dimension: {tuple(x.shape)} and {tuple(y.shape)}. "
                "Pass points as rows, (..., n, d) and (..., m, d)."
            )
        reader = _reader({"x": x, "y": y}, (x.shape[-2], y.shape[-2]), marginals, settings, facts)
        rows = reader.with_points("x", x, reader.side("a", marginals.a, marginals.x_mask, x.shape[-2]))
        columns = reader.with_points("y", y, reader.side("b", marginals.b, marginals.y_mask, y.shape[-2]))
        facts["the points' dimension"] = x.shape[-1], y.shape[-1]
    rows = reader.ordered(reader.normalised("a", rows, marginals.a is None, settings.ranks))
    columns = reader.ordered(reader.normalised("b", columns, marginals.b is None, settings.ranks))
    return reader.between(rows, columns)


def matrix_batch(matrix: Tensor, marginals: Marginals, settings: Settings, name: str = "C") -> Batch:
    with settings.ranks.together() as facts:
        check_tensor(name, matrix, "(..., n, m)")
        reader = _reader({name: matrix}, matrix.shape[-2:], marginals, settings, facts)
        rows = reader.side("a", marginals.a, marginals.x_mask, matrix.shape[-2])
        columns = reader.side("b", marginals.b, marginals.y_mask, matrix.shape[-1])
        columns = reader.normalised("b", columns, marginals.b is None, ALONE)
        cost = reader.matrix(name, matrix, rows, columns)
        if settings.ranks is not ALONE:
            facts["the columns or b, by their hash"] = hash(tuple(columns.weights.flatten().tolist()))
    return reader.batch(cost, reader.normalised("a", rows, marginals.a is None, settings.ranks), columns, columns)


def against_itself(batch: Batch, side: Side, settings: Settings) -> Batch:
    """The problems between a side that was read before and itself."""
    return _Reader.after(batch, settings).between(side, side)


def source_batch(batch: Batch, points: Tensor | None, settings: Settings) -> Batch:
    """The batch with other source points, or its own, and equal weights on them. Nothing is exchanged."""
    if points is None:
        return replace(batch, x=replace(batch.x, weights=torch.ones_like(batch.x.weights)))
    check_tensor("points", points, "(..., k, d)")
    assert batch.x.points is not None
    source = batch.unflattened(batch.x.points)
    if common_shape({"points": (points, 2), "x": (source, 2)}) != batch.shape or points.shape[-1] != source.shape[-1]:
        raise ValueError(
            f"points has shape {tuple(points.shape)}. Pass it like x, {tuple(source.shape)}, with any number of rows."
        )
    reader = _Reader.after(batch, replace(settings, group=None))
    side = reader.with_points("points", points, reader.side("a", None, None, points.shape[-2]))
    return reader.between(reader.ordered(side), batch.y)


def _reader(
    main: dict[str, Tensor], sizes: tuple[int, ...], marginals: Marginals, settings: Settings, facts: dict[str, Any]
) -> "_Reader":
    """For the points or the matrix in `main`. Notes in `facts` what all ranks must agree on."""
    check_side(("a", marginals.a), ("x_mask", marginals.x_mask), sizes[0])
    check_side(("b", marginals.b), ("y_mask", marginals.y_mask), sizes[1])
    tensors = {name: (value, 2) for name, value in main.items()}
    shape = common_shape(tensors | {name: (value, 1) for name, value in marginals._asdict().items()})
    point_dtype = reduce(torch.promote_types, [value.dtype for value in main.values()])
    point_dtype = point_dtype if point_dtype.is_floating_point else torch.float32
    given = {name: value for name, value in (main | marginals._asdict()).items() if value is not None}
    dtype = torch.float64 if any(value.dtype == torch.float64 for value in given.values()) else torch.float32
    facts["the leading dimensions"] = shape
    facts["the arguments given"] = tuple(given)
    facts["what requires grad"] = tuple(name for name, value in given.items() if value.requires_grad)
    return _Reader(shape, dtype, point_dtype, next(iter(main.values())).device, settings, None)


@dataclass
class _Reader:
    """Builds checked sides and costs, and collects the poison that `check_finite=False` lets through."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    point_dtype: torch.dtype
    device: torch.device
    settings: Settings
    poison: Tensor | None

    @classmethod
    def after(cls, batch: Batch, settings: Settings) -> "_Reader":
        return cls(batch.shape, batch.dtype, batch.point_dtype, batch.x.weights.device, settings, batch.poison)

    def side(self, name: str, weights: Tensor | None, mask: Tensor | None, count: int) -> Side:
        mask = None if mask is None else self._flat(mask, 1, torch.bool)
        if weights is None:
            ones = torch.ones(math.prod(self.shape), count, dtype=torch.float64, device=self.device)
            return Side(ones if mask is None else ones * mask, mask)
        weights = self._flat(weights, 1)
        weights = self._finite(name, weights if mask is None else weights.where(mask, 0), 1 / count)
        refuse((weights < 0).any(1), self.shape, f"{name} has a negative weight", "Make it zero or more.")
        return Side(weights if mask is None else weights * mask, mask)

    def normalised(self, name: str, side: Side, uniform: bool, ranks: Ranks) -> Side:
        """With unit mass over all `ranks`, unless the user's weights count as they are."""
        if side.mask is not None:
            empty, fault = (ranks.sum(side.mask.sum(1)) == 0, f"{MASKS[name]} is all False")
            refuse(empty, self.shape, fault, "Mark at least one real point with True.")
        mass = ranks.sum(side.weights.sum(1, True))
        if not uniform:
            refuse(mass[:, 0] == 0, self.shape, f"{name} is all zero", "Give some real point a weight.")
            missing = (LEAST_WEIGHT * mass - side.weights).detach().clamp_min(0)
            side = replace(side, weights=side.weights + missing.where(side.weights > 0, 0))
        return replace(side, weights=side.weights / mass) if uniform or self.settings.balanced else side

    def with_points(self, name: str, points: Tensor, side: Side) -> Side:
        points = self._flat(points, 2)
        if side.mask is not None:
            real = points.detach().where(side.mask[..., None], 0)
            real = real.gather(1, along(side.mask.byte().argmax(1, True), points))
            points = points.where(side.mask[..., None], real)
        return replace(side, points=self._finite(name, points, 0.0))

    def ordered(self, side: Side) -> Side:
        assert side.points is not None
        if side.points.shape[1] <= UNORDERED_POINTS or callable(self.settings.cost):
            return side
        ordered = replace(side, order=opaque(Backend.order, side.points, side.weights))
        return replace(ordered, weights=ordered.arranged(side.weights), points=ordered.arranged(side.points))

    def between(self, x: Side, y_share: Side) -> Batch:
        y = y_share if self.settings.ranks is ALONE else self._gathered(y_share)
        with self.settings.ranks.together():
            cost = self._cost(x, y)
        return self.batch(cost, x, y, y_share)

    def matrix(self, name: str, values: Tensor, x: Side, y: Side) -> Matrix:
        values = self._flat(values, 2)
        if x.mask is not None:
            values = values.where(x.mask[:, :, None], 0)
        if y.mask is not None:
            values = values.where(y.mask[:, None], 0)
        values = self._finite(name, values, 0.0, forbidding=True)
        if values.detach().max() >= FORBIDDEN:
            # A column's partners may all lie on other ranks.
            rho = self.settings.rho if self.settings.ranks is ALONE else (self.settings.rho[0], 0.0)
            check_forbidden(name, values, x.weights, y.weights, self.settings.phi, rho, self.shape)
            values = values.where(values < FORBIDDEN, math.inf)
        return Matrix(values)

    def batch(self, cost: Cost, x: Side, y: Side, y_share: Side) -> Batch:
        poison = self.poison
        if not self.settings.check_finite and self.settings.ranks is not ALONE:
            poison = x.weights.new_zeros(len(x.weights)) if poison is None else poison
            poison = poison + self.settings.ranks.sum(poison.detach())
        return Batch(cost, x, y, y_share, self.shape, self.dtype, self.point_dtype, poison)

    def _gathered(self, share: Side) -> Side:
        assert share.points is not None
        gather, points = self.settings.ranks.gather, share.unsorted(share.points)
        mask = None if share.mask is None else gather(share.mask.byte()).bool()
        return self.ordered(Side(gather(share.unsorted(share.weights)), mask, gather(points)))

    def _cost(self, x: Side, y: Side) -> Cost:
        cost = self.settings.cost
        assert x.points is not None and y.points is not None
        if not callable(cost):
            return NAMED_COSTS[cost](x.points, y.points)
        clouds = (side.to(self.point_dtype).reshape(*self.shape, *side.shape[1:]) for side in (x.points, y.points))
        values, wanted = cost(*clouds), (*self.shape, x.points.shape[1], y.points.shape[1])
        check_tensor("cost(x, y)", values, "(..., n, m)")
        if values.shape != wanted:
            raise ValueError(f"cost(x, y) has shape {tuple(values.shape)}. Return one per pair, {wanted}.")
        return self.matrix("cost(x, y)", values, x, y)

    def _flat(self, value: Tensor, own: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """A copy with one batch dimension before its `own` last ones."""
        tail = value.shape[-own:]
        copy = value.to(dtype, copy=True, memory_format=torch.contiguous_format)
        return copy.expand(*self.shape, *tail).reshape(-1, *tail)

    def _finite(self, name: str, values: Tensor, filler: float, forbidding: bool = False) -> Tensor:
        """`values`, with `filler` all over the items that have NaN or inf. `forbidding` allows +inf."""
        if math.isfinite(values.detach().sum()):
            return values
        sound, fault = (values > -math.inf, "NaN or -inf") if forbidding else (values.isfinite(), "NaN or inf")
        faulty = ~sound.flatten(1).all(1)
        if not faulty.any():
            return values
        if self.settings.check_finite:
            remedy = "Mask such points, or pass check_finite=False to get a NaN loss for the item."
            refuse(faulty, self.shape, f"{name} has {fault}", remedy)
        spoiled = along(faulty, values)
        poison = values.where(spoiled, 0).flatten(1).sum(1) * values.new_zeros(len(values)).masked_fill(
            faulty, math.nan
        )
        self.poison = poison if self.poison is None else self.poison + poison
        return values.where(~spoiled, filler)
