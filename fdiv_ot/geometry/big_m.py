"""Recognise big-M costs: the large finite numbers that people put in a matrix to forbid a pair."""

import math

import torch
from torch import Tensor

from ..core.marginal import Marginal
from ..core.tuning import BIG_M_GAP, BIG_M_RANGE, BIG_M_SAMPLE

# The sample takes every so-manyth cost. A prime stride keeps it from following a row or a column.
SAMPLE_STRIDE = 1_000_003


def sampled_pairs(costs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows and the columns of up to BIG_M_SAMPLE distinct pairs of a matrix (B, n, m)."""
    _, n, m = costs.shape
    places = torch.arange(min(BIG_M_SAMPLE, n * m), device=costs.device) * SAMPLE_STRIDE % (n * m)
    return places // m, places % m


def big_m_threshold(costs: Tensor, cheapest: Tensor, dearest: Tensor, rows: Marginal, columns: Marginal) -> Tensor:
    """Return the cost (B, 1) from which the finite entries of `costs` (B, n, m) look like big-M, or inf if none do.

    They are sought in a sample. Neither the `cheapest` cost of a row, (B, n), nor that of a column is ever one.
    `dearest` (B, n) holds each row's highest cost.
    """
    row, column = sampled_pairs(costs)
    of_columns = rows.whole(costs.amin(1, True)).amin(1).where(columns.weights > 0, 0)
    of_rows = rows.whole(cheapest.where(rows.weights > 0, 0))
    needed = torch.cat([of_rows, of_columns], 1).nan_to_num(posinf=0).abs().amax(1, True)
    highest = dearest.amax(1, True)
    if highest.isposinf().any():
        highest = costs.nan_to_num(posinf=0).amax((1, 2))[:, None]
    sample = rows.whole(torch.cat([costs[:, row, column], highest], 1)).nan_to_num(posinf=0)
    threshold = torch.full_like(needed, math.inf)
    while True:  # there may be several sizes of big-M, each far above the next
        largest = sample.where(sample < threshold, 0).amax(1, True)
        rest = sample.abs().where(sample < largest / BIG_M_RANGE, 0).amax(1, True).maximum(needed)
        stands_out = (rest > 0) & (largest > BIG_M_GAP * rest)
        if not stands_out.any():
            return threshold
        threshold = (largest / BIG_M_RANGE).where(stands_out, threshold)
