"""Sums over the rows, for every column, to which several threads add.

Each part of an item adds to a copy of its own. It clears and flags only the blocks of columns that it touches, and only
those are reduced to the totals. So the work follows the plan's entries, however many parts there are. The reduction is
shared among threads too, in *pieces* of consecutive blocks.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.atomics import NEXT, fetch_add
from ..runtime.lanes import WIDTH, broadcast, load, store
from ..tuning import BLOCKS_PER_PIECE, SUM_BLOCK_BITS

BLOCK = 1 << SUM_BLOCK_BITS  # columns


class Accumulator(NamedTuple):
    """Holds `channels` sums for each column, side by side."""

    touched: np.ndarray  # (B, parts, blocks): whether a part has added to a block
    partial: np.ndarray  # (B, parts, blocks · BLOCK · channels); arbitrary in the blocks that are not touched
    totals: np.ndarray  # (B, blocks · BLOCK · channels)
    channels: int


def reset_part(sums: Accumulator, item: int, part: int) -> None:
    """Empty a part's sums, by flagging all its blocks as untouched."""
    touched = sums.touched[item, part]
    for block in range(len(touched)):
        touched[block] = 0


def touch_columns(sums: Accumulator, item: int, part: int, columns: np.ndarray) -> None:
    """Make a part's sums ready to be added to at `columns`, by clearing the blocks that it has not touched yet."""
    touched, values = sums.touched[item, part], sums.partial[item, part]
    for j in columns:
        if not touched[j >> SUM_BLOCK_BITS]:
            touched[j >> SUM_BLOCK_BITS] = 1
            _clear(values, j >> SUM_BLOCK_BITS, sums.channels)


def clear_touched(sums: Accumulator, item: int, part: int) -> None:
    """Set a part's sums to zero in the blocks that it has touched, for another sum over the same columns."""
    touched, values = sums.touched[item, part], sums.partial[item, part]
    for block in range(len(touched)):
        if touched[block]:
            _clear(values, block, sums.channels)


def piece_count(sums: Accumulator) -> int:
    return min(sums.touched.shape[1], sums.touched.shape[2] // BLOCKS_PER_PIECE + 1)


def blocks_of(sums: Accumulator, piece: int) -> tuple[int, int]:
    """Return the first block of a piece, and the one after its last."""
    blocks = sums.touched.shape[2]
    return blocks * piece // piece_count(sums), blocks * (piece + 1) // piece_count(sums)


def reduce_piece(sums: Accumulator, item: int, piece: int) -> None:
    """Set the totals in one piece of the columns to the sum of all parts' copies."""
    touched, partial, totals = sums.touched[item], sums.partial[item], sums.totals[item]
    (first, last), tiles = blocks_of(sums, piece), BLOCK // WIDTH * sums.channels
    for block in range(first, last):
        _clear(totals, block, sums.channels)
        for part in range(len(touched)):
            if touched[part, block]:
                for tile in range(block * tiles, (block + 1) * tiles):
                    store(totals, tile, load(totals, tile) + load(partial[part], tile))


def reduce_all(thread: int, counters: np.ndarray, sums: Accumulator) -> None:
    """Compute totals = Σ_parts partial for every item, in the pieces that this thread claims."""
    while True:
        item, piece = divmod(fetch_add(counters, NEXT, 1), piece_count(sums))
        if item >= len(sums.touched):
            return
        reduce_piece(sums, item, piece)


def _clear(values: np.ndarray, block: int, channels: int) -> None:
    tiles = BLOCK // WIDTH * channels
    for tile in range(block * tiles, (block + 1) * tiles):
        store(values, tile, broadcast(0.0))
