"""The sparsity pattern of a batch of matrices, with the reductions over its rows and columns."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.devices import picked


@dataclass(frozen=True, eq=False)
class Pattern:
    """E distinct pairs in any order, in matrices of `size` (B, n, m). A *side* is 0 for rows and 1 for columns."""

    item: Tensor
    row: Tensor
    column: Tensor
    size: tuple[int, int, int]

    @property
    def indices(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.item, self.row, self.column

    @cached_property
    def lines(self) -> tuple[Tensor, Tensor]:
        """Each pair's row and column, as indices into flattened (B, n) and (B, m) tensors."""
        if self.size[0] == 1:
            return self.row, self.column
        return self.item * self.size[1] + self.row, self.item * self.size[2] + self.column

    @cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.item, self.column, self.row, (self.size[0], self.size[2], self.size[1]))

    @cached_property
    def _sorted(self) -> tuple[Tensor, Tensor]:
        """The pairs' places in the flattened matrices in ascending order, and the permutation that sorts them."""
        keys = self.lines[0] * self.size[2] + self.column
        if (keys[1:] > keys[:-1]).all():
            return keys, torch.arange(len(keys), device=keys.device)
        keys, order = keys.sort(stable=True)
        return keys, order

    @property
    def order(self) -> Tensor:
        """The permutation (E,) that sorts the pairs by item, row and column."""
        return self._sorted[1]

    def find(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Return the index of each of these pairs, or E for one that is not in the pattern."""
        (keys, order), wanted = self._sorted, (item * self.size[1] + row) * self.size[2] + column
        if not len(keys):
            return torch.zeros_like(wanted)
        places = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        return order.take(places).where(keys.take(places) == wanted, len(keys))

    def spread(self, side: int, values: Tensor) -> Tensor:
        """Give each pair its point's entry of the values (B, points) of a side."""
        return picked(values, self.lines[side])

    def sums(self, side: int, values: Tensor) -> Tensor:
        """Add up the pairs' values (E, ...) for each point of a side, to give (B, points, ...)."""
        shape = self.size[0], self.size[1 + side], *values.shape[1:]
        return values.new_zeros(shape[0] * shape[1], *shape[2:]).index_add_(0, self.lines[side], values).view(shape)

    def reduced(self, side: int, values: Tensor, how: str, empty: float) -> Tensor:
        """Reduce the pairs' values for each point of a side by "amin" or "amax". A point without pairs gets `empty`."""
        start = values.new_full((self.size[0] * self.size[1 + side],), empty)
        return start.scatter_reduce_(0, self.lines[side], values, how).view(self.size[0], -1)

    def bordered(self) -> "Pattern":
        """Return the pattern with a full last row and column. Their pairs follow these, each corner last."""
        (items, n, m), device = self.size, self.item.device
        rows, columns = torch.arange(n + m + 1, device=device).clamp_max(n), torch.arange(-n, m + 1, device=device)
        added = torch.arange(items, device=device).repeat_interleave(n + m + 1), rows, columns.where(columns >= 0, m)
        added = added[0], added[1].repeat(items), added[2].repeat(items)
        item, row, column = map(torch.cat, zip(self.indices, added, strict=True))
        return Pattern(item, row, column, (items, n + 1, m + 1))
