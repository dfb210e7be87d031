"""Nested groups of points, in which each has joined the one that it shares its heaviest pair with.

The N = n + m points of an item are its rows and then its columns. A group is labelled by one of its points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Level(NamedTuple):
    """The pairs that lead from one group to another, as shares of about the heaviest such pair of a point."""

    labels: Tensor  # (B, N)
    tops: Tensor  # (B, N): the logarithm of that pair's mass; -inf if there is none
    of_rows: Tensor  # (B, n, m)
    of_columns: Tensor  # (B, n, m)

    def shift(self, rows: Tensor, columns: Tensor) -> None:
        """Add rows_i - columns_j to the logarithm of every pair, in place."""
        self.of_rows.mul_((-columns).exp().to(self.of_rows)[:, None])
        self.of_columns.mul_(rows.exp().to(self.of_columns)[..., None])
        self.tops.add_(torch.cat([rows, -columns], 1))


class Groups(NamedTuple):
    levels: list[Level]  # from single points up
    components: Tensor  # (B, N): the labels of the last groups, between which no pair is allowed


def nested(logs: Tensor) -> Groups:
    """By Borůvka's rounds on log masses (B, n, m), which are overwritten. Each at least halves the number of groups."""
    (items, n, m), scratch = logs.shape, torch.empty_like(logs)
    labels, levels = torch.arange(n + m, device=logs.device).expand(items, -1), []
    while True:
        row_tops, columns, of_rows = _heaviest(logs, 2, scratch)
        column_tops, rows, of_columns = _heaviest(logs, 1, scratch)
        tops, partners = torch.cat([row_tops, column_tops], 1), torch.cat([columns + n, rows], 1)
        levels.append(Level(labels, tops.double(), of_rows, of_columns))
        linked = tops > -math.inf
        leading = linked & (tops == over_groups(tops, labels, "amax"))
        targets = over_groups(labels.gather(1, partners).where(leading, -1), labels, "amax")
        labels = _roots(targets.where(targets >= 0, labels))
        if ((labels == labels.where(linked, -1).amax(1, True)) | ~linked).all():
            return Groups(levels, labels)
        logs.masked_fill_(labels[:, :n, None] == labels[:, None, n:], -math.inf)


def over_groups(values: Tensor, labels: Tensor, reduction: str = "sum") -> Tensor:
    """For each point, the reduction of `values` over its group, along the last dimension."""
    if reduction == "sum":
        return torch.zeros_like(values).scatter_add(-1, labels, values).gather(-1, labels)
    return values.scatter_reduce(-1, labels, values, reduction, include_self=False).gather(-1, labels)


def _heaviest(logs: Tensor, dimension: int, scratch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The largest along a dimension, its place, and the masses as shares of it."""
    limits, tops = torch.finfo(logs.dtype), logs.amax(dimension, True)
    # Shares that are far too small to count are raised, since exp is slow where it underflows.
    shares = (logs - tops.clamp_min(limits.min)).clamp_min_(2 * math.log(limits.eps)).exp_()
    # This is several times quicker than argmax.
    places = torch.arange(logs.shape[dimension], dtype=logs.dtype, device=logs.device).unsqueeze(2 - dimension)
    places = torch.floor(shares, out=scratch).mul_(places).amax(dimension)
    return tops.squeeze(dimension), places.nan_to_num(0).long(), shares


def _roots(targets: Tensor) -> Tensor:
    """The least point of the cycle that each ends up in, if it follows `targets` (B, N) for ever."""
    least = targets
    for _ in range(targets.shape[1].bit_length()):
        least = least.minimum(least.gather(1, targets))
        targets = targets.gather(1, targets)
    return least.gather(1, targets)
