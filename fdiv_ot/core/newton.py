"""The parameters of a step in g, for each of the three step types.

A *Newton* step is a damped, inexact Newton step on the semi-dual, found by conjugate gradients with a Jacobi
preconditioner. Its Hessian knows nothing of a pair until that carries mass, so it overshoots where plans are sparse.

A *secant* step is a Newton step with secant curvature on the nearly active pairs, which `core.links` describes.

An *averaging* step serves a symmetric problem, where f = g at the solution. It moves g towards its c-transform f,
needs no linear solve, and often suffices.
"""

from ..formulas import Values, maximum, minimum, where
from .control import SECANT, SolverState
from .residuals import Residuals
from .stopping import StopCriteria
from .tuning import (
    EMPTY_COLUMN_DAMPING,
    FORCING_AIM,
    LONG_RELAXATION,
    MAX_FORCING,
    NEWTON_FORCING,
    RELAXATION_SWING,
    SECANT_FORCING,
    SECANT_SLOPE_DAMPING,
)


def relaxation(state: SolverState) -> Values:
    """Return the length r of the averaging step g + r (f - g).

    It leaves 1 - r (1 + λ) of each mode of the error, where λ is 1 for the constant mode and about 0 to 1 for the rest.
    """
    return where(state.stage_steps <= 1, 0.5, LONG_RELAXATION - RELAXATION_SWING * (state.stage_steps % 2))


def damping(
    state: SolverState, residuals: Residuals, criteria: StopCriteria, epsilon: Values, deficit: Values
) -> Values:
    """Return the Levenberg-Marquardt term that a column adds to the Hessian's diagonal, over its weight.

    A Newton step is damped in units of the mean slope. The part in |deficit| bounds the move even where the support has
    come apart. In a secant step the links do that, and the slopes span too many orders of magnitude to have a useful
    mean, so it is damped in units of the cost.
    """
    factor, slope = state.damping_factor, residuals.mean_slope
    error, shortage = minimum(residuals.relative_error, 1.0), maximum(deficit, 0.0)
    newton = slope * (factor * (error + abs(deficit)) + EMPTY_COLUMN_DAMPING * shortage * shortage)
    secant = factor * (error * epsilon / criteria.full_spread + SECANT_SLOPE_DAMPING * factor * slope * abs(deficit))
    return where(state.step_type == SECANT, secant, newton)


def forcing(state: SolverState) -> Values:
    """Return the forcing term of the inexact Newton method: the share of its L1 residual that CG may leave."""
    least = where(state.step_type == SECANT, SECANT_FORCING, NEWTON_FORCING)
    return minimum(maximum(FORCING_AIM / state.last_ratio, least), MAX_FORCING)
