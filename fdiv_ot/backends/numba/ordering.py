"""Put points in k-d order, so that every aligned run of 2^k of them fills a small box."""

import numpy as np
import torch
from torch import Tensor

from ...core.tuning import COARSEST_FEATURES, LOW_DIMENSION
from .compiler import kernel
from .runtime import threads
from .runtime.atomics import NEXT, STOP, fetch_add
from .runtime.quickselect import select
from .tuning import CACHED_RUN, MAX_SORT_AXES, SMALLEST_RUN, SORT_WORK

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def spatial_order(points: Tensor, weights: Tensor, spatial: bool) -> Tensor | None:
    """Return the permutation (B, n) of `Backend.order` for points (B, n, d), or None if any order will do.

    It lists the distinct points, sorted if that pays, each followed by its duplicates.
    """
    coordinates, weighted = np.ascontiguousarray(points.numpy(force=True)), weights.numpy(force=True) > 0
    items, n, d = coordinates.shape
    originals, table = np.empty((items, n), np.int64), np.empty(2 << n.bit_length(), np.int32)
    copies = kernel(_find_all_originals)(coordinates, coordinates.view(np.uint64), weighted, originals, table)
    sorting = spatial and (d <= LOW_DIMENSION or n > COARSEST_FEATURES)
    if not (sorting or copies):
        return None
    if sorting and d > MAX_SORT_AXES:
        coordinates = _projected(torch.from_numpy(coordinates)).numpy()
    if sorting and not copies and weighted.all():
        return torch.from_numpy(_kd_order(coordinates, weighted)).to(points.device)
    places = np.broadcast_to(np.arange(n), originals.shape)
    if sorting:
        places = _inverse(_kd_order(coordinates, weighted & (originals == places)))
        if not weighted.all():  # these go last, in an order of their own
            places = np.where(weighted, places, n + _inverse(_kd_order(coordinates, ~weighted)))
    order = np.argsort(np.take_along_axis(places, originals, 1), 1, kind="stable")
    return torch.from_numpy(order).to(points.device)


def _projected(points: Tensor) -> Tensor:
    """Project points (B, n, d) on the principal axes of a few of them, which hold most of their extent."""
    sample = points[:, :: points.shape[1] // MAX_SORT_AXES]
    axes = torch.linalg.svd(sample - sample.mean(1, True), full_matrices=False).Vh
    return points @ axes[:, :MAX_SORT_AXES].mT


def _inverse(order: np.ndarray) -> np.ndarray:
    """Return the inverse of each permutation in `order` (B, n)."""
    places = np.empty_like(order)
    np.put_along_axis(places, order, np.arange(order.shape[1]), 1)
    return places


def _find_all_originals(
    points: np.ndarray, bits: np.ndarray, weighted: np.ndarray, originals: np.ndarray, table: np.ndarray
) -> int:
    copies = 0
    for item in range(len(points)):
        copies += find_originals(points[item], bits[item], weighted[item], originals[item], table)
    return copies


def find_originals(
    points: np.ndarray, bits: np.ndarray, weighted: np.ndarray, originals: np.ndarray, table: np.ndarray
) -> int:
    """Set originals[i] to the first weighted point that equals point i, and return the number of duplicates.

    `bits` is `points` (n, d) viewed as integers, and `table` is scratch for a hash table with linear probing. A point
    without weight is its own original.
    """
    copies, last = 0, np.uint64(len(table) - 1)
    for slot in range(len(table)):
        table[slot] = -1
    for i in range(len(points)):
        originals[i] = i
        if weighted[i]:
            place = _hash(bits[i]) & last
            while table[place] >= 0 and not _equal(points[i], points[table[place]]):
                place = (place + np.uint64(1)) & last
            copies += table[place] >= 0
            table[place] = originals[i] = table[place] if table[place] >= 0 else i
    return copies


def _hash(bits: np.ndarray) -> np.uint64:
    """Return a 32-bit hash of a point's coordinates, which is the same for 0.0 and -0.0."""
    total = np.uint64(0)
    for k in range(len(bits)):
        word = bits[k] if bits[k] << np.uint64(1) else np.uint64(0)
        word = (word ^ (word >> np.uint64(32)) ^ np.uint64(k)) * HASH_MULTIPLIER
        total += (word ^ (word >> np.uint64(29))) * np.uint64(2 * k + 1)
    return (total * HASH_MULTIPLIER) >> np.uint64(32)


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    k = 0
    while k < len(one) and one[k] == other[k]:
        k += 1
    return k == len(one)


def _kd_order(points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the k-d order (B, n) of points (B, n, d). Those that are not `wanted` go last, in their given order."""
    order, counts = np.argsort(~wanted, 1, kind="stable"), np.count_nonzero(wanted, 1)
    coordinates = points.swapaxes(1, 2)
    if counts.min() < order.shape[1]:
        coordinates = np.take_along_axis(coordinates, order[:, None], 2)
    arrays = np.array(coordinates, order="C"), counts, order  # sorted in place
    run = 1 << (order.shape[1] - 1).bit_length()
    while run > SMALLEST_RUN:
        shortest = run // 2 if run > CACHED_RUN else SMALLEST_RUN
        run_count = -(-order.shape[1] // run)
        threads.run(
            kernel(_split_runs), len(order) * run_count, order.size * SORT_WORK, *arrays, run_count, run, shortest
        )
        run = shortest
    return order


def _split_runs(
    thread: int,
    counters: np.ndarray,
    points: np.ndarray,
    counts: np.ndarray,
    orders: np.ndarray,
    run_count: int,
    run: int,
    shortest: int,
) -> None:
    """Split runs of `run` points at the median of their widest axis, again and again, down to the `shortest` length.

    `points` (B, d, n) and `orders` (B, n) are reordered in place, as far as each item's first `counts` points.
    """
    while not counters[STOP]:
        item, number = divmod(fetch_add(counters, NEXT, 1), run_count)
        if item >= len(orders):
            return
        end = min((number + 1) * run, counts[item])
        split_run(points[item], points.shape[1], orders[item], number * run, end, run, shortest)


def split_run(x: np.ndarray, axes: int, order: np.ndarray, first: int, end: int, run: int, shortest: int) -> None:
    """Do so for the one run from `first` to `end`. The rows of x that follow its `axes` move with the points."""
    half = run // 2
    while half >= shortest:
        for start in range(first, end - half, 2 * half):
            stop = min(start + 2 * half, end)
            select(x, order, x[_widest_axis(x, axes, start, stop)], start, stop, start + half)
        half //= 2


def _widest_axis(x: np.ndarray, axes: int, start: int, stop: int) -> int:
    axis, widest = 0, -1.0
    for k in range(axes):
        low = high = x[k, start]
        for value in x[k, start:stop]:
            low, high = min(low, value), max(high, value)
        if high - low > widest:
            axis, widest = k, high - low
    return axis
