"""Put clouds in k-d order on the device."""

import torch
import triton.language as tl
from torch import Tensor

from ...core.tuning import LOW_DIMENSION
from ...formulas import Values
from . import compiler
from .job import DIRECT_POINTS, INFINITY, TILE

LANES = 128
WIDTH = 8  # coordinates that are read at once
# Runs of this many are left in any order: they are what a coarse level merges.
SMALLEST_RUN = 4
# Where only tiles are wanted, runs this long are cut in four, which saves a sort. The last cuts even out their shapes.
QUARTERED_RUN = 16 * TILE


def kd_order(points: Tensor, weights: Tensor, shortest: int) -> Tensor:
    """Halve runs along their widest axes, down to `shortest`. Points without weight go last."""
    items, n, d = points.shape
    keys, orders = weights.new_empty(items, n), weights.new_empty(2, items, n, dtype=torch.int64).unbind()
    arrays, moves = (points.contiguous(), weights.contiguous(), keys), orders[0]
    run, level = max(1 << (n - 1).bit_length(), 2 * shortest), 0
    while run > shortest:
        runs = -(-n // run)
        arguments = *arrays, orders[level % 2], moves, orders[1 - level % 2], n, d, run, level
        compiler.launch(compiler.kernel(_keys), items * runs, points.device, *arguments)
        moves, level = keys.sort(dim=1, stable=True).indices, level + 1
        run //= 4 if shortest == TILE and run >= QUARTERED_RUN else 2
    return orders[level % 2].gather(1, moves)


def _keys(
    points: Values,
    weights: Values,
    keys: Values,
    before: Values,
    moves: Values,
    after: Values,
    n: int,
    d: int,
    run: int,
    level: int,
) -> None:
    """Apply the last sort's `moves`, and give a run's points keys between its number and the next."""
    runs = (n + run - 1) // run
    start, number = (tl.program_id(0) // runs).to(tl.int64) * n, tl.program_id(0) % runs
    first, end, axes = number * run, tl.minimum(number * run + run, n), tl.arange(0, WIDTH)[None, :]
    low = tl.full((1, WIDTH), INFINITY, tl.float64)
    high = -low
    for block in range(first, end, LANES):
        places = tl.minimum(block + tl.arange(0, LANES), end - 1)[:, None]
        index = places.to(tl.int64)
        if level > 0:
            index = tl.load(before + start + tl.load(moves + start + places))
        tl.store(after + start + places, index)
        wanted = (tl.load(weights + start + index) > 0) & (axes < d)
        values = tl.load(points + (start + index) * d + axes, wanted, 0.0)
        low = tl.minimum(low, tl.min(tl.where(wanted, values, INFINITY), 0, keep_dims=True))
        high = tl.maximum(high, tl.max(tl.where(wanted, values, -INFINITY), 0, keep_dims=True))
    width = tl.max(high - low)
    axis = tl.min(tl.where(high - low == width, axes, d - 1))
    least = tl.sum(tl.where(axes == axis, low, 0.0))
    tl.debug_barrier()
    for block in range(first, end, LANES):
        spots = start + tl.minimum(block + tl.arange(0, LANES), end - 1)
        point = start + tl.load(after + spots)
        share = tl.where(width > 0, (tl.load(points + point * d + axis) - least) / width, 0.0)
        tl.store(keys + spots, tl.where(tl.load(weights + point) > 0, number + 0.5 * share, INFINITY))


def spatial_order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
    """`Backend.order`. A cloud that is solved directly is only cut into tiles: finding its copies would take a wait."""
    if points.shape[1] <= DIRECT_POINTS:
        return kd_order(points, weights, TILE) if points.shape[2] <= LOW_DIMENSION else None
    items, n, d = points.shape
    numbered = torch.cat(
        [torch.arange(items, device=points.device).repeat_interleave(n)[:, None], points.flatten(0, 1)], 1
    )
    kinds = numbered.unique(dim=0, return_inverse=True)[1].view(items, n)
    places = torch.arange(n, device=points.device).expand(items, n)
    firsts = places.new_full((items * n,), n).scatter_reduce(
        0, kinds.flatten(), places.where(weights > 0, n).flatten(), "amin"
    )
    originals = firsts[kinds].where(weights > 0, places)
    if d > LOW_DIMENSION:
        points = _projected(points)
    ranks = kd_order(points, weights * (originals == places), SMALLEST_RUN).argsort(1)
    return ranks.gather(1, originals).argsort(dim=1, stable=True)


def _projected(points: Tensor) -> Tensor:
    """On the main axes of a sample."""
    sample = points[:, :: max(1, points.shape[1] // LANES)]
    return points @ torch.linalg.svd(sample - sample.mean(1, True), full_matrices=False).Vh[:, :WIDTH].mT
