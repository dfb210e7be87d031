"""Further descents for the items that have failed, or whose cost is too small for the first descent to have resolved.

Each starts from a potential that suits one kind of hard problem. An item keeps its earlier result unless the new one
converges. None of this runs for an ordinary solve.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core import tuning
from ..core.control import SolverState
from ..core.stopping import StopCriteria
from ..core.trace import trace
from .certificate import certified
from .criteria import cancellation_error
from .diagnosis import infeasible, is_beyond_float64
from .epsilon import common_offset, epsilon_for, soft_offset
from .residuals import best_shift, bound_at_zero
from .task import Attempt, Guess, Task


def recovered(task: Task, attempt: Attempt) -> tuple[Task, Attempt]:
    """Return the best result that further descents give, and the task with the criteria that it was judged by."""
    feasible = ~infeasible(task.backend.problem, attempt.result.iterate.g)[:, None]
    attempt = task.judged(certified(task, attempt.result, task.criteria, feasible))
    state = attempt.result.state
    if not (items := feasible & (state.converged < 1) & (state.steps < task.criteria.max_steps)).any():
        return task, attempt
    problem, criteria = replace(task.backend.problem, max_transform_tol=tuning.RECOVERY_TRANSFORM_TOL), task.criteria
    if not problem.has_sparse_plan:
        pairs = problem.rows.size() * problem.cost.shape[2]
        affordable = max(tuning.MIN_RECOVERY_STEPS, tuning.RECOVERY_PAIRS // pairs)
        criteria = criteria._replace(max_steps=(state.steps + affordable).clamp_max(criteria.max_steps))
    task, attempt = _more_finely(replace(task, backend=task.backend.on(problem), criteria=criteria), attempt, items)
    return (task, attempt) if attempt.all_converged else _from_large_epsilon(task, attempt, items)


def with_needed_rows(task: Task, attempt: Attempt) -> tuple[Task, Attempt]:
    """Go on from a higher price if a partial plan lacks a little mass that only far rows can give.

    The test of the cost prices an error by the columns. But such rows show in the lower bound once g is shifted. Every
    error is then charged at the new price.
    """
    problem, result, criteria = task.backend.problem, attempt.result, task.criteria
    if problem.mass is None:
        return task, attempt
    (shift, bound), cost = best_shift(problem, result.iterate), result.residuals.cost
    items = bound - cost > 2 * criteria.cost_tol * cost.abs() + criteria.cost_atol
    if not (items := items & (result.state.converged > 0)).any():
        return task, attempt
    sensitivity, charge = task.scales.sensitivity, 2 * shift.abs() * items
    raised = sensitivity._replace(
        move_cost=sensitivity.move_cost + charge, neighbour_cost=sensitivity.neighbour_cost + charge
    )
    task = replace(task, scales=replace(task.scales, sensitivity=raised))
    guess = Guess.after(result)._replace(g=result.iterate.g + shift * items)
    attempt = task.descend(guess, SolverState(guess.epsilon, steps=guess.steps))
    return (task, attempt) if attempt.all_converged else recovered(task, attempt)


def with_relative_tolerance(task: Task, bound: Tensor, items: Tensor) -> Task:
    """Lower the absolute tolerance on the cost of the `items` (B, 1), given a lower `bound` on exact transport.

    A descent counts differences below `cost_atol` as zero, or it would never end between two equal clouds. But one far
    pair of points can make that more than the whole answer. A positive bound gives a scale that cannot be too large.
    """
    criteria, atol = task.criteria, torch.as_tensor(task.criteria.cost_atol)
    lower = (criteria.cost_tol * bound / 2).minimum(atol).where(bound > 0, tuning.ATOL_FACTOR * atol)
    atol = (lower + cancellation_error(task.scales)).where(items, atol)
    return replace(task, criteria=criteria._replace(cost_atol=atol, known_bound=bound))


def _more_finely(task: Task, attempt: Attempt, items: Tensor) -> tuple[Task, Attempt]:
    """Go on with exact c-transforms and a relative tolerance, from g = 0 and then from where the attempt has ended.

    The first suits near copies, for which g = 0 is about optimal. ε-scaling leaves their outliers with huge potentials,
    beside which float64 cannot resolve the small costs.
    """
    result, problem = attempt.result, task.backend.problem
    end, converged = Guess.after(result), result.state.converged
    nearest = bound_at_zero(task.backend, end.epsilon)
    bound = nearest.fmax(result.residuals.lower_bound)
    task = with_relative_tolerance(task, bound, items)
    # A cost that is proven not to be zero has not converged unless it meets the relative tolerance.
    state = result.state._replace(converged=converged.masked_fill(items & (bound > 0), 0))
    attempt = task.judged(result._replace(state=state))
    if task.criteria.accuracy < math.inf:
        epsilon = end.epsilon.minimum(nearest / problem.unit_mass).where(nearest > 0, end.epsilon)
        copies = items & (nearest >= tuning.NEAR_COPY_SHARE * bound)
        attempt = _retried("zero", task, attempt, copies, Guess(torch.zeros_like(end.g), epsilon), task.criteria)
    items = items & (attempt.result.state.converged < 1) & (attempt.result.residuals.error <= task.criteria.tol)
    return task, _retried("last iterate", task, attempt, items, Guess.after(attempt.result), task.criteria)


def _from_large_epsilon(task: Task, attempt: Attempt, items: Tensor) -> tuple[Task, Attempt]:
    """Start again from an ε as large as the widest range of costs, and solve every stage of ε-scaling to the end.

    The usual first ε ignores big-M costs. If some mass must take one, g has further to go than steps at that ε can take
    it. The cost is then large too, so `accuracy` is met long before the default ε, which float64 may not resolve.
    """
    result, problem, criteria = attempt.result, task.backend.problem, task.criteria
    items = items & (result.state.converged == 0) & (result.state.steps < criteria.max_steps)
    if criteria.accuracy == math.inf:  # the same ε would be reached again
        items = items & ~is_beyond_float64(result.residuals, criteria, result.iterate.epsilon)
    is_small = problem.cost.is_stored or problem.rows.size() * problem.cost.shape[2] <= tuning.MAX_RESTART_PAIRS
    if not (is_small and items.any()):
        return task, attempt
    widest = problem.rows.whole(problem.cost.largest()).amax(1, True).maximum(torch.as_tensor(criteria.full_spread))
    epsilon = epsilon_for(problem, widest, tuning.FIRST_CONCENTRATION).maximum(criteria.epsilon)
    guess = Guess(torch.zeros_like(problem.b) + soft_offset(problem), epsilon)
    criteria = criteria._replace(full_spread=widest)
    if criteria.accuracy == math.inf:
        return task, _retried("large epsilon", task, attempt, items, guess, criteria)
    blurred = criteria._replace(epsilon=epsilon.where(items, criteria.epsilon))
    attempt = _retried("large epsilon", task, attempt, items, guess, blurred)
    items = items & (attempt.result.state.converged > 0) & (attempt.result.iterate.epsilon > criteria.epsilon)
    attempt = _retried("default epsilon", task, attempt, items, Guess.after(attempt.result), criteria)
    reached = attempt.result.iterate.epsilon.where(items, criteria.epsilon)
    task = replace(task, criteria=task.criteria._replace(epsilon=reached))
    return task, task.judged(attempt.result)


def _retried(name: str, task: Task, earlier: Attempt, items: Tensor, guess: Guess, criteria: StopCriteria) -> Attempt:
    """Descend from the guess with the `items` (B, 1). All that do not converge so end where the `earlier` one did."""
    if not items.any():
        return earlier
    old, steps = earlier.result, earlier.result.state.steps

    def chosen(marked: Tensor, new: Guess) -> Guess:
        g, epsilon = new.g.where(marked, old.iterate.g), new.epsilon.where(marked, old.iterate.epsilon)
        return Guess(g, epsilon, steps, old.work, old.levels)

    start, criteria = chosen(items, guess), criteria._replace(max_steps=criteria.max_steps * items, stage_tol=0.0)
    for _ in range(tuning.RECOVERY_DESCENTS):
        start = start._replace(g=start.g - common_offset(task.backend.problem, start.g) * items)
        new = task.descend(start, SolverState(start.epsilon, steps=start.steps), criteria).result
        start = Guess.after(new)
        if not (items & (new.state.converged == 0) & (new.residuals.error <= criteria.tol)).any():
            break
    new = certified(task, new, criteria, items)
    better = items & (new.state.converged > 0)
    trace("restarted", start=name, items=items.sum(), converged=better.sum())
    state = new.state._replace(converged=new.state.converged.where(better, old.state.converged))
    if (items & ~better).any():
        end = chosen(better, Guess.after(new))._replace(work=new.work)
        new = task.descend(end, SolverState(end.epsilon), criteria._replace(max_steps=0)).result
    return task.judged(new._replace(state=state))
