"""Distances between clouds that are computed without fdiv_ot, so that they can judge it."""

import torch
from torch import Tensor


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    return (x.square().sum(-1)[..., None] + y.square().sum(-1)[..., None, :] - 2 * x @ y.mT).clamp_min(0)


def exact_ot(x: Tensor, y: Tensor) -> float:
    """Compute unregularised OT between two uniform clouds under the cost ½|x - y|², by POT's network simplex."""
    import ot  # takes seconds, which a wrong option should not wait for

    cost = squared_distances(x.detach().cpu().double(), y.detach().cpu().double()) / 2
    return float(ot.emd2([], [], cost.numpy(), numItermax=10**7))


def chamfer(x: Tensor, y: Tensor, y_mask: Tensor) -> Tensor:
    """Return each item's mean squared distance to the other cloud's nearest point, summed over both directions."""
    with torch.no_grad():  # One item at a time, so that large clouds' distances fit in the processor's cache.
        found = [_nearest(*item) for item in zip(x, y, y_mask, strict=True)]
    nearest_y, nearest_x = (torch.stack(side) for side in zip(*found, strict=True))
    from_x = (x - y.take_along_dim(nearest_y[..., None], 1)).square().sum(2)
    from_y = (y - x.take_along_dim(nearest_x[..., None], 1)).square().sum(2)
    return from_x.mean(1) + from_y.where(y_mask, 0).sum(1) / y_mask.sum(1)


def _nearest(x: Tensor, y: Tensor, y_mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return the index of the nearest real point of y for each point of x, and that in x for each point of y."""
    to_y = torch.addmm(y.square().sum(1).where(y_mask, torch.inf), x, y.T, alpha=-2)
    to_x = torch.addmm(x.square().sum(1), y, x.T, alpha=-2)
    return to_y.min(1).indices, to_x.min(1).indices
