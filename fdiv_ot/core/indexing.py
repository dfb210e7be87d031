"""Move values (B, n, ...) about by an index for each point."""

import torch
from torch import Tensor


def unsorted(values: Tensor, order: Tensor | None) -> Tensor:
    return values if order is None else torch.empty_like(values).scatter(1, along(order, values), values)


def along(index: Tensor, values: Tensor) -> Tensor:
    """`index` repeated over the further dimensions of `values`."""
    rest = values.shape[index.dim() :]
    return index.reshape(*index.shape, *[1] * len(rest)).expand(*index.shape, *rest) if rest else index
