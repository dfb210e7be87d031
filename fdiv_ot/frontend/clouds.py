"""Check the user's clouds, or cost matrix, together with their weights and masks, and read them into a `Batch`."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.autodiff import opaque
from ..core.ranks import ALONE
from .batch import Batch, Frame, Side
from .checks import check_side, check_tensor, common_shape
from .mistakes import named_mistakes
from .reader import DeferredChecks, Reader
from .settings import Settings
from .sparse import sparse_cost, stored_pairs


class Marginals(NamedTuple):
    """The optional arguments that describe the two sides, as the user gave them."""

    a: Tensor | None = None
    b: Tensor | None = None
    x_mask: Tensor | None = None
    y_mask: Tensor | None = None


@dataclass(frozen=True)
class Clouds:
    """The two sides, before they are broadcast: each cloud is checked and sorted once, however many partners it has."""

    frame: Frame
    settings: Settings
    x: Side
    y: Side
    # These are the indices (B,) of each item's cloud on a side, or None if every item has a cloud of its own there.
    x_places: Tensor | None = None
    y_places: Tensor | None = None

    def batch(self) -> Batch:
        """Broadcast the two sides against each other, and set up the cost between them."""
        x, y = (
            side if places is None else side.selected(places)
            for side, places in ((self.x, self.x_places), (self.y, self.y_places))
        )
        return Reader.after(self.frame, x, self.settings).between(x, y)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The differentiable inputs: x, a, y and b."""
        assert self.x.points is not None and self.y.points is not None
        return self.x.points, self.x.weights, self.y.points, self.y.weights

    def with_tensors(self, *tensors: Tensor) -> "Clouds":
        x, a, y, b = tensors
        return replace(self, x=replace(self.x, points=x, weights=a), y=replace(self.y, points=y, weights=b))

    def places(self, items: slice) -> tuple[Tensor, ...]:
        """Return the indices of some items' clouds along the first dimension of each of the `tensors`."""
        own = torch.arange(*items.indices(self.frame.items), device=self.x.weights.device)
        x, y = (own if places is None else places[items] for places in (self.x_places, self.y_places))
        return x, x, y, y

    def chunk(self, items: slice) -> "Clouds":
        """Return the clouds of some items, with one leading dimension and without a NaN mask."""
        x, _, y, _ = self.places(items)
        frame = replace(self.frame, shape=(len(x),), nan_mask=None)
        return Clouds(frame, self.settings, self.x.selected(x), self.y.selected(y))


def read_clouds(x: Tensor, y: Tensor, marginals: Marginals, settings: Settings, fills_empty: bool = False) -> Clouds:
    """Check, normalise and sort the clouds x (..., n, d) and y (..., m, d).

    With `fills_empty`, a side without weight gets equal weights instead of being refused.
    """
    deferred = DeferredChecks() if settings.ranks is ALONE else None
    reader, (of_x, rows), (of_y, columns) = _sides(x, y, marginals, settings, deferred, fills_empty)
    if deferred and deferred.any_failed():
        # Read the sides again with immediate checks, which name the fault or add the item to the NaN mask.
        reader, (of_x, rows), (of_y, columns) = _sides(x, y, marginals, settings, None, fills_empty)
    rows, columns = of_x.ordered(rows), of_y.ordered(columns)
    places = [
        None if own.shape == reader.shape else opaque(partial(_places, own, reader.shape)) for own in (of_x, of_y)
    ]
    nan_masks = [
        own.nan_mask if at is None else own.nan_mask[at]
        for own, at in zip((of_x, of_y), places, strict=True)
        if own.nan_mask is not None
    ]
    frame = Frame(reader.shape, reader.dtype, reader.point_dtype, reduce(torch.add, nan_masks) if nan_masks else None)
    return Clouds(frame, settings, rows, columns, *places)


def _sides(
    x: Tensor, y: Tensor, marginals: Marginals, settings: Settings, deferred: DeferredChecks | None, fills_empty: bool
) -> tuple[Reader, tuple[Reader, Side], tuple[Reader, Side]]:
    """Check and normalise both sides. Return the reader of the whole batch, and each side with its own reader."""
    with settings.ranks.together(x) as facts, named_mistakes(x, y, marginals.a, marginals.b):
        check_tensor("x", x, "(..., n, d)")
        check_tensor("y", y, "(..., m, d)")
        if x.shape[-1] != y.shape[-1] and not callable(settings.cost):
            raise ValueError(
                f"x and y differ in their last dimension: {tuple(x.shape)} and {tuple(y.shape)}. "
                "Pass points as rows, (..., n, d) and (..., m, d)."
            )
        reader = _reader({"x": x, "y": y}, (x.shape[-2], y.shape[-2]), marginals, settings, facts)
        of_x, of_y = (
            replace(reader, shape=_own_shape(reader, *side), deferred=deferred, fills_empty=fills_empty)
            for side in zip((x, y), marginals[:2], marginals[2:], strict=True)
        )
        rows = of_x.with_points("x", x, of_x.side("a", marginals.a, marginals.x_mask, x.shape[-2]))
        columns = of_y.with_points("y", y, of_y.side("b", marginals.b, marginals.y_mask, y.shape[-2]))
        facts["the points' dimension"] = x.shape[-1], y.shape[-1]
    rows = of_x.normalised("a", rows, marginals.a is None, settings.ranks)
    return reader, (of_x, rows), (of_y, of_y.normalised("b", columns, marginals.b is None, settings.ranks))


