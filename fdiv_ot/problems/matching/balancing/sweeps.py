"""Make a quick start for kl by Sinkhorn's sweeps, modified to converge near a permutation.

The plan is a_i u_i K_ij v_j b_j. A row and a column that hold most of each other's mass form a *couple*, and plain
sweeps drain the mass around a couple only as 1 / sweeps. So a couple's two scalings are solved for together. With its
own entry k kept out of the sums `sent` and `taken`, its equations u (a k v + sent) = 1 = v (a k u + taken) reduce to
one quadratic.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..tuning import MIN_SUM, SWEEP_ROUNDS, SWEEP_TOL


class Couples(NamedTuple):
    """The couples as seen from the points of one side. Each field is (B, 1, points)."""

    partners: Tensor
    entries: Tensor  # the couple's own entry k of K; 0 for a point without a partner

    def scaling(self, weights: Tensor, own: Tensor, other: Tensor) -> Tensor:
        """Return this side's scalings 1 / (own · (1/2 + √(1/4 + weights · k / (own · other)))).

        `own` and `other` are the sums of this side and of the partners' side. With k = 0 this is Sinkhorn's update.
        """
        ratio = weights * self.entries / (own * other.gather(2, self.partners))
        return ratio.add_(0.25).sqrt_().add_(0.5).mul_(own).reciprocal_()


def sinkhorn_start(t: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return exponents (B, n, m) whose marginals are nearer to a and b than those of `t` are.

    The finite entries of `t` must be at most 0, and far from underflow.
    """
    kernel, a, b = t.exp(), a[:, None], b[:, None]
    rows, columns = (Couples(torch.zeros_like(side).long(), torch.zeros_like(side)) for side in (a, b))
    u, v = torch.ones_like(a), torch.ones_like(b)
    for count, sweeps in enumerate(SWEEP_ROUNDS):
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
        if (u / previous - 1).abs().max() < SWEEP_TOL:
            break
    return torch.add(t, u.log().mT, out=kernel).add_(v.log())


def _sums(vector: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(vector, matrix).clamp_min_(MIN_SUM)


def _couples(kernel: Tensor, a: Tensor, u: Tensor, b: Tensor, v: Tensor) -> tuple[Couples, Couples]:
    """Couple each row with the column of equal weight that holds over half of its mass, one row to a column at most."""
    held, columns = (part.mT for part in (kernel * (b * v)).max(2, True))
    places = torch.arange(a.shape[2], device=a.device).expand_as(a)
    eligible = (held * u > 0.5) & (a == b.gather(2, columns))
    rows = torch.zeros_like(b).long().scatter_reduce(2, columns, places * eligible, "amax")
    entries = kernel.gather(2, columns.mT).mT * (eligible & (rows.gather(2, columns) == places))
    return Couples(columns, entries), Couples(rows, torch.zeros_like(b).scatter_add(2, columns, entries))
