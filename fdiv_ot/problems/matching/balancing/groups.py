"""Merge the points into nested groups along their heaviest pairs, as in Borůvka's maximum spanning forest algorithm.

The N = n + m points of an item are its rows and then its columns. A group is labelled by one of its points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Level(NamedTuple):
    """One partition of the points into groups, with the pairs that cross from one group to another."""

    labels: Tensor  # (B, N): each point's group
    peaks: Tensor  # (B, N): the log mass of about the heaviest crossing pair of each point; -inf if it has none
    of_rows: Tensor  # (B, n, m): the crossing pairs' masses, as shares of their row's peak
    of_columns: Tensor  # (B, n, m): the same, as shares of their column's peak

    def shift(self, rows: Tensor, columns: Tensor) -> None:
        """Add rows_i - columns_j to the logarithm of every pair, in place."""
        self.of_rows.mul_((-columns).exp().to(self.of_rows)[:, None])
        self.of_columns.mul_(rows.exp().to(self.of_columns)[..., None])
        self.peaks.add_(torch.cat([rows, -columns], 1))


class Groups(NamedTuple):
    levels: list[Level]  # from single points up
    components: Tensor  # (B, N): the labels of the last groups, between which no pair is allowed


def boruvka_groups(logs: Tensor) -> Groups:
    """Build the groups from the log masses (B, n, m), which are overwritten.

    In each round, every group joins the one with which it shares its heaviest pair. That at least halves their number.
    """
    (items, n, m), scratch = logs.shape, torch.empty_like(logs)
    labels, levels = torch.arange(n + m, device=logs.device).expand(items, -1), []
    while True:
        row_peaks, columns, of_rows = _heaviest(logs, 2, scratch)
        column_peaks, rows, of_columns = _heaviest(logs, 1, scratch)
        peaks, partners = torch.cat([row_peaks, column_peaks], 1), torch.cat([columns + n, rows], 1)
        levels.append(Level(labels, peaks.double(), of_rows, of_columns))
        linked = peaks > -math.inf
        leading = linked & (peaks == over_groups(peaks, labels, "amax"))
        targets = over_groups(labels.gather(1, partners).where(leading, -1), labels, "amax")
        labels = _roots(targets.where(targets >= 0, labels))
        if ((labels == labels.where(linked, -1).amax(1, True)) | ~linked).all():
            return Groups(levels, labels)
        logs.masked_fill_(labels[:, :n, None] == labels[:, None, n:], -math.inf)


def over_groups(values: Tensor, labels: Tensor, reduction: str = "sum") -> Tensor:
    """Reduce `values` over each group along the last dimension, and give every point its group's result."""
    if reduction == "sum":
        return torch.zeros_like(values).scatter_add(-1, labels, values).gather(-1, labels)
    return values.scatter_reduce(-1, labels, values, reduction, include_self=False).gather(-1, labels)


def _heaviest(logs: Tensor, dimension: int, scratch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest log mass along a dimension, its index, and all masses as shares of that largest one."""
    limits, peaks = torch.finfo(logs.dtype), logs.amax(dimension, True)
    # Shares that are far too small to count are raised, since exp is slow where it underflows.
    shares = (logs - peaks.clamp_min(limits.min)).clamp_min_(2 * math.log(limits.eps)).exp_()
    # Only the largest share rounds down to 1. Finding its index by that is several times quicker than argmax.
    places = torch.arange(logs.shape[dimension], dtype=logs.dtype, device=logs.device).unsqueeze(2 - dimension)
    places = torch.floor(shares, out=scratch).mul_(places).amax(dimension)
    return peaks.squeeze(dimension), places.nan_to_num(0).long(), shares


def _roots(targets: Tensor) -> Tensor:
    """Return the least point of the cycle that each point reaches by following `targets` (B, N), by pointer jumping."""
    least = targets
    for _ in range(targets.shape[1].bit_length()):
        least = least.minimum(least.gather(1, targets))
        targets = targets.gather(1, targets)
    return least.gather(1, targets)
