"""The size of a problem's costs, and the values of ε that follow from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..costs import Cityblock, Points, Quadratic, row_blocks
from ..problem import Problem
from ..ranks import Ranks

# Where the costs have no spread, their size stands in for it at this weight.
SIZE_WEIGHT = 1e-6
# The default ε aims at plans that lie on one pair in CONCENTRATION, and for divergences with exact zeros
# at rows of about ROW_ENTRIES, if that is sharper.
CONCENTRATION = 12.0
ROW_ENTRIES = 8.0


class Scales(NamedTuple):
    spread: Tensor  # (B, 1), positive: the deviation of C once its row and column means are taken out
    column_means: Tensor  # (B, m): the optimal g for an infinite ε

    def start(self, problem: Problem) -> Tensor:
        """A first g. A soft marginal ties g to the level at which both sides' targets weigh the same."""
        if problem.rho[1] < math.inf:
            g = torch.zeros_like(problem.b)
        else:
            g = (self if self.column_means.shape == problem.b.shape else measure_scales(problem)).column_means
        if problem.balanced:
            return g
        return g + (problem.masses[1] / problem.masses[0]).log() / (1 / problem.rho[0] + 1 / problem.rho[1])


def measure_scales(problem: Problem) -> Scales:
    cost = problem.cost
    a, b = problem.a / problem.masses[0], problem.b / problem.masses[1]
    if isinstance(cost, Points) and cost.x.shape[2] <= max(cost.shape[2], 8):
        variance, column_means = _from_moments(cost, a, b, problem.ranks)
    else:
        variance, column_means = _from_blocks(problem, a, b)
    spread = variance.clamp_min(0).sqrt() + SIZE_WEIGHT * (b * column_means).sum(1).abs()
    return Scales(spread.where(spread > 0, 1)[:, None], column_means)


def _from_moments(cost: Points, a: Tensor, b: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """What is left of the quadratic cost is -<x - x̄, y - ȳ>, whose variance is tr(Cov x · Cov y)."""
    centre = ranks.sum(a[:, None] @ cost.x)
    x, y = cost.x - centre, cost.y - b[:, None] @ cost.y
    of_x, of_y = ranks.sum((x * a[..., None]).mT @ x), (y * b[..., None]).mT @ y
    column_means = 0.5 * ((cost.y - centre).square().sum(2) + of_x.diagonal(0, 1, 2).sum(1, True))
    variance = (of_x * of_y).sum((1, 2))
    if cost.metric is Quadratic:
        return variance, column_means
    # A distance is about the root of twice that cost, and a cityblock distance √d times as much.
    stretch, square = cost.x.shape[2] if cost.metric is Cityblock else 1, 2 * (b * column_means).sum(1)
    return stretch * (variance / square).where(square > 0, 0), (2 * stretch * column_means).sqrt()


def _from_blocks(problem: Problem, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    def centred(rows: slice) -> tuple[Tensor, Tensor]:
        """The costs less their row's mean, and the means. A forbidden pair counts as an average one."""
        block = problem.cost.block(rows)
        means = block @ b[..., None]
        if means.isfinite().all():
            return block - means, means
        allowed = block < math.inf
        means = ((block.where(allowed, 0) @ b[..., None]) / (allowed.to(b) @ b[..., None])).nan_to_num(0)
        return (block - means).where(allowed, 0), means

    columns, mean, variance = (torch.zeros_like(b[:, None]), a.new_zeros(len(a), 1, 1), a.new_zeros(len(a), 1, 1))
    for rows in row_blocks(problem.cost):
        block, means = centred(rows)
        columns += a[:, None, rows] @ block
        mean += a[:, None, rows] @ means
    columns, mean = problem.ranks.sum(columns), problem.ranks.sum(mean)
    for rows in row_blocks(problem.cost):
        variance += a[:, None, rows] @ centred(rows)[0].sub_(columns).square_() @ b[..., None]
    return problem.ranks.sum(variance)[:, 0, 0], (columns + mean)[:, 0]


def epsilon_for(problem: Problem, scales: Scales, concentration: Tensor) -> Tensor:
    """The ε at which the plan lies on about one pair in `concentration`.

    In the plane, the cheapest such share of a row spans costs of spread / concentration. Across that span,
    the density should fall from `concentration` to next to nothing.
    """
    phi = problem.divergence
    return scales.spread / (concentration * (phi.exponent(concentration) - phi.exponent(1 / concentration)))


def default_epsilon(problem: Problem, scales: Scales) -> Tensor:
    concentration = torch.full_like(scales.spread, CONCENTRATION)
    if problem.divergence.tail != "zero":
        return epsilon_for(problem, scales, concentration)
    concentration = concentration.maximum(torch.maximum(*problem.counts) / ROW_ENTRIES)
    on_a_line = isinstance(problem.cost, Points) and problem.cost.x.shape[2] == 1 and problem.cost.metric is Quadratic
    return epsilon_for(problem, scales, concentration) / (concentration if on_a_line else 1)
