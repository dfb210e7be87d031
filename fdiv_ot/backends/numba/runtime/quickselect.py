"""Quickselect, which reorders points and their indices along with the keys."""

import numpy as np


def select(x: np.ndarray, order: np.ndarray, keys: np.ndarray, start: int, stop: int, middle: int) -> None:
    """Reorder the range from `start` to `stop` so that no key before `middle` is larger than any from it on.

    The columns of x (d, n) and the elements of `order` (n,) are swapped. `keys` must be a row of x, so that it moves
    with them. The inner loop has no branch on the keys.
    """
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
    """Move the points whose keys are below `pivot` to the front of the range, and return where the others begin."""
    split = start
    for i in range(start, stop):
        below = keys[np.uint64(i)] < pivot
        _swap(x, order, split, i)
        split += below
    return split


def _swap(x: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    first, second = np.uint64(i), np.uint64(j)
    order[first], order[second] = order[second], order[first]
    for k in range(len(x)):
        x[k, first], x[k, second] = x[k, second], x[k, first]
