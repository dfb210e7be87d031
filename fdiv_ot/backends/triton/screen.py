"""The kernel behind `Backend.entries`: count each row's pairs, or list them."""

import triton.language as tl

from ...formulas import Values
from .tiles import Pairs, across, indices, is_live, locate, measure, read, write


def collect(pairs: Pairs, first: int, last: int, places: Values, size: int, index: Values, exponents: Values) -> None:
    """List the pairs of the row tiles from `first` up to `last`, each row's from its place (B, n) on.

    `index` (3, size) takes their items, rows and columns. With a size of zero, `places` takes their counts.
    """
    at = locate(pairs)
    if (at.tile >= first) & (at.tile < last):
        a, place = read(pairs.a, at.item, at.n, at.own, 0.0), read(places, at.item, at.n, at.own, 0)
        for step in range(at.walked):
            if is_live(pairs, at, step):
                rows, columns = indices(at, step)
                t = measure(pairs, at, rows, columns)[1]
                kept = (t > at.floor) & (a > 0)
                if size > 0:
                    spots = place + tl.cumsum(kept.to(tl.int32), 1) - 1
                    tl.store(index + spots, at.item, kept)
                    tl.store(index + size + spots, rows, kept)
                    tl.store(index + size + size + spots, columns, kept)
                    tl.store(exponents + spots, t, kept)
                place += across(kept.to(tl.int32))
        if size == 0:
            write(places, at.item, at, place)
