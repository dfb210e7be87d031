"""Preconditioned conjugate gradients on a batch of symmetric, positive semi-definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    matvec: Callable[[Tensor, Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    rtol: Tensor,
    max_iterations: int,
    active: Tensor,
    confirm: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Cut the L1 residual of each `active` item (B,) by the factor `rtol` (B, 1), starting from zero.

    `matvec(v, active)` applies the matrices to v (B, m). Every decision to stop passes through `confirm`. The result
    is the solutions (B, m), and which items (B,) met the tolerance.
    """
    solution, direction, residual = torch.zeros_like(right), torch.zeros_like(right), right
    goal, previous = rtol * right.abs().sum(1, True), torch.ones_like(rtol)
    running = active[:, None] & (goal > 0)
    for _ in range(max_iterations):
        if not (running := confirm(running)).any():
            break
        preconditioned = precondition(residual)
        norm = (residual * preconditioned).sum(1, True)
        direction = torch.addcmul(preconditioned, norm / previous, direction).where(running, 0)
        image = matvec(direction, running[:, 0])
        curvature = (direction * image).sum(1, True)
        running = running & (curvature > 0)
        length, previous = (norm / curvature).where(running, 0), norm
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        running = running & (residual.abs().sum(1, True) > goal)
    return solution, confirm(~active | (residual.abs().sum(1) <= goal[:, 0]))
