"""The upper bound that a `Solution` reports: the value of its plan made feasible, after further steps if need be."""

from dataclasses import replace

from torch import Tensor

from ..backends.duplicates import deduplicated
from ..core.tuning import POLISH_STEPS, POLISH_TOLS, ROUNDING_SLACK
from . import driver
from .criteria import Request
from .feasible import feasible_value
from .optimum import Optimum
from .task import Guess


def upper_bound(optimum: Optimum) -> Tensor:
    """Return the least value (B,) of the feasible plans that are tried, with the marginal penalties.

    Between close clouds, a little mass that is sent straight to where it lacks can cost more than all the rest, and so
    can a small error under a stiff penalty. Further Newton steps pass that mass along chains of neighbours instead.
    """
    backend, iterate, problem = optimum.backend, optimum.iterate, optimum.problem
    bound, value = feasible_value(backend, iterate), optimum.residuals.primal[:, 0]
    is_exact_enough = problem.cost.is_stored and not problem.is_soft  # the rounding of a matrix follows chains itself
    for tol in () if is_exact_enough else (tol for tol in POLISH_TOLS if tol < problem.tol):
        if not (bound > value + ROUNDING_SLACK * value.abs()).any():
            break
        tight = driver.Prepared(deduplicated(backend.on(replace(problem, tol=tol))))
        request = Request(iterate.epsilon, "auto", POLISH_STEPS)
        polished = driver.solve(tight, request, Guess(iterate.g, iterate.epsilon))
        iterate = polished.iterate
        bound = bound.fmin(feasible_value(polished.backend, iterate))
    return bound
