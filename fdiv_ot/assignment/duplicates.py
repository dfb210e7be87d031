"""Group the rows, or the columns, that have the same costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..geometry.cost import Cost


class Groups(NamedTuple):
    """A partition of the rows into groups of duplicates."""

    order: Tensor  # (n,): the rows' indices, with duplicates next to each other, in k-d order in few dimensions
    sizes: Tensor  # the number of rows in each group, in that order

    @property
    def leaders(self) -> Tensor:
        """The index of the first row of each group."""
        return self.order[self.sizes.cumsum(0) - self.sizes]

    def repeated(self, counts: Tensor) -> "Groups":
        """Return the same groups with each row listed as often as `counts` (n,) says."""
        counts = counts[self.order]
        ends = counts.cumsum(0)[self.sizes.cumsum(0) - 1]
        return Groups(self.order.repeat_interleave(counts), ends.diff(prepend=ends.new_zeros(1)))


def row_groups(cost: Cost) -> Groups:
    """Group the duplicate rows of a batch of one, by sorting them."""
    rows = cost.tensors[0]
    found = None if cost.pattern else Backend.order(rows, torch.ones_like(rows[..., 0]), spatial=cost.low_dimensional)
    if found is None:
        order = torch.arange(cost.shape[1], device=rows.device)
        return Groups(order, torch.ones_like(order))
    rows = rows[0, found[0]]
    group = torch.nn.functional.pad((rows[1:] != rows[:-1]).any(1).cumsum(0), (1, 0))
    return Groups(found[0], group.bincount())
