"""The kernels behind `Backend.entries`: find each row's leaders, count its heavy pairs, and list them."""

import triton.language as tl

from ...formulas import Values, maximum
from ..rules import LEADERS
from .tiles import INFINITY, TILE, Pairs, across, filled, highest, indices, is_live, locate, measure, phi, read, write


def last_leaders(pairs: Pairs, active: Values, cuts: Values, cut_columns: Values) -> None:
    """The exponent and column, (B, n), of the pair that closes each row's list of leaders.

    It is the LEADERS-th highest of the maxima over every TILE-th column. That takes one pass, and the true
    leaders are no lower.
    """
    at = locate(pairs)
    if tl.load(active + at.item):
        best, places = filled(pairs, -INFINITY), tl.full((TILE, TILE), at.m, tl.int32)
        for step in range(at.walked):
            if is_live(pairs, at, step):
                rows, columns = indices(at, step)
                t = measure(pairs, at, rows, columns)[1]
                best, places = maximum(t, best), tl.where(t > best, columns, places)
        cut, column = highest(best, places, at)
        for _ in range(LEADERS - 1):
            best = tl.where(places == column, -INFINITY, best)
            cut, column = highest(best, places, at)
        write(cuts, at.item, at, cut)
        write(cut_columns, at.item, at, column)


def collect(
    pairs: Pairs,
    active: Values,
    share: Values,
    cuts: Values,
    cut_columns: Values,
    first: int,
    last: int,
    places: Values,
    size: int,
    index: Values,
    exponents: Values,
) -> None:
    """List the heavy pairs of the row tiles from `first` up to `last`, each row's from its place (B, n) on.

    `index` (3, size) takes their items, rows and columns. With a size of zero, `places` takes their counts.
    """
    at = locate(pairs)
    if tl.load(active + at.item) & (at.tile >= first) & (at.tile < last):
        a, place = read(pairs.a, at.item, at.n, at.own, 0.0), read(places, at.item, at.n, at.own, 0)
        cut, cut_column = read(cuts, at.item, at.n, at.own, 0.0), read(cut_columns, at.item, at.n, at.own, 0)
        for step in range(at.walked):
            if is_live(pairs, at, step):
                rows, columns = indices(at, step)
                t, b = measure(pairs, at, rows, columns)[1], read(pairs.b, at.item, at.m, columns, 0.0)
                leading = (t > cut) | ((t == cut) & (columns <= cut_column))
                heavy = (t > at.floor) & (a > 0) & (leading | (phi.density(t) * maximum(a, b) > tl.load(share)))
                if size > 0:
                    spots = place + tl.cumsum(heavy.to(tl.int32), 1) - 1
                    tl.store(index + spots, at.item, heavy)
                    tl.store(index + size + spots, rows, heavy)
                    tl.store(index + size + size + spots, columns, heavy)
                    tl.store(exponents + spots, t, heavy)
                place += across(heavy.to(tl.int32))
        if size == 0:
            write(places, at.item, at, place)
