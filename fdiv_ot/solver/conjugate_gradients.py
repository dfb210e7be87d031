"""Preconditioned conjugate gradients on a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.ranks import Ranks


def conjugate_gradients(
    product: Callable[[Tensor, Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    accuracy: Tensor,
    most_steps: int,
    active: Tensor,
    ranks: Ranks,
) -> tuple[Tensor, Tensor]:
    """Cut the L1 residual of each active item by the factor `accuracy` (B, 1).

    `product(v, active)` applies the matrices. Returns the solutions, and which items got that far.
    """
    solution, direction, residual = torch.zeros_like(right), torch.zeros_like(right), right
    goal, previous = accuracy * right.abs().sum(1, True), torch.ones_like(accuracy)
    going = active[:, None] & (goal > 0)
    for _ in range(most_steps):
        if not (going := ranks.agreed(going)).any():
            break
        preconditioned = precondition(residual)
        norm = (residual * preconditioned).sum(1, True)
        direction = torch.addcmul(preconditioned, norm / previous, direction).where(going, 0)
        image = product(direction, going[:, 0])
        curvature = (direction * image).sum(1, True)
        going = going & (curvature > 0)
        length, previous = (norm / curvature).where(going, 0), norm
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        going = going & (residual.abs().sum(1, True) > goal)
    return solution, ranks.agreed(~active | (residual.abs().sum(1) <= goal[:, 0]))
