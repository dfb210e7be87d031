"""Coarsen a weighted cloud for the next multiscale level, by merging runs of neighbours into their means."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.devices import median
from ..core.indexing import along, taken
from ..core.set_up import is_wide
from ..core.tuning import COARSENING, MAX_UNMERGED
from .cost import Order


def coarsened_cloud(points: Tensor, weights: Tensor, order: Order) -> tuple[Tensor, Tensor]:
    """Return about n / COARSENING points and their weights, from points (B, n, d) in k-d order.

    The mean of a run that lies in a tail, or across a gap, stands for none of its points. Such wide runs stay unmerged
    on every level, so that their potentials have not far to go on the finest.
    """
    items, count, d = points.shape
    if spare := -count % COARSENING:
        points, weights = torch.cat([points, points[:, -1:].expand(-1, spare, -1)], 1), pad(weights, (0, spare))
    runs, run_weights = points.reshape(items, -1, COARSENING, d), weights.reshape(items, -1, COARSENING, 1)
    # torch is slow to sum a short dimension.
    moments, mass = (reduce(torch.add, part.unbind(2)) for part in (runs * run_weights, run_weights))
    means, mass = (moments / mass).where(mass > 0, runs[:, :, 0]), mass[..., 0]

    variances = (run_weights * (runs - means[:, :, None]).square()).sum((2, 3)) / mass
    widest, places = variances.nan_to_num(0).topk(int(MAX_UNMERGED * variances.shape[1]))
    wide = is_wide(widest, median(variances))
    if not (most := int(wide.sum(1).max())):
        return means, mass

    # A wide run's first point takes the place of its mean, and its other points are appended.
    wide, places = wide[:, :most], places[:, :most]
    runs, run_weights = taken(runs, places), taken(run_weights[..., 0], places)
    firsts = runs[:, :, 0].where(wide[..., None], taken(means, places))
    points = torch.cat([means.scatter(1, along(places, means), firsts), runs[:, :, 1:].flatten(1, 2)], 1)
    mass = mass.scatter(1, places, run_weights[:, :, 0].where(wide, taken(mass, places)))
    weights = torch.cat([mass, (run_weights[:, :, 1:] * wide[..., None]).flatten(1)], 1)
    permutation = order(points, weights)
    return taken(points, permutation), taken(weights, permutation)
