"""What the solver and the backends pass between them: a batch of problems, and a point on the way."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.control import Course
from ..core.ranks import ALONE, Ranks
from ..core.residuals import Findings
from ..divergences import Divergence, exponent_of
from .costs import Cost, Points

# Of the tolerance, the shares left to the mass dropped from an exponential tail and to the transform.
DROPPED_SHARE = 0.02
TRANSFORM_SHARE = 0.02
# Tolerances above this do not loosen the first.
LOOSEST_TOL = 1e-3
# The second is never more than this, so that it cannot hide one misplaced point in a million.
LOOSEST_ACCURACY = 5e-7


@dataclass(frozen=True)
class Problem:
    """B problems of one size, in float64."""

    cost: Cost
    a: Tensor  # (B, n)
    b: Tensor  # (B, m)
    divergence: Divergence
    tol: float
    rho: tuple[float, float] = (math.inf, math.inf)  # the price of a wrong marginal, per side
    ranks: Ranks = ALONE  # who else holds rows

    def transposed(self) -> "Problem":
        """With rows and columns swapped, and whole on every rank."""
        rows, *rest = self.cost.tensors
        cost = self.cost.with_tensors(self.ranks.gather(rows), *rest).transposed()
        return replace(self, cost=cost, a=self.b, b=self.ranks.gather(self.a), rho=self.rho[::-1], ranks=ALONE)

    def over_rows(self, values: Tensor) -> Tensor:
        """Σ_i a_i values_i, (B, 1)."""
        return self.ranks.sum((self.a * values).sum(1, True))

    @property
    def balanced(self) -> bool:
        return min(self.rho) == math.inf

    @property
    def symmetric(self) -> bool:
        """Whether both sides are the same, so that f = g."""
        alike = isinstance(self.cost, Points) and self.rho[0] == self.rho[1] and self.ranks is ALONE
        return alike and torch.equal(*self.cost.tensors) and torch.equal(self.a, self.b)

    @cached_property
    def masses(self) -> tuple[Tensor, Tensor]:
        """Of each side, (B, 1)."""
        return self.ranks.sum(self.a.sum(1, True)), self.b.sum(1, True)

    @cached_property
    def unit(self) -> Tensor:
        """The mass that errors are measured against, (B, 1): what the plan would weigh if all costs were 0.

        That is 1 in a balanced problem, and the exact side's mass if there is one.
        """
        if self.rho[0] == math.inf or self.rho[1] == math.inf:
            return self.masses[self.rho[0] < math.inf]
        share = self.rho[0] / sum(self.rho)
        return self.masses[0] ** share * self.masses[1] ** (1 - share)

    @cached_property
    def counts(self) -> tuple[Tensor, Tensor]:
        """How many points each side has, in effect, given their weights; (B, 1). A few heavy ones hide no others."""
        roots = self.ranks.sum(self.a.sqrt().sum(1, True)), self.b.sqrt().sum(1, True)
        return roots[0].square() / self.masses[0], roots[1].square() / self.masses[1]

    @property
    def accuracy(self) -> float:
        """The relative error that the transform may leave in a row's mass."""
        return max(min(TRANSFORM_SHARE * self.tol, LOOSEST_ACCURACY), 4e-16)

    @property
    def dropped_share(self) -> float:
        """A bound on the mass that is dropped from an exponential tail, over `unit`."""
        return DROPPED_SHARE * min(self.tol, LOOSEST_TOL) if self.divergence.tail == "exponential" else 0.0

    @cached_property
    def least_density(self) -> float:
        """Densities up to this count as zero. All pairs together weigh the product of the masses."""
        if self.balanced:
            return self.dropped_share
        return self.dropped_share / max(1.0, float((self.masses[0] * self.masses[1] / self.unit).max()))

    @cached_property
    def floor(self) -> float:
        """Pairs with an exponent up to this are not in the plan."""
        return -math.inf if self.divergence.tail == "power" else exponent_of(self.divergence, self.least_density)

    @property
    def empty_price(self) -> float:
        """What a pair that is not in the plan adds to the divergence. An infinite price is left out."""
        return self.divergence.at_zero if self.divergence.at_zero < math.inf else 0.0

    def densities(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The density and its slope at exponents `t`, both zero from the floor down."""
        kept = t > self.floor
        p = self.divergence.density(t)
        return p.where(kept, 0), self.divergence.slope(t, p).where(kept, 0)


class Iterate(NamedTuple):
    """A potential g with its transform f, and sums over the plan π_ij = a_i b_j p_ij that they give.

    Exponents are t_ij = (g_j - C_ij - top_i) / ε + z_i. Keeping `top` and `z` apart holds a row's largest
    exponent to full precision however near the pole it is, which f alone could not.
    """

    epsilon: Tensor  # (B, 1)
    g: Tensor  # (B, m)
    # (B, n)
    f: Tensor
    top: Tensor  # max_j g_j - C_ij
    z: Tensor
    row_mass: Tensor  # Σ_j b_j p_ij
    row_slope: Tensor  # Σ_j b_j φ*''_ij
    row_conjugate: Tensor  # Σ_j b_j φ*_ij
    row_cost: Tensor  # Σ_j b_j p_ij C_ij
    # (B, m)
    column_mass: Tensor  # Σ_i a_i p_ij
    column_slope: Tensor  # Σ_i a_i φ*''_ij
    column_echo: Tensor  # Σ_i a_i φ*''_ij² over row i's pivot: times b_j, how much of the slope f undoes

    @property
    def row_sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.row_mass, self.row_slope, self.row_conjugate, self.row_cost

    @property
    def column_sums(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.column_mass, self.column_slope, self.column_echo


class Stakes(NamedTuple):
    """What an error in each column's mass puts at stake, (B, m)."""

    # About what it costs to move a unit of mass between the column and a typical one. Half of it is charged to each
    # end of a move, so it is doubled for a remote column, which causes all of that cost.
    price: Tensor | float = 0.0
    stride: Tensor | float = 0.0  # the same between it and the next column
    far: Tensor | float = 0.0  # 1 for a far column, whose own mass must be right, else 0
    # Where some pairs are left out, the mass that a column may expect of them for each unit that its g rises. It
    # keeps a fused descent near its start, and solvable. One that takes no step is not changed by it.
    leash: Tensor | float = 0.0


class Outcome(NamedTuple):
    """Where a descent ended."""

    iterate: Iterate
    found: Findings
    course: Course
    work: Tensor  # (B, 2): passes over the pairs, and Hessian products


class Links(NamedTuple):
    """Each row's links, as `rules.step` describes them. Those that look ahead come first."""

    partners: Tensor  # (B, LINKS, n): their columns
    weights: Tensor  # (B, LINKS, n): in a graph that, with the columns' links, stands for the Hessian
    steeper: Tensor  # (B, AHEAD, n): what they add to φ*''
    room: Tensor  # (B, AHEAD, n): how far their exponents may rise


class Entries(NamedTuple):
    """Listed pairs with their exponents, each (E,)."""

    item: Tensor
    row: Tensor
    column: Tensor
    t: Tensor


class Field(NamedTuple):
    """The number a_i b_j (plan · p_ij + φ*''_ij (u_i + v_j + tilt · t_ij)) on every pair.

    Every first derivative with respect to the cost has this form.
    """

    plan: Tensor  # (B, 1)
    tilt: Tensor  # (B, 1)
    u: Tensor  # (B, n)
    v: Tensor  # (B, m)


class Pulled(NamedTuple):
    """A field's sums over each row and column, and the gradient of Σ field · C."""

    rows: Tensor
    columns: Tensor
    gradients: tuple[Tensor, ...]


def scatter(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """Sums of `values` in the shape of `like`, at flat positions `index`."""
    return values.new_zeros(like.numel()).scatter_add(0, index, values).view(like.shape)
