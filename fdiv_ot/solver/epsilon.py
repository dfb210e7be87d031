"""What follows from the size of a problem's costs: the first g, and the default ε."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..divergences import exponent_of
from ..geometry.costs import Points, Quadratic
from ..geometry.outliers import distances_from
from ..geometry.problem import Problem
from ..geometry.scales import Scales, cost_of_moving

# The default ε aims at plans that lie on one pair in CONCENTRATION, and for divergences with exact zeros
# at rows of about ROW_ENTRIES, if that is sharper.
CONCENTRATION = 12.0
ROW_ENTRIES = 8.0
# With a distance as the cost, in few dimensions, so many plans tie that a sharper aim adds steps and thins out little.
TIED_ROW_ENTRIES = 64.0
# In very many dimensions, those entries span this share of the spread.
NEAREST_SPAN = 0.3
# On a line they span far less, but no less than this share of the dearest cost, for float64 to tell them apart.
LEAST_SPAN = 1e-12


def first_potential(problem: Problem, scales: Scales) -> Tensor:
    """The g that is optimal for an infinite ε. A soft marginal ties it to where both sides' targets weigh the same."""
    cost, g = problem.cost, scales.column_means
    if problem.rho[1] < math.inf:
        g = torch.zeros_like(problem.b)
    elif g is None:
        assert isinstance(cost, Points) and scales.extent is not None
        distances = distances_from(cost.y, scales.extent.mean)
        g = cost_of_moving(cost, scales.extent.variance.addcmul(distances, distances))
    if problem.balanced:  # a common offset would only take digits away
        return g - g.masked_fill(problem.b == 0, math.inf).amin(1, True)
    return g + (problem.masses[1] / problem.masses[0]).log() / (1 / problem.rho[0] + 1 / problem.rho[1])


def epsilon_for(problem: Problem, spread: Tensor, concentration: Tensor | float) -> Tensor:
    """The ε at which the plan lies on about one pair in `concentration`.

    In the plane, the cheapest such share of a row spans costs of spread / concentration. Across that span,
    the density should fall from `concentration` to next to nothing.
    """
    phi = problem.divergence
    exponent: Any = phi.exponent if isinstance(concentration, Tensor) else partial(exponent_of, phi)
    return spread / (concentration * (exponent(concentration) - exponent(concentration**-1)))


def default_epsilon(problem: Problem, scales: Scales) -> Tensor:
    if problem.divergence.tail != "zero":
        return epsilon_for(problem, scales.spread, CONCENTRATION)
    cost = problem.cost
    tied = isinstance(cost, Points) and cost.low_dimensional and cost.metric is not Quadratic
    # The larger side's count alone would leave hardly any of its points split between two of a far smaller one.
    count = torch.mul(*problem.counts).sqrt()
    concentration = (count / (TIED_ROW_ENTRIES if tied else ROW_ENTRIES)).clamp_min(CONCENTRATION)
    epsilon = epsilon_for(problem, scales.spread, concentration)
    if isinstance(cost, Points) and cost.x.shape[2] == 1 and not tied and scales.clouds:
        x, y = scales.clouds
        farthest = torch.cat([problem.ranks.gather(x.distances), y.distances], 1).amax(1, True)
        least = LEAST_SPAN * cost_of_moving(cost, farthest.square()) * concentration / scales.spread
        return epsilon * least.clamp_max(1).maximum(1 / concentration)
    if scales.dimension is None:
        return epsilon
    # In more dimensions, the cheapest share of a row spans more.
    return epsilon * (NEAREST_SPAN * concentration ** (1 - 3 / scales.dimension)).clamp_min(1)
