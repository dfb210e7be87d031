"""`backends.fence` in one launch, without a wait."""

import torch
import triton.language as tl
from torch import Tensor

from ...core.tuning import WINSOR_LEEWAY, WINSOR_LIMIT, WINSOR_ROUNDS
from ...formulas import Several, Values
from ...geometry.outliers import Winsorised
from . import compiler
from .ordering import LANES, WIDTH


def winsorise(points: Tensor, weights: Tensor) -> Winsorised:
    items, n, d = points.shape
    results = points.clone(memory_format=torch.contiguous_format), points.new_empty(items, 1, d)
    cloud = Winsorised(*results, points.new_empty(items, n), points.new_empty(items, 1))
    compiler.launch(
        compiler.kernel(_draw_in), items, points.device, points.contiguous(), weights.contiguous(), cloud, n, d
    )
    return cloud


def _draw_in(given: Values, weights: Values, cloud: Winsorised, n: int, d: int) -> None:
    item = tl.program_id(0).to(tl.int64)
    points, centre, distances = cloud.points + item * n * d, cloud.centre + item * d, cloud.distances + item * n
    rounds, going = 0, True
    while going:
        _find_centre(points, weights + item * n, centre, n, d)
        radius, farthest = _measure(points, weights + item * n, centre, distances, n, d)
        rounds, going = rounds + 1, farthest > WINSOR_LEEWAY * WINSOR_LIMIT * radius
        if going:
            for block in range(0, n, LANES):
                places = block + tl.arange(0, LANES)[:, None]
                share = WINSOR_LIMIT * radius / tl.load(distances + places, places < n, 0.0)
                for first in range(0, d, WIDTH):
                    offsets, there, spots, inside = _offsets(points, centre, places, first, n, d)
                    tl.debug_barrier()
                    tl.store(points + spots, there + share * offsets, inside & (share < 1))
            tl.debug_barrier()
        tl.store(cloud.radius + item, radius)
        going = going & (rounds < WINSOR_ROUNDS)
    _measure(given + item * n * d, weights + item * n, centre, distances, n, d)


def _find_centre(points: Values, weights: Values, centre: Values, n: Values, d: Values) -> None:
    for first in range(0, d, WIDTH):
        axes = first + tl.arange(0, WIDTH)[None, :]
        moments, total = tl.zeros((LANES, WIDTH), tl.float64), tl.zeros((LANES, 1), tl.float64)
        for block in range(0, n, LANES):
            places = block + tl.arange(0, LANES)[:, None]
            roots = tl.sqrt(tl.load(weights + places, places < n, 0.0))
            moments += roots * tl.load(points + places.to(tl.int64) * d + axes, (places < n) & (axes < d), 0.0)
            total += roots
        tl.store(centre + axes, tl.sum(moments, 0, keep_dims=True) / tl.sum(total), axes < d)
    tl.debug_barrier()


def _measure(
    points: Values, weights: Values, centre: Values, distances: Values, n: Values, d: Values
) -> tuple[Values, Values]:
    """Fill in the distances. Returns their mean, and the largest of a point with weight."""
    sums = tl.zeros((LANES, 1), tl.float64)
    total, farthest = sums, sums
    for block in range(0, n, LANES):
        places, squares = block + tl.arange(0, LANES)[:, None], tl.zeros((LANES, WIDTH), tl.float64)
        for first in range(0, d, WIDTH):
            offsets = _offsets(points, centre, places, first, n, d)[0]
            squares += offsets * offsets
        distance, roots = (
            tl.sqrt(tl.sum(squares, 1, keep_dims=True)),
            tl.sqrt(tl.load(weights + places, places < n, 0.0)),
        )
        tl.store(distances + places, distance, places < n)
        sums, total, farthest = (
            sums + roots * distance,
            total + roots,
            tl.maximum(farthest, tl.where(roots > 0, distance, 0.0)),
        )
    tl.debug_barrier()
    return tl.sum(sums) / tl.sum(total), tl.max(farthest)


def _offsets(points: Values, centre: Values, places: Values, first: Values, n: Values, d: Values) -> Several:
    """Some coordinates from the centre's; those; and where they are."""
    axes = first + tl.arange(0, WIDTH)[None, :]
    spots, inside, there = (
        places.to(tl.int64) * d + axes,
        (places < n) & (axes < d),
        tl.load(centre + axes, axes < d, 0.0),
    )
    return tl.load(points + spots, inside, 0.0) - there, there, spots, inside
