"""One solve from top to bottom: prepare, choose a start, descend, and certify the result."""

from functools import cached_property, partial

from torch import Tensor

from ..backends import Backend
from ..backends.duplicates import Deduplicated
from ..core.control import SolverState
from ..core.trace import trace
from ..geometry.scales import Scales
from .certificate import certified
from .criteria import Request, stop_criteria
from .multiscale import from_cold
from .optimum import Optimum
from .recovery import recovered, with_needed_rows, with_relative_tolerance
from .residuals import bound_at_zero
from .sinkhorn import sinkhorn
from .starts import STARTS, Start
from .task import Attempt, Guess, Task


class Prepared:
    """A problem on a backend, with the set-up that does not depend on the request. It can be solved many times."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._merged = backend if isinstance(backend, Deduplicated) else None
        self._distinct = self._merged.distinct if self._merged else backend

    @cached_property
    def scales(self) -> Scales:
        problem = self._distinct.problem
        return problem.cost.scales(problem.rows, problem.columns, self._distinct.winsorise)

    def task(self, request: Request, guess: Guess | None = None) -> Task:
        """State the request on the problem with its duplicate points merged."""
        if guess and self._merged:
            guess = guess._replace(g=self._merged.columns.pick(guess.g))
        criteria = stop_criteria(self._distinct.problem, request, self.scales)
        return Task(self._distinct, request, self.scales, criteria, guess)

    def optimum(self, task: Task, attempt: Attempt, start: str) -> Optimum:
        """Present the end of a task on the whole problem again."""
        result = attempt.result
        return Optimum(
            backend=self.backend,
            iterate=self._merged.expanded(result.iterate) if self._merged else result.iterate,
            scales=task.scales,
            residuals=result.residuals,
            criteria=task.criteria,
            converged=result.state.converged[:, 0] > 0,
            all_converged=attempt.all_converged,
            iterations=result.state.steps.long(),
            work=result.work,
            levels=result.levels,
            start=start,
        )


def solve(
    prepared: Prepared, request: Request, guess: Guess | None = None, starts: tuple[Start, ...] | None = None
) -> Optimum:
    """Solve the problem, from `guess` where that helps, trying the `starts` in order. By default those are STARTS."""
    task = prepared.task(request, guess)
    _trace_task(task)

    if request.method == "sinkhorn":
        nearest = bound_at_zero(task.backend, task.epsilon)
        task = with_relative_tolerance(task, nearest, nearest > 0)
        start, attempt = "sinkhorn", task.judged(certified(task, sinkhorn(task).result, task.criteria))
    else:
        start, first = _first_start(task, STARTS if starts is None else starts)
        if first is not None and first.all_converged:
            attempt = first
        else:  # the items that a start has solved keep their potentials
            attempt = from_cold(task, first)
            start = "multiscale" if attempt.result.levels > 1 else "cold"
        if attempt.near_zero or not attempt.all_converged or task.scales.hidden_move_cost is not None:
            task, attempt = recovered(task, attempt)
        task, attempt = with_needed_rows(task, attempt)

    if attempt.above_epsilon:  # the result must be for the ε that was asked, even if the steps ran out before that
        attempt = _evaluated_at(task, attempt, attempt.result.iterate.epsilon.minimum(task.epsilon))

    trace("solved", start=start, converged=str(attempt.all_converged))
    return prepared.optimum(task, attempt, start)


def revisit(prepared: Prepared, request: Request, end: Guess) -> Optimum:
    """Rebuild the optimum from the g and ε at which an earlier solve ended, by one c-transform."""
    task = prepared.task(request._replace(epsilon=end.epsilon, max_iter=0), end)
    assert task.guess is not None
    return prepared.optimum(task, task.descend(task.guess, SolverState(end.epsilon)), "warm")


def _first_start(task: Task, starts: tuple[Start, ...]) -> tuple[str, Attempt | None]:
    """Descend from the first start that applies. One that solves a related problem does so with the later starts."""
    for place, start in enumerate(starts, 1):
        if attempt := start.attempt(task, partial(_solve_related, task.request, starts[place:])):
            trace("start tried", start=start.name, converged=str(attempt.all_converged))
            return start.name, attempt
    return "cold", None


def _solve_related(request: Request, starts: tuple[Start, ...], backend: Backend, guess: Guess | None) -> Optimum:
    return solve(Prepared(backend), request._replace(gradients=False), guess, starts)


def _evaluated_at(task: Task, attempt: Attempt, epsilon: Tensor) -> Attempt:
    """Test the attempt's g at another ε, without a step."""
    end = Guess.after(attempt.result)
    return task.descend(end, SolverState(epsilon, steps=end.steps), task.criteria._replace(max_steps=0), False)


def _trace_task(task: Task) -> None:
    problem = task.backend.problem
    items, n, m = problem.cost.shape
    trace(
        "solving",
        items=items,
        rows=n,
        columns=m,
        divergence=problem.divergence.name,
        backend=task.backend.name,
        spread=task.scales.spread,
        target_epsilon=task.criteria.epsilon,
    )
