"""A quick start for kl: Sinkhorn's sweeps, in which a row and a column that hold most of each other move as a couple.

The plan is a_i u_i K_ij v_j b_j. Plain sweeps drain the mass around a couple only as 1 / sweeps. With the couple's own
entry k kept out of the sums `sent` and `taken`, its two equations u (a k v + sent) = 1 = v (a k u + taken) are one
quadratic.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Couples are chosen anew between rounds of this many sweeps, until a sweep changes no scaling by the share SETTLED.
ROUNDS = 4, 4, 8, 8, 8
SETTLED = 1e-4
# Keeps the sums of a couple that has no other pairs from being 0.
LEAST_SUM = 1e-150


class Couples(NamedTuple):
    """For each point of one side, (B, 1, points)."""

    partners: Tensor
    entries: Tensor  # k; 0 for a single point

    def scaling(self, weights: Tensor, own: Tensor, other: Tensor) -> Tensor:
        ratio = weights * self.entries / (own * other.gather(2, self.partners))
        return ratio.add_(0.25).sqrt_().add_(0.5).mul_(own).reciprocal_()


def swept(t: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Exponents (B, n, m) nearer to the plan's. The finite ones of `t` are at most 0, and far from underflow."""
    kernel, a, b = t.exp(), a[:, None], b[:, None]
    rows, columns = (Couples(torch.zeros_like(side).long(), torch.zeros_like(side)) for side in (a, b))
    u, v = torch.ones_like(a), torch.ones_like(b)
    for count, sweeps in enumerate(ROUNDS):
        if count:
            kernel.scatter_add_(2, rows.partners.mT, rows.entries.mT)
            rows, columns = _couples(kernel, a, u, b, v)
            kernel.scatter_add_(2, rows.partners.mT, -rows.entries.mT)
        taken = _sums(a * u, kernel)
        for _ in range(sweeps):
            sent = _sums(b * v, kernel.mT)
            previous, u = u, rows.scaling(a, sent, taken)
            taken = _sums(a * u, kernel)
            v = columns.scaling(b, taken, sent)
        if (u / previous - 1).abs().max() < SETTLED:
            break
    return torch.add(t, u.log().mT, out=kernel).add_(v.log())


def _sums(vector: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(vector, matrix).clamp_min_(LEAST_SUM)


def _couples(kernel: Tensor, a: Tensor, u: Tensor, b: Tensor, v: Tensor) -> tuple[Couples, Couples]:
    """Each row with the column of its own weight that holds over half of it, and each column with one row at most."""
    held, columns = (part.mT for part in (kernel * (b * v)).max(2, True))
    places = torch.arange(a.shape[2], device=a.device).expand_as(a)
    willing = (held * u > 0.5) & (a == b.gather(2, columns))
    rows = torch.zeros_like(b).long().scatter_reduce(2, columns, places * willing, "amax")
    entries = kernel.gather(2, columns.mT).mT * (willing & (rows.gather(2, columns) == places))
    return Couples(columns, entries), Couples(rows, torch.zeros_like(b).scatter_add(2, columns, entries))
