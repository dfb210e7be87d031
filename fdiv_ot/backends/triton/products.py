"""Kernels that multiply by the slopes, the densities or a field. Each runs by row or by column."""

import triton.language as tl

from ...formulas import Values
from .tiles import (
    BY_COLUMN,
    MATRIX,
    Pairs,
    Program,
    across,
    add,
    densities,
    differences,
    filled,
    indices,
    is_live,
    locate,
    measure,
    metric,
    read,
    write,
)


def slope_product(pairs: Pairs, active: Values, v: Values, result: Values) -> None:
    """Half of `Backend.round_trip`. The result is in float64."""
    at = locate(pairs)
    if tl.load(active + at.item):
        sums = filled(pairs, 0.0)
        for step in range(at.walked):
            if is_live(pairs, at, step):
                rows, columns = indices(at, step)
                w = densities(at, measure(pairs, at, rows, columns)[1])[1]
                sums += w * _walked(v, at.item, at, rows, columns)
        write(result, at.item, at, across(sums))


def apply(pairs: Pairs, channels: int, v: Values, result: Values) -> None:
    """`Backend.apply`, added to `result`. That and `v` are (B, channels, points)."""
    at = locate(pairs)
    for step in range(at.walked):
        if is_live(pairs, at, step):
            rows, columns = indices(at, step)
            p = densities(at, measure(pairs, at, rows, columns)[1])[0]
            for channel in range(channels):
                line = at.item * channels + channel
                add(result, line, at, across(p * _walked(v, line, at, rows, columns)))


def pull(
    pairs: Pairs, plan: Values, tilt: Values, u: Values, v: Values, sums: Values, wanted: int, gradient: Values
) -> None:
    """One side of `Backend.pull`. If it is `wanted`, add to `gradient`, (B, d, points) or (B, n, m)."""
    at, totals = locate(pairs), filled(pairs, 0.0)
    for step in range(at.walked):
        if is_live(pairs, at, step):
            rows, columns = indices(at, step)
            cost, t = measure(pairs, at, rows, columns)
            p, w = densities(at, t)
            shift = read(u, at.item, at.n, rows, 0.0) + read(v, at.item, at.m, columns, 0.0)
            shift += tl.load(tilt + at.item) * tl.where(w > 0, t, 0.0)
            weight = read(pairs.a, at.item, at.n, rows, 0.0) * read(pairs.b, at.item, at.m, columns, 0.0)
            field = weight * (tl.load(plan + at.item) * p + w * shift)
            totals += field
            if wanted != 0:
                _carry_back(pairs, at, rows, columns, cost, field, gradient)
    write(sums, at.item, at, across(totals))


def _carry_back(
    pairs: Pairs, at: Program, rows: Values, columns: Values, cost: Values, field: Values, gradient: Values
) -> None:
    if MATRIX:
        tl.store(gradient + (at.item * at.n + rows) * at.m + columns, field, (rows < at.n) & (columns < at.m))
    else:
        for axis in range(at.d):
            flow = across(field * metric.gradient(differences(pairs, at, rows, columns, axis), cost))
            add(gradient, at.item * at.d + axis, at, -flow if BY_COLUMN else flow)


def _walked(array: Values, line: Values, at: Program, rows: Values, columns: Values) -> Values:
    return read(array, line, at.n, rows, 0.0) if BY_COLUMN else read(array, line, at.m, columns, 0.0)
