"""The starts that are tried before a cold one, as an ordered list.

A start returns None if it does not apply, and otherwise the descent that it has made on the problem. The first that
applies is the only one tried. Whatever it leaves unsolved starts again from `multiscale.from_cold`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..core.control import AVERAGING, NEWTON, SolverState
from ..core.tuning import DIRECT_STEPS, EPSILON_GRID, WARM_ERROR, WARM_STEPS
from .multiscale import cold_guess, symmetric_guess
from .presolve import Presolve, SolveRelated, transposed, without_negligible_columns
from .replication import replicated
from .task import Attempt, Guess, Task


class Start(NamedTuple):
    name: str  # as `Solution.stats` reports it
    attempt: Callable[[Task, SolveRelated], Attempt | None]


def direct(task: Task, _: SolveRelated) -> Attempt | None:
    """On a GPU, try a small problem in one cold descent, with no set-up that would make the host wait."""
    if not task.backend.is_direct or task.guess is not None or task.request.known_symmetric:
        return None
    criteria = task.criteria
    guess = cold_guess(task.backend, task.scales, criteria.epsilon)
    brief = criteria._replace(max_steps=min(criteria.max_steps, DIRECT_STEPS))
    attempt = task.descend(guess, SolverState(guess.epsilon), brief)
    return attempt if attempt.all_converged else None


def warm(task: Task, _: SolveRelated) -> Attempt | None:
    """Take a few steps from the potential of an earlier solution."""
    return None if task.guess is None else _briefly(task, task.guess)


def symmetric(task: Task, _: SolveRelated) -> Attempt | None:
    """If both sides are the same, take a few averaging steps at the target ε, which need no ε-scaling."""
    return _briefly(task, symmetric_guess(task)) if task.backend.problem.symmetric else None


def after(presolve: Presolve) -> Callable[[Task, SolveRelated], Attempt | None]:
    """Make a start that goes on from the solution of an easier problem, for as many steps as it takes."""

    def attempt(task: Task, solve: SolveRelated) -> Attempt | None:
        if (presolved := presolve(task, solve)) is None:
            return None
        guess, items, bound = presolved
        criteria = task.criteria._replace(max_steps=task.criteria.max_steps * items, known_bound=bound)
        result = task.descend(guess, _state_at(task, guess), criteria).result
        # The other items start cold, as they would outside this batch.
        state = result.state._replace(converged=result.state.converged * items, steps=result.state.steps * items)
        return task.judged(result._replace(state=state))

    return attempt


STARTS = (
    Start("replicated", after(replicated)),
    Start("direct", direct),
    Start("transposed", after(transposed)),
    Start("pruned", after(without_negligible_columns)),
    Start("warm", warm),
    Start("symmetric", symmetric),
)


def _briefly(task: Task, guess: Guess) -> Attempt:
    """Descend for at most WARM_STEPS, and give up at once if the guess is far off."""
    criteria = task.criteria
    max_steps = (torch.zeros_like(criteria.epsilon) + guess.steps + WARM_STEPS).clamp_max(criteria.max_steps)
    max_error = math.inf if task.backend.problem.symmetric else WARM_ERROR
    return task.descend(guess, _state_at(task, guess), criteria._replace(max_steps=max_steps, max_error=max_error))


def _state_at(task: Task, guess: Guess) -> SolverState:
    """Begin at the target ε; or, if `accuracy` sets the last ε, at the point of its grid nearest the guess's ε."""
    epsilon = task.criteria.epsilon
    if task.criteria.accuracy < math.inf:
        stages = ((epsilon / guess.epsilon).log() / math.log(EPSILON_GRID)).round().clamp_min(0)
        epsilon = epsilon / EPSILON_GRID**stages
    return SolverState(epsilon, step_type=AVERAGING if task.backend.problem.symmetric else NEWTON, steps=guess.steps)
