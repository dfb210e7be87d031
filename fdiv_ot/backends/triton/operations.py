"""The kernels behind the other operations of a backend. They follow the lists of the last transform, in float64."""

import triton.language as tl

from ...formulas import Values
from .job import CREW, MATRIX, At, Job, Nodes, locate, metric, size, weight_of
from .pairs import Pairs, Tile, across, chunk, count_visits, densities, down, last_scale, listed, pairs_of
from .rows import multiply


def _share(at: At) -> tuple[Values, Values]:
    """A program's first tile, and the way to its next."""
    crew = size(at.facts, CREW)
    return tl.program_id(0) % crew, crew


def _place(at: At, line: Values, nodes: Nodes) -> Values:
    """In an array (B, lines, nodes), given the line's number through the batch."""
    return line * (at.n + at.m) + nodes.index


def schur_matvec(job: Job) -> None:
    at = locate(job)
    start, crew = _share(at)
    for number in range(start, at.row_tiles, crew):
        multiply(at, number, False, tl.float64)


def apply(job: Job, channels: int, transpose: int, v: Values, result: Values) -> None:
    """`Backend.apply`, added to `result`. That and `v` are (B, channels, nodes)."""
    at = locate(job)
    start, crew = _share(at)
    for number in range(start, at.row_tiles, crew):
        tile = listed(at, number, number)
        scale = last_scale(at, tile, tl.float64)
        for first in range(0, tile.count, chunk(tl.float64)):
            pairs = pairs_of(at, tile, first, tl.float64)
            p = densities(pairs, scale)[1]
            for channel in range(channels):
                line = at.item * channels + channel
                rows, columns = _place(at, line, tile.own), _place(at, line, pairs.others)
                if transpose != 0:
                    tl.atomic_add(result + columns, down(p * tl.load(v + rows)), pairs.others.inside, sem="relaxed")
                else:
                    tl.atomic_add(result + rows, across(p * tl.load(v + columns)), tile.own.inside, sem="relaxed")


def vjp(job: Job, factors: Values, shifts: Values, sums: Values, wanted: int, gradient: Values) -> None:
    """`Backend.pull` of a field with the plan and tilt in `factors` (B, 2), and u and v in `shifts` (B, nodes).

    If it is `wanted`, add to `gradient`, (B, nodes, d) or (B, n, m).
    """
    at = locate(job)
    start, crew = _share(at)
    p_scale, t_scale = tl.load(factors + 2 * at.item), tl.load(factors + 2 * at.item + 1)
    for number in range(start, at.row_tiles, crew):
        tile = listed(at, number, number)
        scale, rows = last_scale(at, tile, tl.float64), _place(at, at.item, tile.own)
        for first in range(0, tile.count, chunk(tl.float64)):
            pairs = pairs_of(at, tile, first, tl.float64)
            t, p, w = densities(pairs, scale)
            columns = _place(at, at.item, pairs.others)
            shift = tl.load(shifts + rows) + tl.load(shifts + columns) + t_scale * tl.where(w > 0, t, 0.0)
            field = weight_of(at, tile.own) * pairs.weight * (p_scale * p + w * shift)
            _add_both(sums + rows, sums + columns, tile, pairs, field, 1)
            if wanted != 0:
                _carry_back(at, tile, pairs, field, gradient)
        count_visits(at, tile, 1, tl.float64)


def _add_both(rows: Values, columns: Values, tile: Tile, pairs: Pairs, values: Values, sign: Values) -> None:
    tl.atomic_add(rows, across(values), tile.own.inside, sem="relaxed")
    tl.atomic_add(columns, sign * down(values), pairs.others.inside, sem="relaxed")


def _carry_back(at: At, tile: Tile, pairs: Pairs, field: Values, gradient: Values) -> None:
    if MATRIX:
        places = (at.item * at.n + tile.own.index) * at.m + pairs.others.index - at.n
        tl.store(gradient + places, field, tile.own.inside & pairs.others.inside)
    else:
        here, there = tile.own.index.to(tl.int64) * at.d, pairs.others.index.to(tl.int64) * at.d
        own = gradient + at.item * (at.n + at.m) * at.d
        for axis in range(at.d):
            rate = metric.gradient(tl.load(at.points + here + axis) - tl.load(at.points + there + axis), pairs.cost)
            _add_both(own + here + axis, own + there + axis, tile, pairs, field * rate, -1)


def collect(
    job: Job, first_tile: int, last_tile: int, places: Values, total: int, index: Values, exponents: Values
) -> None:
    """List the pairs of the tiles from the first up to the last, each row's from its place (B, n) on.

    `index` (3, total) takes their items, rows and columns. With a total of zero, `places` takes their counts.
    """
    at = locate(job)
    start, crew = _share(at)
    for number in range(first_tile + start, last_tile, crew):
        tile = listed(at, number, number)
        scale, own = last_scale(at, tile, tl.float64), places + at.item * at.n + tile.own.index
        place = tl.load(own)
        for first in range(0, tile.count, chunk(tl.float64)):
            pairs = pairs_of(at, tile, first, tl.float64)
            t = densities(pairs, scale)[0]
            kept = (t > scale.min_exponent) & (weight_of(at, tile.own) > 0)
            if total > 0:
                spots = place + tl.cumsum(kept.to(tl.int32), 1) - 1
                tl.store(index + spots, at.item, kept)
                tl.store(index + total + spots, tile.own.index, kept)
                tl.store(index + total + total + spots, pairs.others.index - at.n, kept)
                tl.store(exponents + spots, t, kept)
            place += tl.sum(kept.to(tl.int32), 1, keep_dims=True)
        if total == 0:
            tl.debug_barrier()
            tl.store(own, place, tile.own.inside)
