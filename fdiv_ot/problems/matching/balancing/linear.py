"""Solve a batch of linear systems that need not be symmetric, by restarted generalised conjugate residuals (GCR)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tuning import GCR_CYCLES, GCR_DIRECTIONS


def conjugate_residuals(product: Callable[[Tensor], Tensor], right: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
    """Solve product(x) = right, (B, N), to the relative residual `rtol`. Return x, and which items (B,) met it."""
    items, size = right.shape
    # Each direction is stored next to its image under the matrix, so that one operation updates both.
    kept = right.new_empty(items, GCR_DIRECTIONS, 2 * size)
    state = torch.cat([torch.zeros_like(right), right], 1)[:, None]
    negated, residual = state.split(size, 2)
    goal = rtol * residual.norm(dim=2, keepdim=True)
    for step in range(GCR_CYCLES * GCR_DIRECTIONS):
        going = residual.norm(dim=2, keepdim=True) > goal
        if not going.any():
            break
        earlier, image = kept[:, : step % GCR_DIRECTIONS], product(residual[:, 0])[:, None]
        pair = torch.baddbmm(torch.cat([residual, image], 2), image @ earlier[..., size:].mT, earlier, alpha=-1)
        pair *= (going / pair[..., size:].norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
        kept[:, step % GCR_DIRECTIONS] = pair[:, 0]
        state.addcmul_(pair, (pair[..., size:] * residual).sum(2, True), value=-1)
    return -negated[:, 0], ~going.flatten()
