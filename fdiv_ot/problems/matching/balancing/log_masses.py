"""Compute the logarithms of a plan's masses from its exponents, without underflow."""

import math
from typing import NamedTuple

from torch import Tensor

from ....divergences import Divergence, exponent_of
from ..tuning import DENSITY_MARGIN, MIN_DENSITY


class LogMasses(NamedTuple):
    """The function t_ij ↦ rows_i + columns_j + log φ*'(t_ij), continued linearly at extreme densities."""

    divergence: Divergence
    # The sum of these two is a pair's log mass at a density of 1. They are -inf on padding.
    rows: Tensor  # (B, n, 1)
    columns: Tensor  # (B, 1, m)

    def at(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the log masses (B, n, m) at the exponents `t`, and their derivatives in `t` (None if all are 1)."""
        phi = self.divergence
        if phi.multiplicative:
            return (t + self.rows).add_(self.columns), None
        inside = t.clamp(exponent_of(phi, MIN_DENSITY), exponent_of(phi, DENSITY_MARGIN * sum(t.shape[1:])))
        p = phi.density(inside)
        rates = phi.slope(inside, p) / p
        beyond = rates * (t - inside).nan_to_num(0, 0, 0)
        return (self.rows + self.columns + p.log() + beyond).where(t > -math.inf, -math.inf), rates
