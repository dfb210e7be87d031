"""The debiased value V(x, y) - V(x, x) / 2 - V(y, y) / 2, as in the Sinkhorn divergence.

Between near copies, that difference is far smaller than its terms, and than the error that `tol` allows in each. The
terms are then solved again, more tightly, until the difference stands out from their errors.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.tuning import DEBIAS_MARGIN, DEBIAS_ROUNDING, DEBIAS_TOL, MIN_DEBIAS_TOL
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
    tol = float(settings.tol)
    while (tighter := _needed_tol(terms, value)) < tol / 2:
        tol = tighter
        terms = {name: solver(term.batch, name, epsilon, Refinement(tol, term.start)) for name, term in terms.items()}
    between, of_x, of_y = (getattr(term, value) for term in terms.values())
    return batch.nan_masked(between - of_x / 2 - of_y / 2)


def _needed_tol(terms: dict[str, Transport], value: str) -> float:
    """Return the tolerance at which to solve the terms again, or inf if that is not needed or would not help."""
    optima = [term.optimum for term in terms.values()]
    problem = optima[0].problem
    if not all(optimum.all_converged for optimum in optima):
        return math.inf
    between, of_x, of_y = (each.residuals.cost if value == "cost" else each.residuals.dual for each in optima)
    bias = (of_x + of_y) / 2
    errors = torch.stack([each.residuals.error for each in optima]).amax(0)
    rounding = torch.stack([each.residuals.rounding_error for each in optima]).amax(0)
    needed = (DEBIAS_TOL * (between - bias).abs() / bias.abs()).nan_to_num(1)
    tol = (needed / DEBIAS_MARGIN).maximum(DEBIAS_ROUNDING * rounding).clamp_min(MIN_DEBIAS_TOL)
    least = float(problem.agreed(tol.where(errors > needed, math.inf).amin()))
    return math.inf if least < math.inf and problem.symmetric else least  # between equal clouds the difference is 0
