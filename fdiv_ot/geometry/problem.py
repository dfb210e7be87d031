"""A batch of regularised transport problems, as the solver and the backends take it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..core.marginal import Marginal
from ..core.penalty import HARD, MarginalPenalty, free_mass
from ..core.ranks import ALONE, Ranks
from ..core.residuals import SUM_ROUNDING
from ..core.tuning import (
    DROPPED_SHARE,
    MATRIX_ROOT_SHARE,
    MAX_TRANSFORM_TOL,
    RECOVERY_TRANSFORM_TOL,
    REFERENCE_TOL,
    TRANSFORM_SHARE,
)
from ..divergences import Divergence, exponent_of
from .cost import Cost

# No transform can be more exact than two roundings.
MIN_TRANSFORM_TOL = 4e-16


@dataclass(frozen=True)
class Problem:
    """B problems of one size: minimise <C, π> + ε Σ a_i b_j φ(π_ij / (a_i b_j)) plus the two marginal penalties.

    Its tensors are float64 and detached. ε is not part of it, since a solve passes through many values.
    """

    cost: Cost
    a: Tensor  # (B, n)
    b: Tensor  # (B, m)
    divergence: Divergence
    tol: float
    penalties: tuple[MarginalPenalty, MarginalPenalty] = (HARD, HARD)  # of the rows, and of the columns
    ranks: Ranks = ALONE  # the processes that hold the rows between them; each holds all columns
    max_transform_tol: float = MAX_TRANSFORM_TOL
    mass: float | None = None  # the plan's mass, if the transport is partial; the hard marginals are then upper limits

    @cached_property
    def rows(self) -> Marginal:
        return Marginal(self.a, self.penalties[0], self.ranks)

    @cached_property
    def columns(self) -> Marginal:
        return Marginal(self.b, self.penalties[1])

    @property
    def is_shared(self) -> bool:
        """Whether other processes hold some of the rows."""
        return self.ranks is not ALONE

    @property
    def process_count(self) -> int:
        """The number of processes that hold the rows between them."""
        return self.ranks.count

    def agreed(self, values: Tensor) -> Tensor:
        """Return one copy of values that every process has computed, so that all take the same decisions from them."""
        return self.ranks.agreed(values)

    def with_rows(self, rows: Tensor, a: Tensor) -> "Problem":
        """Return the problem between these columns and other rows, as in `Cost.with_rows`, held by this process."""
        return replace(self, cost=self.cost.with_rows(rows), a=a, ranks=ALONE)

    def transposed(self) -> "Problem":
        """Return the problem with its rows and columns swapped, whole on every process."""
        cost = self.cost.with_rows(self.rows.whole(self.cost.tensors[0])).transposed()
        return replace(
            self, cost=cost, a=self.b, b=self.rows.whole(self.a), penalties=self.penalties[::-1], ranks=ALONE
        )

    @property
    def balanced(self) -> bool:
        """Whether both marginals must equal the weights."""
        return not self.is_soft and self.mass is None

    @property
    def is_soft(self) -> bool:
        """Whether a marginal has a penalty in place of a constraint."""
        return not (self.penalties[0].is_hard and self.penalties[1].is_hard)

    @property
    def ceiling(self) -> float:
        """The highest potential that a row may have."""
        return math.inf if self.mass is None else 0.0

    @cached_property
    def spare(self) -> Tensor:
        """The columns' weight (B, 1) that a partial plan leaves unused."""
        spare = self.columns.mass - self.unit_mass
        return spare.where((spare > SUM_ROUNDING * self.unit_mass) & (self.mass is not None), 0)

    @cached_property
    def symmetric(self) -> bool:
        """Whether both sides are the same, so that f = g at the solution."""
        alike = self.penalties[0] == self.penalties[1] and not self.is_shared and self.mass is None
        return alike and self.cost.is_symmetric() and torch.equal(self.a, self.b)

    @cached_property
    def unit_mass(self) -> Tensor:
        """The mass (B, 1) that errors are measured against: what the plan would weigh if all costs were 0."""
        if self.mass is not None:  # A mass may exceed the weights by their rounding.
            return self.rows.mass.minimum(self.columns.mass).clamp_max(self.mass)
        return free_mass(self.penalties, (self.rows.mass, self.columns.mass))

    @cached_property
    def allowed_share(self) -> Tensor | None:
        """The share (B, 1) of the pairs that a sparse cost allows."""
        return self.cost.allowed_share(self.a, self.b)

    @cached_property
    def even_density(self) -> Tensor | None:
        """The density (B, 1) at which a point spreads its weight over all its allowed pairs, or None to take 1."""
        if self.mass is None and self.allowed_share is None:
            return None
        share = 1.0 if self.allowed_share is None else self.allowed_share
        return 1 / (share * (self.rows.mass * self.columns.mass).sqrt())

    @property
    def transform_tol(self) -> float:
        """The relative error that a c-transform may leave in a row's mass."""
        return max(min(TRANSFORM_SHARE * self.tol, self.max_transform_tol), MIN_TRANSFORM_TOL)

    @property
    def root_tol(self) -> float:
        """The relative error at which the root finder stops, which is at most `transform_tol`."""
        if not (self.cost.is_stored and self.divergence.tail == "zero"):
            return self.transform_tol
        return max(self.transform_tol * MATRIX_ROOT_SHARE, min(self.transform_tol, RECOVERY_TRANSFORM_TOL))

    @property
    def dropped_mass(self) -> float:
        """A bound on the mass that is dropped from an exponential tail, over `unit_mass`."""
        return DROPPED_SHARE * min(self.tol, REFERENCE_TOL) if self.divergence.tail == "exponential" else 0.0

    @cached_property
    def min_density(self) -> float:
        """The density up to which a pair is dropped. At this density, all pairs together would weigh `dropped_mass`."""
        if self.balanced:
            return self.dropped_mass
        return self.dropped_mass / max(1.0, float((self.rows.mass * self.columns.mass / self.unit_mass).max()))

    @cached_property
    def min_exponent(self) -> float:
        """The exponent up to which a pair is not in the plan. It is -inf if the plan has every pair."""
        return -math.inf if self.divergence.tail == "power" else exponent_of(self.divergence, self.min_density)

    @property
    def has_sparse_plan(self) -> bool:
        """Whether pairs with a low exponent are left out of the plan."""
        return self.min_exponent > -math.inf

    @property
    def phi_at_zero(self) -> float:
        """φ(0), which a pair that is not in the plan adds to the divergence; or 0 if that is infinite."""
        return self.divergence.at_zero if self.divergence.at_zero < math.inf else 0.0

    def densities(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return φ*'(t) and φ*''(t), both set to zero from `min_exponent` down."""
        kept = t > self.min_exponent
        p = self.divergence.density(t)
        return p.where(kept, 0), self.divergence.slope(t, p).where(kept, 0)
