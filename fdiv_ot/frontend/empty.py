"""Implement empty="ignore", which leaves out of a loss the items with no real point or no weight on a side."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.ranks import Ranks


def padded_if_empty(inputs: Sequence[Any]) -> list[Any]:
    """Add one point of padding to a side whose tensor has no points. `inputs` are x, y, a, b, x_mask and y_mask."""
    inputs = list(inputs)
    for side, points in enumerate(inputs[:2]):
        if isinstance(points, Tensor) and not points.is_nested and points.dim() >= 2 and points.shape[-2] == 0:
            weights = inputs[side + 2]
            inputs[side], inputs[side + 4] = pad(points, (0, 0, 0, 1)), points.new_zeros(1, dtype=torch.bool)
            inputs[side + 2] = pad(weights, (0, 1)) if isinstance(weights, Tensor) else weights
    return inputs


def nonempty_items(values: Tensor, inputs: Sequence[Any], ranks: Ranks) -> Tensor:
    """Mark the items, in the shape of their losses `values`, that have a real point with weight on both sides."""
    kept = torch.ones_like(values, dtype=torch.bool)
    for weights, mask in (inputs[2::2], inputs[3::2]):
        if real := [given != 0 for given in (weights, mask) if given is not None]:
            kept = kept & (ranks.sum(reduce(torch.logical_and, real).sum(-1).expand(values.shape)) > 0)
    return kept


def reduced_without_empty(values: Tensor, kept: Tensor, reduction: str) -> Tensor:
    """Apply the reduction to the losses (...), with those that are not `kept` set to 0 and left out of the mean."""
    values = values.where(kept, 0)
    return values if reduction == "none" else values.sum() / (kept.sum().clamp_min(1) if reduction == "mean" else 1)
