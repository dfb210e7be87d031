"""Put points in k-d order, so that every aligned run of 2^k of them fills a small box."""

import numpy as np
import torch
from torch import Tensor

from . import threads
from .atomics import NEXT, STOP, add
from .compiler import kernel

# Runs of this many are left in any order: they are what a coarse level merges.
SMALLEST_RUN = 4
# Runs of this many fit in a core's cache, and are finished as tasks of their own.
TASK_RUN = 2**14


def kd_order(points: Tensor, weights: Tensor) -> Tensor:
    """The order (B, n) of `points` (B, n, d). Those without weight go last, as they come."""
    order = np.argsort(weights.numpy(force=True) == 0, 1, kind="stable")
    counts = np.count_nonzero(weights.numpy(force=True), 1)
    coordinates = points.numpy(force=True).swapaxes(1, 2)
    if counts.min() < order.shape[1]:
        coordinates = np.take_along_axis(coordinates, order[:, None], 2)
    arrays = np.array(coordinates, order="C"), counts, order  # sorted in place
    run = 1 << (order.shape[1] - 1).bit_length()
    while run > SMALLEST_RUN:
        shortest = run // 2 if run > TASK_RUN else SMALLEST_RUN
        tasks = -(-order.shape[1] // run)
        threads.run(kernel(_split_runs), len(order) * tasks, order.size * 20, *arrays, tasks, run, shortest)
        run = shortest
    return torch.from_numpy(order).to(points.device)


def _split_runs(
    thread: int,
    tickets: np.ndarray,
    points: np.ndarray,
    counts: np.ndarray,
    orders: np.ndarray,
    tasks: int,
    run: int,
    shortest: int,
) -> None:
    """Halve each of an item's `tasks` runs along its widest axis, again and again, down to `shortest`."""
    while not tickets[STOP]:
        item, task = divmod(add(tickets, NEXT, 1), tasks)
        if item >= len(orders):
            return
        x, end, half = points[item], min((task + 1) * run, counts[item]), run // 2
        while half >= shortest:
            for start in range(task * run, end - half, 2 * half):
                stop = min(start + 2 * half, end)
                _select(x, orders[item], x[_widest_axis(x, start, stop)], start, stop, start + half)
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
