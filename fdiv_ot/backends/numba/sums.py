"""Sums over rows, for every column, that several threads add to.

Each part of an item has a copy of its own. It clears and marks only the blocks of columns that it touches, and only
those are added up. So the work follows the plan's entries, however many parts there are.
"""

from typing import NamedTuple

import numpy as np

from .atomics import NEXT, add
from .lanes import WIDTH, load, spread, store

BLOCK_BITS = 5
BLOCK = 1 << BLOCK_BITS  # columns
# Adding up is shared out in pieces of at least this many blocks.
PIECE = 128


class Sums(NamedTuple):
    marks: np.ndarray  # (B, parts, blocks)
    parts: np.ndarray  # (B, parts, blocks · BLOCK · channels)
    totals: np.ndarray  # (B, blocks · BLOCK · channels)
    channels: int


def unmark(sums: Sums, item: int, part: int) -> None:
    marks = sums.marks[item, part]
    for block in range(len(marks)):
        marks[block] = 0


def open_up(sums: Sums, item: int, part: int, columns: np.ndarray) -> None:
    """Make a part's sums ready to be added to at `columns`."""
    marks, values = sums.marks[item, part], sums.parts[item, part]
    for j in columns:
        if not marks[j >> BLOCK_BITS]:
            marks[j >> BLOCK_BITS] = 1
            _clear(values, j >> BLOCK_BITS, sums.channels)


def reopen(sums: Sums, item: int, part: int) -> None:
    """Clear a part's sums wherever they are marked."""
    marks, values = sums.marks[item, part], sums.parts[item, part]
    for block in range(len(marks)):
        if marks[block]:
            _clear(values, block, sums.channels)


def pieces(sums: Sums) -> int:
    return min(sums.marks.shape[1], sums.marks.shape[2] // PIECE + 1)


def blocks_of(sums: Sums, piece: int) -> tuple[int, int]:
    blocks = sums.marks.shape[2]
    return blocks * piece // pieces(sums), blocks * (piece + 1) // pieces(sums)


def add_up(sums: Sums, item: int, piece: int) -> None:
    marks, parts, totals = sums.marks[item], sums.parts[item], sums.totals[item]
    (first, last), tiles = blocks_of(sums, piece), BLOCK // WIDTH * sums.channels
    for block in range(first, last):
        _clear(totals, block, sums.channels)
        for part in range(len(marks)):
            if marks[part, block]:
                for tile in range(block * tiles, (block + 1) * tiles):
                    store(totals, tile, load(totals, tile) + load(parts[part], tile))


def add_up_all(thread: int, tickets: np.ndarray, sums: Sums) -> None:
    while True:
        item, piece = divmod(add(tickets, NEXT, 1), pieces(sums))
        if item >= len(sums.marks):
            return
        add_up(sums, item, piece)


def _clear(values: np.ndarray, block: int, channels: int) -> None:
    tiles = BLOCK // WIDTH * channels
    for tile in range(block * tiles, (block + 1) * tiles):
        store(values, tile, spread(0.0))
