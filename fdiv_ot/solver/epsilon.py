"""The two ends of ε-scaling: the large ε and the potential that it starts from, and the default ε that it aims at.

`core.set_up` has the formulas, and defines a plan's concentration.
"""

import math
from functools import partial
from types import SimpleNamespace

import torch
from torch import Tensor

from ..backends import Backend
from ..core import tuning
from ..core.devices import median
from ..core.set_up import first_concentration, sparse_concentration, spread_over_epsilon
from ..divergences import Divergence, exponent_of
from ..formulas import for_divergence
from ..geometry.problem import Problem
from ..geometry.scales import Scales


def epsilon_for(problem: Problem, spread: Tensor, concentration: Tensor | float) -> Tensor:
    """Return the ε at which the plan has about this concentration."""
    if (even := problem.even_density) is not None:  # as `spread_over_epsilon`, with densities in that unit
        exponent = problem.divergence.exponent
        return spread / (concentration * (exponent(even * concentration) - exponent(even / concentration)))
    if isinstance(concentration, Tensor):
        return spread / for_divergence(spread_over_epsilon, problem.divergence)(concentration)
    return spread / _spread_over_epsilon(problem.divergence, concentration)


def _spread_over_epsilon(phi: Divergence, concentration: float) -> float:
    on_numbers = SimpleNamespace(exponent=partial(exponent_of, phi))
    return for_divergence(spread_over_epsilon, on_numbers)(concentration)


def row_entries(problem: Problem) -> float:
    """Return the entries that the default ε aims to give each row of a sparse plan."""
    has_ties = problem.cost.low_dimensional and not problem.cost.is_quadratic
    return tuning.TIED_ROW_ENTRIES if has_ties else tuning.ROW_ENTRIES


def default_epsilon(problem: Problem, scales: Scales) -> Tensor:
    """Return the target for epsilon=None, (B, 1). `accuracy` may lower it further."""
    if problem.divergence.tail != "zero":
        return epsilon_for(problem, scales.spread, tuning.CONCENTRATION)
    sizes = problem.rows.effective_size, problem.columns.effective_size
    if problem.allowed_share is not None:
        sizes = sizes[0] * problem.allowed_share, sizes[1] * problem.allowed_share
    concentration = sparse_concentration(*sizes, row_entries(problem))
    return scales.adjusted_epsilon(epsilon_for(problem, scales.spread, concentration), concentration)


def first_epsilon(problem: Problem, scales: Scales, target: Tensor) -> Tensor:
    """Return the ε (B, 1) at which a cold start begins, so large that `first_potential` is nearly optimal."""
    concentration: Tensor | float = tuning.FIRST_CONCENTRATION
    if scales.dimension is not None and problem.divergence.tail == "zero":
        concentration = first_concentration(scales.dimension)
    return epsilon_for(problem, scales.full_spread, concentration).maximum(target)


def first_potential(backend: Backend, scales: Scales, epsilon: Tensor) -> Tensor:
    """Return the g (B, m) that a cold start begins with at `epsilon`.

    With hard marginals these are the column means of C, which are optimal for an infinite ε. A soft side starts at the
    constant potential at which the targets of both sides weigh the same, and hard columns at the c-transform of that.
    The column means would give a soft row near an outlying column an exponentially large mass.
    """
    problem, rows, columns = backend.problem, backend.problem.rows, backend.problem.columns
    if problem.balanced:
        g = scales.column_means(problem.cost.tensors)
        return g - g.masked_fill(problem.b == 0, math.inf).amin(1, True)  # an offset would only take digits away
    if problem.mass is not None:  # A typical pair gets the density of a plan that ignores the costs.
        assert problem.even_density is not None
        exponent = problem.divergence.exponent(
            problem.even_density * problem.unit_mass / (rows.mass * columns.mass).sqrt()
        )
        return scales.column_means(problem.cost.tensors) + epsilon * (exponent + problem.divergence.origin)
    offset = soft_offset(problem)
    if not columns.penalty.is_hard:
        return torch.zeros_like(problem.b) + offset
    f = rows.whole(torch.zeros_like(problem.a) - offset)
    return backend.on(problem.transposed()).transform_once(f, epsilon, approximate=True).f


def soft_offset(problem: Problem) -> Tensor | float:
    """Return the c (B, 1) for which both sides' targets weigh the same at g = c and f = -c. It is 0 unless soft."""
    rows, columns = problem.rows, problem.columns
    if not problem.is_soft:
        return 0.0
    return (columns.mass / rows.mass).log() / (rows.penalty.inverse_rho + columns.penalty.inverse_rho)


def common_offset(problem: Problem, g: Tensor) -> Tensor | float:
    """Return the median (B, 1) of g if the plan does not depend on a constant in it, which only takes digits away."""
    return problem.agreed(median(g.where(problem.b > 0, math.nan))) if problem.balanced else 0.0
