"""The screening algorithm: a working-set method, or column generation, with a proximal term.

In many dimensions, bounding boxes prune nothing, though the plan may be as sparse as in few. So each round selects the
pairs that are most profitable at the present g, and takes a few steps on those alone. They may admit no coupling, which
would leave the dual unbounded. A proximal term therefore keeps g near the start of the round, within a trust radius
that grows while new selections confirm the error that the old ones showed.

The rounds end when a new selection needs no step and provably holds the whole plan. The result is then that of a pass
over all pairs. If that takes too many pairs or rounds, screening is abandoned, and the descent goes on without it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.control import SolverState
from ....core.records import DescentResult, Iterate, Sensitivity
from ....core.stopping import StopCriteria
from ....geometry.problem import Problem
from ....geometry.slack import deficits_of
from ..backend import NumbaBackend
from ..tuning import (
    COARSE_SCREENING_ERROR,
    FIRST_TRUST_RADIUS,
    MAX_KEPT_ERROR,
    MAX_SCREENING_ROUNDS,
    MIN_TRUST_FACTOR,
    STEPS_PER_ROUND,
    TRUST_ERROR_SLACK,
    TRUST_GROWTH,
    TRUST_POWER,
)
from .working_set import WorkingSet


class Restart(NamedTuple):
    """Where a descent on all pairs is to begin, once screening has been abandoned."""

    g: Tensor
    state: SolverState


def screened_descent(
    backend: NumbaBackend,
    working_set: WorkingSet,
    g: Tensor,
    state: SolverState,
    criteria: StopCriteria,
    sensitivity: Sensitivity,
    gradients: bool,
) -> DescentResult | Restart:
    """Do `solver.descent` from g (B, m) in rounds on the working set, or abandon that and say where to go on from."""
    problem, start = backend.problem, Restart(g, state)
    exact_above = working_set.thresholds(math.inf)  # the first round makes do with estimated costs
    trust_radius = torch.full_like(problem.unit_mass, FIRST_TRUST_RADIUS)
    work = torch.zeros(2, dtype=torch.int64)
    result: DescentResult | None = None

    for number in range(1, MAX_SCREENING_ROUNDS + 1):
        # 1. Select the pairs at g.
        safe_rise = working_set.select(g, exact_above)
        if safe_rise is None:
            break

        # 2. Adapt the trust radius to how well the previous round's pairs foretold the error on these.
        if result is not None:
            trust_radius = trust_radius * _trust_factor(problem, result, backend.run_transform(g, state.epsilon))

        # 3. Take a few steps on them, with the proximal term.
        steps_before = 0 * trust_radius + state.steps  # as (B, 1)
        few_steps = criteria._replace(max_steps=(steps_before + STEPS_PER_ROUND).clamp_max(criteria.max_steps))
        proximal = sensitivity._replace(proximal_weight=(1 / (trust_radius * safe_rise)).nan_to_num(0, 0, 0))
        result = backend.run_descent(g, state, few_steps, proximal, gradients)
        iterate, steps, work = result.iterate, result.state.steps - steps_before, work + result.work
        error = _column_error(problem, iterate)
        working_set.trace(
            "screening round",
            number=number,
            steps=steps,
            epsilon=iterate.epsilon,
            error=error,
            trust_radius=trust_radius,
        )

        # 4. Stop if g has not moved and the pairs hold its whole plan. A coarse level needs no such proof.
        if criteria.is_coarse and (error < COARSE_SCREENING_ERROR).all():
            working_set.trace("screening ended unproven", rounds=number)
            return result._replace(work=work)
        if not steps.any() and working_set.certify(iterate, exact_above):
            working_set.trace("screening certified", rounds=number)
            return result._replace(work=work)

        # 5. Start the next round from here, with space and exact costs for the plan as it now is.
        working_set.reserve(backend.row_entries())
        g, exact_above = iterate.g, working_set.thresholds_around(iterate)
        state = SolverState(iterate.epsilon, result.state.step_type, steps=result.state.steps)
    else:
        working_set.abandon("too many rounds")

    went_astray = result is not None and (_column_error(problem, result.iterate) > MAX_KEPT_ERROR).any()
    return start if went_astray else Restart(g, state)


def screened_transform(
    backend: NumbaBackend, working_set: WorkingSet, g: Tensor, epsilon: Tensor, previous: Iterate | None
) -> Iterate | None:
    """Return the c-transform of g (B, m), on a working set that grows until it holds the plan, or None if abandoned."""
    while True:
        exact_above = working_set.thresholds(-math.inf)
        if working_set.select(g, exact_above) is None:
            return None
        iterate = backend.run_transform(g, epsilon, previous)
        if working_set.certify(iterate, exact_above):
            working_set.trace("screening certified")
            return iterate


def _trust_factor(problem: Problem, previous: DescentResult, reselected: Iterate) -> Tensor:
    """Return the factor (B, 1) on the trust radius, given a round's result and the iterate of its g on new pairs."""
    found = _column_error(problem, reselected) + previous.residuals.error
    ratio = found / (_column_error(problem, previous.iterate) + TRUST_ERROR_SLACK)
    return (TRUST_GROWTH / ratio.clamp_min(1) ** TRUST_POWER).clamp_min(MIN_TRUST_FACTOR)


def _column_error(problem: Problem, iterate: Iterate) -> Tensor:
    """Return the L1 error (B, 1) of the columns' masses over the unit mass, with no credit for the proximal term."""
    return (problem.b * deficits_of(problem, iterate).values.abs()).sum(1, True) / problem.unit_mass
