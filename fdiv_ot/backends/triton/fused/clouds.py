"""Check, normalise, order and winsorise both clouds of each item, in one launch."""

from typing import NamedTuple

import triton.language as tl

from ....formulas import Values
from ....geometry.outliers import Winsorised
from ..layout import INFINITY
from ..outliers import winsorise_cloud
from ..tuning import CLOUD_AXES, CLOUD_LANES

# A cloud's summary holds these numbers, and then the coordinates of its centre.
IS_VALID, EFFECTIVE_SIZE, RADIUS, FARTHEST, CENTRE = range(5)


class Clouds(NamedTuple):
    """The points of both sides in k-d order, x before y. The batch holds every item twice: as given, and winsorised."""

    points: Values  # (2 B, n + m, d)
    weights: Values  # (2 B, n + m), of unit mass on each side
    distances: Values  # (B, n + m), as in `Winsorised`
    summaries: Values  # (B, 2, CENTRE + d)


def read_clouds(
    points: Values,
    weights: Values,
    order: Values,
    result: Clouds,
    items: Values,
    n: int,
    m: int,
    d: int,
    is_sorted: int,
) -> None:
    """Fill the `result` from the user's points (B, n + m, d) and weights. Each program takes one side of one item.

    If the points `is_sorted` by `order`, the weightless ones come last, and repeat a real one so as to widen no box.
    An invalid side becomes zeros of equal weight, so that no NaN reaches the other kernels.
    """
    item, side = (tl.program_id(0) // 2).to(tl.int64), tl.program_id(0) % 2
    start, count = item * (n + m), tl.where(side == 0, n, m)
    first = start + side * n
    total, roots, weighted, is_valid = _checked(points + first * d, weights + first, count, d)
    copy = first + items.to(tl.int64) * (n + m)
    for offset in range(0, count, CLOUD_LANES):
        places = offset + tl.arange(0, CLOUD_LANES)[:, None]
        inside, source = places < count, first + places
        if is_sorted != 0:
            source = start + tl.load(order + first + tl.maximum(tl.minimum(places, weighted - 1), 0))
        weight = tl.load(weights + source, inside & ((places < weighted) | (is_sorted == 0)), 0.0)
        weight = tl.where(is_valid, weight / total, 1 / count.to(tl.float64))
        tl.store(result.weights + first + places, weight, inside)
        tl.store(result.weights + copy + places, weight, inside)
        for first_axis in range(0, d, CLOUD_AXES):
            axes = first_axis + tl.arange(0, CLOUD_AXES)[None, :]
            values = tl.load(points + source * d + axes, inside & (axes < d) & is_valid, 0.0)
            tl.store(result.points + (first + places) * d + axes, values, inside & (axes < d))
            tl.store(result.points + (copy + places) * d + axes, values, inside & (axes < d))
    tl.debug_barrier()
    summary = result.summaries + tl.program_id(0).to(tl.int64) * (CENTRE + d)
    inner = Winsorised(result.points + copy * d, summary + CENTRE, result.distances + first, summary + RADIUS)
    tl.store(summary + FARTHEST, winsorise_cloud(result.points + first * d, result.weights + first, inner, count, d))
    tl.store(summary + EFFECTIVE_SIZE, tl.where(is_valid, roots * roots / total, 1.0))
    tl.store(summary + IS_VALID, is_valid)


def _checked(points: Values, weights: Values, count: Values, d: Values) -> tuple[Values, Values, Values, Values]:
    """Return the sum of the weights and of their roots, how many are positive, and whether the cloud is valid."""
    totals, weighted = tl.zeros((CLOUD_LANES, 1), tl.float64), tl.zeros((CLOUD_LANES, 1), tl.int32)
    roots, faults = totals, tl.zeros((CLOUD_LANES, CLOUD_AXES), tl.int32)
    for offset in range(0, count, CLOUD_LANES):
        places = offset + tl.arange(0, CLOUD_LANES)[:, None]
        weight = tl.load(weights + places, places < count, 0.0)
        totals, roots, weighted = totals + weight, roots + tl.sqrt(weight), weighted + (weight > 0).to(tl.int32)
        for first_axis in range(0, d, CLOUD_AXES):
            axes = first_axis + tl.arange(0, CLOUD_AXES)[None, :]
            values = tl.load(points + places.to(tl.int64) * d + axes, (places < count) & (axes < d), 0.0)
            faults += (~((tl.abs(values) < INFINITY) & (weight >= 0))).to(tl.int32)
    total = tl.sum(totals)
    return total, tl.sum(roots), tl.sum(weighted), (tl.sum(faults) == 0) & (total > 0) & (total < INFINITY)
