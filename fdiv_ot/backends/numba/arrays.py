"""Tensors as the arrays that kernels take."""

import math
from collections import deque
from contextlib import suppress
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from torch import Tensor

from . import threads
from .atomics import NEXT, add
from .compiler import kernel
from .lanes import WIDTH

CACHE_LINE = 64
SMALL = 2048
# The allocator keeps the memory of arrays below about this many elements by itself.
LARGE = 8_000_000


def whole(count: int) -> int:
    """Rounded up to whole lanes."""
    return -(-count // WIDTH) * WIDTH


def aligned(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """An empty array that starts on a cache line, as vector loads like it, unless it is too small to matter."""
    if math.prod(shape) < SMALL:
        return np.empty(shape, dtype)
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % CACHE_LINE)


class Spare:
    """The last large array that was given back. Fresh pages would cost a solve a tenth of its time."""

    def __init__(self) -> None:
        self.arrays: deque[np.ndarray] = deque(maxlen=1)

    def take(self, *shape: int, dtype: Any) -> np.ndarray:
        if math.prod(shape) >= LARGE:
            with suppress(IndexError):
                if (array := self.arrays.pop()).shape == shape and array.dtype == dtype:
                    return array
                self.arrays.append(array)
        return aligned(*shape, dtype=dtype)

    def give(self, array: np.ndarray, used: int) -> None:
        """`used` is how many of its elements were written, and so take memory."""
        if used <= LARGE <= array.size:
            self.arrays.append(array)


def zeros(*shape: int) -> np.ndarray:
    array = aligned(*shape)
    array.fill(0)
    return array


def plain(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy())


def padded(tensor: Tensor, repeat: bool = False) -> np.ndarray:
    """The last dimension filled up to whole lanes, with zeros or with its last value."""
    values, count = tensor.numpy(), tensor.shape[-1]
    if count % WIDTH == 0:
        return np.ascontiguousarray(values)
    array = aligned(*values.shape[:-1], whole(count))
    array[..., :count], array[..., count:] = values, values[..., -1:] if repeat else 0
    return array


def panels(rows: Tensor, width: int) -> np.ndarray:
    """(B, n, k) as (B, groups, width · 8), eight rows side by side. The last row fills its group."""
    array = aligned(len(rows), whole(rows.shape[1]) // WIDTH, width * WIDTH)
    fill_panels(rows, array, 0)
    return array


def fill_panels(rows: Tensor, array: np.ndarray, first: int) -> None:
    """From group `first` on."""
    threads.run(kernel(_fill_panels), rows.numel(), rows.numel() / WIDTH, plain(rows), array, first)


def _fill_panels(thread: int, tickets: np.ndarray, rows: np.ndarray, array: np.ndarray, first: int) -> None:
    items, n, count = rows.shape
    while True:
        item, group = divmod(add(tickets, NEXT, 1), -(-n // WIDTH))
        if item >= items:
            return
        panel = array[item, first + group]
        for k in range(count):
            for lane in range(WIDTH):
                panel[k * WIDTH + lane] = rows[item, min(group * WIDTH + lane, n - 1), k]
        for place in range(count * WIDTH, len(panel)):
            panel[place] = 0.0
