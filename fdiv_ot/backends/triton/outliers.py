"""Winsorise a batch of clouds as `geometry.outliers` does, in one launch and without waiting for the device."""

import torch
import triton.language as tl
from torch import Tensor

from ...core.set_up import needs_winsorising, winsorising_factor
from ...core.tuning import WINSOR_ROUNDS
from ...formulas import Several, Values
from ...geometry.outliers import Winsorised
from . import compiler
from .tuning import CLOUD_AXES, CLOUD_LANES


def winsorise(points: Tensor, weights: Tensor) -> Winsorised:
    """Move the outliers among the points (B, n, d), which have the weights (B, n), in towards the centre."""
    items, n, d = points.shape
    result = Winsorised(
        points=points.clone(memory_format=torch.contiguous_format),
        centre=points.new_empty(items, 1, d),
        distances=points.new_empty(items, n),
        radius=points.new_empty(items, 1),
    )
    kernel = compiler.kernel(_winsorise)
    compiler.launch(kernel, items, points.device, points.contiguous(), weights.contiguous(), result, n=n, d=d)
    return result


def _winsorise(original: Values, weights: Values, result: Winsorised, n: int, d: int) -> None:
    """Each program takes one item. `result.points` starts as a copy of the `original` points."""
    item = tl.program_id(0).to(tl.int64)
    points, centre = result.points + item * n * d, result.centre + item * d
    own = Winsorised(points, centre, result.distances + item * n, result.radius + item)
    winsorise_cloud(original + item * n * d, weights + item * n, own, n, d)


def winsorise_cloud(original: Values, weights: Values, result: Winsorised, n: Values, d: Values) -> Values:
    """Winsorise the copy `result.points` of one cloud in place, and return the `original` points' largest distance."""
    points, centre, distances = result.points, result.centre, result.distances
    rounds, running = 0, True
    while running:
        _store_centre(points, weights, centre, n, d)
        radius, farthest = _store_distances(points, weights, centre, distances, n, d)
        rounds, running = rounds + 1, needs_winsorising(farthest, radius)
        if running:
            for first_point in range(0, n, CLOUD_LANES):
                index = first_point + tl.arange(0, CLOUD_LANES)[:, None]
                factor = winsorising_factor(tl.load(distances + index, index < n, 0.0), radius)
                for first_axis in range(0, d, CLOUD_AXES):
                    centred, middle, offsets, mask = _load_centred(points, centre, index, first_axis, n, d)
                    tl.debug_barrier()
                    tl.store(points + offsets, middle + factor * centred, mask & (factor < 1))
            tl.debug_barrier()
        tl.store(result.radius, radius)
        running = running & (rounds < WINSOR_ROUNDS)
    return _store_distances(original, weights, centre, distances, n, d)[1]


def _store_centre(points: Values, weights: Values, centre: Values, n: Values, d: Values) -> None:
    """Store the mean of the points, weighted by the roots of their weights."""
    for first_axis in range(0, d, CLOUD_AXES):
        axes = first_axis + tl.arange(0, CLOUD_AXES)[None, :]
        moments, total = tl.zeros((CLOUD_LANES, CLOUD_AXES), tl.float64), tl.zeros((CLOUD_LANES, 1), tl.float64)
        for first_point in range(0, n, CLOUD_LANES):
            index = first_point + tl.arange(0, CLOUD_LANES)[:, None]
            roots = tl.sqrt(tl.load(weights + index, index < n, 0.0))
            moments += roots * tl.load(points + index.to(tl.int64) * d + axes, (index < n) & (axes < d), 0.0)
            total += roots
        tl.store(centre + axes, tl.sum(moments, 0, keep_dims=True) / tl.sum(total), axes < d)
    tl.debug_barrier()


def _store_distances(
    points: Values, weights: Values, centre: Values, distances: Values, n: Values, d: Values
) -> tuple[Values, Values]:
    """Store the points' distances from the centre. Return their mean, and the largest among points with weight."""
    sums = tl.zeros((CLOUD_LANES, 1), tl.float64)
    total, farthest = sums, sums
    for first_point in range(0, n, CLOUD_LANES):
        index = first_point + tl.arange(0, CLOUD_LANES)[:, None]
        squares = tl.zeros((CLOUD_LANES, CLOUD_AXES), tl.float64)
        for first_axis in range(0, d, CLOUD_AXES):
            centred = _load_centred(points, centre, index, first_axis, n, d)[0]
            squares += centred * centred
        distance = tl.sqrt(tl.sum(squares, 1, keep_dims=True))
        roots = tl.sqrt(tl.load(weights + index, index < n, 0.0))
        tl.store(distances + index, distance, index < n)
        sums, total = sums + roots * distance, total + roots
        farthest = tl.maximum(farthest, tl.where(roots > 0, distance, 0.0))
    tl.debug_barrier()
    return tl.sum(sums) / tl.sum(total), tl.max(farthest)


def _load_centred(points: Values, centre: Values, index: Values, first_axis: Values, n: Values, d: Values) -> Several:
    """Return x - centre on CLOUD_AXES axes for the points `index`, the centre there, and x's offsets and mask."""
    axes = first_axis + tl.arange(0, CLOUD_AXES)[None, :]
    offsets, mask = index.to(tl.int64) * d + axes, (index < n) & (axes < d)
    middle = tl.load(centre + axes, axes < d, 0.0)
    return tl.load(points + offsets, mask, 0.0) - middle, middle, offsets, mask
