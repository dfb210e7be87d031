"""Allocate the arrays that kernels take, and convert tensors to them: aligned, and padded to whole SIMD vectors."""

import math
from collections import deque
from contextlib import suppress
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from torch import Tensor

from ..compiler import kernel
from ..tuning import MIN_ALIGNED_SIZE, MIN_RECYCLED_SIZE
from . import threads
from .atomics import NEXT, fetch_add
from .lanes import WIDTH

CACHE_LINE = 64


def padded_size(count: int) -> int:
    """Round a count up to a multiple of the SIMD width."""
    return -(-count // WIDTH) * WIDTH


def aligned(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Return an empty array that starts on a cache line, for quick vector loads, unless it is too small to matter."""
    if math.prod(shape) < MIN_ALIGNED_SIZE:
        return np.empty(shape, dtype)
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % CACHE_LINE)


class Recycler:
    """Keeps the last large array that was given back, since fresh pages would cost a solve a tenth of its time."""

    def __init__(self) -> None:
        self.arrays: deque[np.ndarray] = deque(maxlen=1)

    def take(self, *shape: int, dtype: Any) -> np.ndarray:
        """Return the kept array if it has this shape and dtype, or else a new one. Its contents are arbitrary."""
        if math.prod(shape) >= MIN_RECYCLED_SIZE:
            with suppress(IndexError):
                if (array := self.arrays.pop()).shape == shape and array.dtype == dtype:
                    return array
                self.arrays.append(array)
        return aligned(*shape, dtype=dtype)

    def give(self, array: np.ndarray, used: int) -> None:
        """Keep a large array, unless too many of its elements were `used`, and so take memory."""
        if used <= MIN_RECYCLED_SIZE <= array.size:
            self.arrays.append(array)


def zeros(*shape: int) -> np.ndarray:
    return allocate_zeros(None, shape, np.float64)


def allocate(arena: None, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an empty, aligned array. In a kernel, the function of this name in the module `arena` takes its place."""
    return aligned(*shape, dtype=dtype)


def allocate_zeros(arena: None, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned(*shape, dtype=dtype)
    array.fill(0)
    return array


def contiguous(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy())


def padded(tensor: Tensor, repeat: bool = False) -> np.ndarray:
    """Pad the last dimension to a multiple of the SIMD width, with zeros or, if `repeat`, with its last value."""
    values, count = tensor.numpy(), tensor.shape[-1]
    if count % WIDTH == 0:
        return np.ascontiguousarray(values)
    array = aligned(*values.shape[:-1], padded_size(count))
    array[..., :count], array[..., count:] = values, values[..., -1:] if repeat else 0
    return array


def panels(rows: Tensor, width: int) -> np.ndarray:
    """Return rows (B, n, k) as panels (B, groups, width · 8), where k ≤ `width`.

    A *panel* interleaves a group of eight rows, so that its tile j holds element j of each. Tiles from k on are zero,
    and copies of the last row fill the last group.
    """
    array = aligned(len(rows), padded_size(rows.shape[1]) // WIDTH, width * WIDTH)
    fill_panels(rows, array, 0)
    return array


def fill_panels(rows: Tensor, array: np.ndarray, first: int) -> None:
    """Write the `panels` of rows (B, n, k) into `array`, from the group `first` on."""
    threads.run(kernel(_fill_panels), rows.numel(), rows.numel() / WIDTH, contiguous(rows), array, first)


def _fill_panels(thread: int, counters: np.ndarray, rows: np.ndarray, array: np.ndarray, first: int) -> None:
    """Set array[item, first + i // 8, 8 k + i % 8] = rows[item, i, k], for the groups that this thread claims."""
    items, n, count = rows.shape
    while True:
        item, group = divmod(fetch_add(counters, NEXT, 1), -(-n // WIDTH))
        if item >= items:
            return
        panel = array[item, first + group]
        for k in range(count):
            for lane in range(WIDTH):
                panel[k * WIDTH + lane] = rows[item, min(group * WIDTH + lane, n - 1), k]
        for place in range(count * WIDTH, len(panel)):
            panel[place] = 0.0
