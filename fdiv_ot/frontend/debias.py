"""The debiased value V(x, y) - V(x, x) / 2 - V(y, y) / 2, as in the Sinkhorn divergence.

Between near copies, that difference is far smaller than its terms, and than the error that `tol` allows in each. The
terms are then solved again, more tightly, until the difference stands out from their errors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.autodiff import opaque
from ..core.errors import warn
from ..core.records import Array
from ..core.tuning import DEBIAS_MARGIN, DEBIAS_NOISE, DEBIAS_TOL, MIN_DEBIAS_TOL
from ..solver.optimum import Optimum
from .batch import Batch
from .chunks import Refinement, Solver
from .clouds import against_itself
from .settings import Settings
from .transport import Transport


def debiased(batch: Batch, settings: Settings, value: str, solver: Solver) -> Tensor:
    """Return the debiased `value`, "cost" or "objective", (B,). All three terms take the ε of the first."""
    terms = {"xy": solver(batch, "xy", None, None)}
    epsilon = terms["xy"].optimum.iterate.epsilon
    for name, side in (("xx", batch.x), ("yy", batch.y_share)):
        alone = against_itself(batch, side, settings)
        terms[name] = solver(alone, name, epsilon, None)
        batch = replace(batch, nan_mask=alone.nan_mask)
    if (tol := float(terms["xy"].settings.tol)) < settings.tol:  # All terms must keep as much of a truncated tail.
        terms |= {name: solver(terms[name].batch, name, epsilon, Refinement(terms[name], tol)) for name in ("xx", "yy")}
    first_tol = tol
    while (need := opaque(lambda: _need([term.optimum for term in terms.values()], value))).tol < tol / 2:
        guesses = {"xy": _self_potential(batch, terms["yy"])} if tol == first_tol else {}
        tol = need.tol
        for name, term in terms.items():
            terms[name] = solver(term.batch, name, epsilon, Refinement(term, tol, guesses.get(name)))
    if need.relative_error > DEBIAS_NOISE:  # Rounding has stopped the refinement, at the lowest tolerance or above it.
        warn(
            f"The debiased loss did not converge: its terms are only right to about {need.relative_error:.1g} of their "
            "size, which is too coarse for their difference. Remove far outliers, or pass debias=False."
        )
    between, of_x, of_y = (getattr(term, value) for term in terms.values())
    return batch.nan_masked(between - of_x / 2 - of_y / 2)


def _self_potential(batch: Batch, of_y: Transport) -> Tensor:
    """Return the potential g (B, m) of y's transport to itself, in the batch's order, as a start for V(x, y).

    A small debiased value means that x is close to y, and so their potential is close to this one. That of the first
    solve may be far off, since an outlier and its copy can trade a large offset at almost no marginal error.
    """
    return opaque(lambda: batch.y.arranged(of_y.batch.y.unsorted(of_y.start.g)))


class Difference(NamedTuple):
    """A debiased value for each item, with the scales by which the errors in its terms are judged."""

    value: Array
    allowed_error: Array  # in each of the three terms
    term_size: Array  # about how much a term changes for each unit of marginal error


def difference_of(values: Sequence[Array], objectives: Sequence[Array]) -> Difference:
    """Debias the values of the terms xy, xx and yy, which are all tensors or all NumPy arrays."""
    bias = (values[1] + values[2]) / 2
    # Between few or distant points the self terms cost almost nothing, but misplaced mass still costs about as much as
    # the potentials, whose mean is the objective.
    size = abs(bias).clip(min=abs(objectives[1] + objectives[2]) / 2)
    return Difference(values[0] - bias, DEBIAS_TOL * abs(values[0] - bias), size)


class Need(NamedTuple):
    """What the items need whose difference does not yet stand out from the errors. The defaults say there are none."""

    tol: float = math.inf  # the tolerance at which to solve the three terms again
    relative_error: float = 0.0  # the largest error in one of their terms, over the size of the self terms


def _need(optima: list[Optimum], value: str) -> Need:
    problem = optima[0].problem
    if not all(optimum.all_converged for optimum in optima):
        return Need()
    objectives = [each.residuals.dual for each in optima]
    values = [each.residuals.cost for each in optima] if value == "cost" else objectives
    _, allowed, size = difference_of(values, objectives)
    value_errors = torch.stack([_value_error(each, size) for each in optima])
    unresolved = problem.agreed(value_errors > allowed)
    if not unresolved.any() or problem.symmetric:  # between equal clouds the difference is 0
        return Need()
    # The error in a value is taken to fall in proportion to the marginal error.
    tols = torch.stack([each.residuals.error for each in optima]) * allowed / value_errors / DEBIAS_MARGIN
    tol, shares = float(problem.agreed(tols[unresolved].min())), (value_errors / size).nan_to_num(0, 0)
    return Need(max(tol, MIN_DEBIAS_TOL), float(shares[unresolved].max()))


def _value_error(optimum: Optimum, size: Tensor) -> Tensor:
    """Estimate the error (B, 1) in a term: that of the marginals times the term's size, plus the first-order change.

    The second part counts where the error lies on outliers, whose potentials are large.
    """
    problem, iterate = optimum.problem, optimum.iterate
    sides = (problem.rows, iterate.f, iterate.row_mass), (problem.columns, iterate.g, iterate.column_mass)
    error = optimum.residuals.error * size
    for side, potential, mass in sides:
        centred = potential - side.integrate(potential) / side.mass
        error = error + side.integrate(((side.penalty.target(potential) - mass) * centred).abs())
    return error
