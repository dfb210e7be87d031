"""Move per-point values (B, n, ...) about by an index for each point."""

import torch
from torch import Tensor


def along(index: Tensor, values: Tensor) -> Tensor:
    """Expand `index` over the further dimensions of `values`."""
    rest = values.shape[index.dim() :]
    return index.reshape(*index.shape, *[1] * len(rest)).expand(*index.shape, *rest) if rest else index


def taken(values: Tensor, index: Tensor | None) -> Tensor:
    """Return each item's values at its `index` (B, k). None leaves them as they are."""
    return values if index is None else values.gather(1, along(index, values))


def unsorted(values: Tensor, order: Tensor | None) -> Tensor:
    """Undo `taken` for a permutation `order` (B, n)."""
    return values if order is None else torch.empty_like(values).scatter(1, along(order, values), values)


def scatter(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """Add up `values` (E,) at the flat positions `index` (E,) of a tensor with the shape of `like`."""
    return values.new_zeros(like.numel()).scatter_add(0, index, values).view(like.shape)


def with_last(values: Tensor, last: float) -> Tensor:
    """Append one value to a vector, for the index that stands for a missing entry."""
    return torch.cat([values, values.new_full((1,), last)])