def _own_shape(reader: Reader, points: Tensor, weights: Tensor | None, mask: Tensor | None) -> tuple[int, ...]:
    """Return one side's leading dimensions before broadcasting, padded with ones to as many as the batch has.

    A side that is shared among ranks gets the batch's own, because ranks exchange whole batches.
    """
    if points.shape[:-2] == reader.shape or reader.settings.ranks is not ALONE:
        return reader.shape
    shape = common_shape({"points": (points, 2), "weights": (weights, 1), "mask": (mask, 1)})
    return (1,) * (len(reader.shape) - len(shape)) + shape


def _places(own: Reader, shape: tuple[int, ...]) -> Tensor:
    """Return the index of each item's cloud, (B,), when the side that `own` has read is broadcast to `shape`."""
    return torch.arange(math.prod(own.shape), device=own.device).view(own.shape).expand(shape).flatten()


def matrix_batch(matrix: Any, marginals: Marginals, settings: Settings, name: str = "C") -> Batch:
    """Check a dense or sparse cost matrix (..., n, m) and its marginals, and read them. Errors call it `name`."""
    if (pairs := stored_pairs(name, matrix)) is not None:
        matrix = pairs.placeholder
    with settings.ranks.together(matrix) as facts, named_mistakes(matrix, marginals.a, marginals.b):
        check_tensor(name, matrix, "(..., n, m)")
        reader = _reader({name: matrix}, matrix.shape[-2:], marginals, settings, facts)
        rows = reader.side("a", marginals.a, marginals.x_mask, matrix.shape[-2])
        columns = reader.side("b", marginals.b, marginals.y_mask, matrix.shape[-1])
        columns = reader.normalised("b", columns, marginals.b is None, ALONE)
        cost = sparse_cost(name, pairs, reader, rows, columns) if pairs else reader.matrix(name, matrix, rows, columns)
        if settings.ranks is not ALONE:
            facts["the columns or b, by their hash"] = hash(tuple(columns.weights.flatten().tolist()))
    return reader.batch(cost, reader.normalised("a", rows, marginals.a is None, settings.ranks), columns, columns)


def against_itself(batch: Batch, side: Side, settings: Settings) -> Batch:
    """Return the problems between one side of a batch and itself, as debiasing needs them."""
    return Reader.after(batch, batch.x, settings).between(side, side)


def source_batch(batch: Batch, points: Tensor | None, settings: Settings, side: str = "x") -> Batch:
    """Return the batch with `points` (..., k, d) as its rows, or with its own rows, each at weight 1.

    With side="y", the points replace y, and the batch is transposed. Nothing is exchanged between ranks.
    """
    if points is None:
        return replace(batch, x=replace(batch.x, weights=torch.ones_like(batch.x.weights)))
    check_tensor("points", points, "(..., k, d)")
    like = batch.unflattened(getattr(batch, side).points)
    if common_shape({"points": (points, 2), side: (like, 2)}) != batch.shape or points.shape[-1] != like.shape[-1]:
        raise ValueError(
            f"points has shape {tuple(points.shape)}. Pass it like {side}, {tuple(like.shape)}, with any count of rows."
        )
    reader = Reader.after(batch, batch.x, replace(settings, group=None))
    new = reader.ordered(reader.with_points("points", points, reader.side("a", None, None, points.shape[-2])))
    if side == "x":
        return reader.between(new, batch.y)
    batch = reader.between(batch.x, new)
    return replace(batch, cost=batch.cost.transposed(), x=new, y=batch.x, y_share=batch.x)


def _reader(
    main: dict[str, Tensor], sizes: tuple[int, ...], marginals: Marginals, settings: Settings, facts: dict[str, Any]
) -> Reader:
    """Check that all arguments fit the points or the matrix in `main`, and return a reader for their batch.

    `sizes` are n and m. What all ranks must agree on is noted in `facts`.
    """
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
    return Reader(shape, dtype, point_dtype, next(iter(main.values())).device, settings, None)
