"""Recompute marginal errors in float64, with no code shared with any solver."""

from collections.abc import Callable

import torch
from torch import Tensor

TOLERANCE = 1e-3
SAMPLED_POINTS = 512  # Rows, and as many columns, behind a sampled estimate.
PAIRS_AT_ONCE = 2**22

# The plan's density with respect to a ⊗ b, as a function of (f + g - C)/ε.
DENSITIES: dict[str, Callable[[Tensor], Tensor]] = {
    "chi2": lambda t: (1 + t / 2).clamp(min=0),
    "kl": torch.exp,
    "reverse_kl": lambda t: 1 / (1 - t).clamp(min=0),
}


def plan_error(plan: Tensor, a: Tensor | None = None, b: Tensor | None = None) -> float:
    """Return the L1 error of both marginals of a dense or sparse plan `(..., n, m)`, for the worst item of a batch.

    Weights are uniform by default. Negative or NaN entries make the error infinite.
    """
    plan = plan.detach().double()
    if plan.is_sparse:
        plan = plan.coalesce()
    if not ((plan.values() if plan.is_sparse else plan) >= 0).all():
        return float("inf")
    rows, columns = _marginals(plan)
    return (_distance(rows, a) + _distance(columns, b)).max().item()


def potential_error(x: Tensor, y: Tensor, f: Tensor, g: Tensor, divergence: str, epsilon: float) -> float:
    """Return the L1 marginal error of the plan that potentials define between uniformly weighted clouds."""
    return _error_from_potentials(x, y, f, g, divergence, epsilon, max(x.shape[-2], y.shape[-2]))


def sampled_error(x: Tensor, y: Tensor, f: Tensor, g: Tensor, divergence: str, epsilon: float) -> float:
    """Estimate `potential_error` without bias from random rows and columns, each summed over all points."""
    return _error_from_potentials(x, y, f, g, divergence, epsilon, SAMPLED_POINTS)


def _marginals(plan: Tensor) -> tuple[Tensor, Tensor]:
    if not plan.is_sparse:
        return plan.sum(-1), plan.sum(-2)
    *batch, n, m = plan.shape
    *items, i, j = plan.indices()
    values = plan.values()
    rows = values.new_zeros(*batch, n).index_put_((*items, i), values, accumulate=True)
    columns = values.new_zeros(*batch, m).index_put_((*items, j), values, accumulate=True)
    return rows, columns


def _distance(marginal: Tensor, weights: Tensor | None) -> Tensor:
    weights = torch.ones_like(marginal) if weights is None else weights.double()
    return (marginal - weights / weights.sum(-1, keepdim=True)).abs().sum(-1)


def _error_from_potentials(
    x: Tensor, y: Tensor, f: Tensor, g: Tensor, divergence: str, epsilon: float, count: int
) -> float:
    """Return the L1 marginal error as measured on `count` random rows and as many columns."""
    x, y, f, g = (tensor.detach().double() for tensor in (x, y, f, g))
    generator = torch.Generator().manual_seed(0)

    def row_error(x: Tensor, y: Tensor, f: Tensor, g: Tensor) -> Tensor:
        chosen = torch.randperm(x.shape[-2], generator=generator)[:count].to(x.device)
        masses = []
        for rows in chosen.split(max(1, PAIRS_AT_ONCE // g.numel())):
            cost = torch.cdist(x[..., rows, :], y).square() / 2
            t = (f[..., rows, None] + g[..., None, :] - cost) / epsilon
            masses.append(DENSITIES[divergence](t).mean(-1))
        return (torch.cat(masses, -1) - 1).abs().mean(-1)

    return (row_error(x, y, f, g) + row_error(y, x, g, f)).max().item()
