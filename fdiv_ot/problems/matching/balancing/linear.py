"""Generalised conjugate residuals, for a batch of systems that need not be symmetric."""

from collections.abc import Callable

import torch
from torch import Tensor

# Directions that are kept before a restart, and the number of such rounds.
DIRECTIONS = 64
ROUNDS = 6


def conjugate_residuals(product: Callable[[Tensor], Tensor], right: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
    """Cut the norm of each residual (B, N) by the factor `accuracy`. Returns the solutions, and which got that far."""
    items, size = right.shape
    # Each is a vector beside its image, so that one operation serves both.
    kept = right.new_empty(items, DIRECTIONS, 2 * size)
    state = torch.cat([torch.zeros_like(right), right], 1)[:, None]
    negated, residual = state.split(size, 2)
    goal = accuracy * residual.norm(dim=2, keepdim=True)
    for step in range(ROUNDS * DIRECTIONS):
        going = residual.norm(dim=2, keepdim=True) > goal
        if not going.any():
            break
        earlier, image = kept[:, : step % DIRECTIONS], product(residual[:, 0])[:, None]
        pair = torch.baddbmm(torch.cat([residual, image], 2), image @ earlier[..., size:].mT, earlier, alpha=-1)
        pair *= (going / pair[..., size:].norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
        kept[:, step % DIRECTIONS] = pair[:, 0]
        state.addcmul_(pair, (pair[..., size:] * residual).sum(2, True), value=-1)
    return -negated[:, 0], ~going.flatten()
