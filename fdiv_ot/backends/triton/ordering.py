"""Put clouds in k-d order on the device, so that the points of a tile lie close together.

Each level of the tree takes one launch and one sort. The launch gives every point a key, and the sort by those keys
orders each run of points along its widest axis. The halves of the runs are the runs of the next level.
"""

import torch
import triton.language as tl
from torch import Tensor

from ...core.tuning import LOW_DIMENSION
from ...formulas import Values
from . import compiler
from .item import ceil_div
from .layout import INFINITY
from .tuning import CLOUD_AXES, DIRECT_POINTS, PROJECTION_SAMPLE, QUARTERED_RUN, SMALLEST_RUN, SMALLEST_TILE, SORT_LANES


def spatial_order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
    """Return the permutation (B, n) of the points (B, n, d) that `Backend.order` describes, whatever `spatial` is.

    A cloud that is solved directly is only cut into tiles, since finding its duplicates would wait for the device.
    """
    if points.shape[1] <= DIRECT_POINTS:
        return kd_order(points, weights, SMALLEST_TILE) if points.shape[2] <= LOW_DIMENSION else None
    items, n, d = points.shape
    item_numbers = torch.arange(items, device=points.device).repeat_interleave(n)[:, None]
    labels = torch.cat([item_numbers, points.flatten(0, 1)], 1).unique(dim=0, return_inverse=True)[1].view(items, n)
    places = torch.arange(n, device=points.device).expand(items, n)
    firsts = places.new_full((items * n,), n).scatter_reduce(
        0, labels.flatten(), places.where(weights > 0, n).flatten(), "amin"
    )
    # Only the first of equal points takes part in the k-d order, and its duplicates then get the same position.
    originals = firsts[labels].where(weights > 0, places)
    if d > LOW_DIMENSION:
        points = _on_principal_axes(points)
    positions = kd_order(points, weights * (originals == places), SMALLEST_RUN).argsort(1)
    return positions.gather(1, originals).argsort(dim=1, stable=True)


def kd_order(points: Tensor, weights: Tensor, leaf_size: int, m: int = 0) -> Tensor:
    """Return the k-d order (B, n + m) of the points (B, n + m, d), down to runs of `leaf_size`.

    The last m points are a second cloud, which is ordered by itself. A cloud's weightless points go to its end.
    """
    items, n, d = len(points), points.shape[1] - m, points.shape[2]
    keys, orders = weights.new_empty(items, n + m), weights.new_empty(2, items, n + m, dtype=torch.int64).unbind()
    points, weights, last_sort = points.contiguous(), weights.contiguous(), orders[0]
    run, level = max(1 << (max(n, m) - 1).bit_length(), 2 * leaf_size), 0
    while run > leaf_size:
        compiler.launch(
            compiler.kernel(_sort_keys, warps=1),
            items * (-(-n // run) + -(-m // run)),
            points.device,
            points=points,
            weights=weights,
            keys=keys,
            old_order=orders[level % 2],
            last_sort=last_sort,
            new_order=orders[1 - level % 2],
            n=n,
            m=m,
            d=d,
            run=run,
            level=level,
        )
        last_sort, level = keys.sort(dim=1, stable=True).indices, level + 1
        run //= 4 if max(n, m) <= DIRECT_POINTS and run >= QUARTERED_RUN else 2
    return orders[level % 2].gather(1, last_sort)


def _sort_keys(
    points: Values,
    weights: Values,
    keys: Values,
    old_order: Values,
    last_sort: Values,
    new_order: Values,
    n: int,
    m: int,
    d: int,
    run: int,
    level: int,
) -> None:
    """Store key = run number + (x - low) / (2 · width) along each run's widest axis.

    Each program takes one run of one item. A weightless point gets a key behind its cloud's last run. The keys follow
    new_order = old_order[last_sort], which is stored first, and which is the identity at level 0.
    """
    first_runs = ceil_div(n, run)
    runs = first_runs + ceil_div(m, run)
    start, number = (tl.program_id(0) // runs).to(tl.int64) * (n + m), tl.program_id(0) % runs
    is_first, axes = number < first_runs, tl.arange(0, CLOUD_AXES)[None, :]
    first = tl.where(is_first, number * run, n + (number - first_runs) * run)
    end, behind = tl.minimum(first + run, tl.where(is_first, n, n + m)), tl.where(is_first, first_runs, runs)
    lows = tl.full((SORT_LANES, CLOUD_AXES), INFINITY, tl.float64)
    highs = -lows
    for offset in range(first, end, SORT_LANES):
        places = tl.minimum(offset + tl.arange(0, SORT_LANES), end - 1)[:, None]
        index = places.to(tl.int64)
        if level > 0:
            index = tl.load(old_order + start + tl.load(last_sort + start + places))
        tl.store(new_order + start + places, index)
        mask = (tl.load(weights + start + index) > 0) & (axes < d)
        values = tl.load(points + (start + index) * d + axes, mask, 0.0)
        lows, highs = tl.where(mask & (values < lows), values, lows), tl.where(mask & (values > highs), values, highs)
    low, high = tl.min(lows, 0, keep_dims=True), tl.max(highs, 0, keep_dims=True)
    width = tl.max(high - low)
    axis = tl.min(tl.where(high - low == width, axes, d - 1))
    axis_low, last_key = tl.sum(tl.where(axes == axis, low, 0.0)), behind.to(tl.float64) - 0.25
    tl.debug_barrier()
    for offset in range(first, end, SORT_LANES):
        positions = start + tl.minimum(offset + tl.arange(0, SORT_LANES), end - 1)
        point = start + tl.load(new_order + positions)
        fraction = tl.where(width > 0, (tl.load(points + point * d + axis) - axis_low) / width, 0.0)
        tl.store(keys + positions, tl.where(tl.load(weights + point) > 0, number + 0.5 * fraction, last_key))


def _on_principal_axes(points: Tensor) -> Tensor:
    """Project the points (B, n, d) on up to CLOUD_AXES principal axes of a sample of them."""
    sample = points[:, :: max(1, points.shape[1] // PROJECTION_SAMPLE)]
    return points @ torch.linalg.svd(sample - sample.mean(1, True), full_matrices=False).Vh[:, :CLOUD_AXES].mT
