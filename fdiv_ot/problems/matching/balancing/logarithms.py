"""The logarithms of a plan's masses as a function of its exponents."""

import math
from typing import NamedTuple

from torch import Tensor

from ....divergences import Divergence, exponent_of

# An exponential tail is a straight line in logarithms below this density, to the last digit.
LEAST_DENSITY = 1e-100


class Logarithms(NamedTuple):
    divergence: Divergence
    # Their sum is the logarithm at a density of 1. They are -inf on padding.
    rows: Tensor  # (B, n, 1)
    columns: Tensor  # (B, 1, m)

    def at(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """With their derivatives in `t`, or None if those are 1."""
        phi = self.divergence
        if phi.multiplicative:
            return (t + self.rows).add_(self.columns), None
        # No plan is denser than n + m. Going straight on from twice that lets a step overshoot the pole.
        inside = t.clamp(exponent_of(phi, LEAST_DENSITY), exponent_of(phi, 2.0 * sum(t.shape[1:])))
        p = phi.density(inside)
        rates = phi.slope(inside, p) / p
        beyond = rates * (t - inside).nan_to_num(0, 0, 0)
        return (self.rows + self.columns + p.log() + beyond).where(t > -math.inf, -math.inf), rates
