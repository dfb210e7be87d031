"""Put points in k-d order, so that every aligned run of 2^k of them fills a small box."""

import numpy as np
import torch
from torch import Tensor

from . import threads
from .atomics import NEXT, STOP, add
from .compiler import kernel

# Runs of this many are left in any order: they are what a coarse level merges.
SMALLEST_RUN = 4


def kd_order(points: Tensor, weights: Tensor) -> Tensor:
    """The order (B, n) of `points` (B, n, d). Those without weight go last, as they come."""
    order = np.empty(weights.shape, np.int64)
    coordinates = np.array(points.numpy(force=True).transpose(0, 2, 1), order="C")  # sorted in place
    present = np.ascontiguousarray((weights > 0).numpy(force=True))
    threads.run(kernel(_order_items), len(order), order.size * 20, coordinates, present, order)
    return torch.from_numpy(order).to(points.device)


def _order_items(thread: int, tickets: np.ndarray, points: np.ndarray, present: np.ndarray, orders: np.ndarray) -> None:
    while True:
        item = add(tickets, NEXT, 1)
        if item >= len(orders):
            return
        x, order, count = points[item], orders[item], 0
        for i in range(len(order)):
            order[i] = i
            if present[item, i]:
                _swap(x, order, count, i)
                count += 1
        half = SMALLEST_RUN
        while 2 * half < count:
            half *= 2
        while half >= SMALLEST_RUN and not tickets[STOP]:
            for start in range(0, count - half, 2 * half):
                stop = min(start + 2 * half, count)
                _select(x, order, x[_widest_axis(x, start, stop)], start, stop, start + half)
            half //= 2


def _swap(x: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    first, second = np.uint64(i), np.uint64(j)
    order[first], order[second] = order[second], order[first]
    for k in range(len(x)):
        x[k, first], x[k, second] = x[k, second], x[k, first]


def _widest_axis(x: np.ndarray, start: int, stop: int) -> int:
    axis, widest = 0, -1.0
    for k in range(len(x)):
        low = high = x[k, start]
        for value in x[k, start:stop]:
            low, high = min(low, value), max(high, value)
        if high - low > widest:
            axis, widest = k, high - low
    return axis


def _select(x: np.ndarray, order: np.ndarray, keys: np.ndarray, start: int, stop: int, middle: int) -> None:
    """Quickselect: no key before `middle` is larger than any from it on. Free of branches on the keys."""
    while start < middle < stop:
        one, two, three = keys[start], keys[(start + stop) // 2], keys[stop - 1]
        pivot = max(min(one, two), min(max(one, two), three))
        split = _partition(x, order, keys, start, stop, pivot)
        if split == start:  # the pivot is the least key: split off its copies, which need no order
            split = max(_partition(x, order, keys, start, stop, np.nextafter(pivot, np.inf)), start + 1)
            start = min(split, middle)
        elif split <= middle:
            start = split
        else:
            stop = split


def _partition(x: np.ndarray, order: np.ndarray, keys: np.ndarray, start: int, stop: int, pivot: float) -> int:
    split = start
    for i in range(start, stop):
        below = keys[np.uint64(i)] < pivot
        _swap(x, order, split, i)
        split += below
    return split
