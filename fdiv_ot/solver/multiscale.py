"""Multiscale: solve coarser copies of a problem first, and prolong each solution to a start for the next finer one."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.control import AVERAGING, SolverState
from ..core.indexing import taken
from ..core.records import Sensitivity
from ..core.set_up import is_overloaded
from ..core.stopping import StopCriteria
from ..core.tuning import COARSENING, PROLONGATIONS, REFERENCE_TOL, REPLICATED_ROWS, SYMMETRIC_ROW_ENTRIES, WARM_STEPS
from ..geometry.problem import Problem
from ..geometry.scales import Scales, tested_outliers
from ..geometry.slack import gauge_of
from .criteria import coarse_criteria
from .descent import descend
from .epsilon import common_offset, epsilon_for, first_epsilon, first_potential
from .task import Attempt, Guess, Task


class Level(NamedTuple):
    backend: Backend
    criteria: StopCriteria


class Scheme(ABC):
    """How `multiscale` treats the levels of a task."""

    outlying_rows: Tensor | None = None  # as `prolong` takes it

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def coarser(self, level: Level) -> Level | None:
        """Return the next coarser level, or None if this is to be the coarsest."""

    @abstractmethod
    def first_guess(self, coarsest: Level) -> Guess: ...

    @abstractmethod
    def solve(self, level: Level, guess: Guess) -> tuple[Tensor, Guess]:
        """Solve a coarse level. Return its f, and its g with the ε and the work that the finer level takes over."""


def multiscale(scheme: Scheme) -> Guess:
    """Return a guess for the task's own problem, from all levels below it. There may be none."""
    levels = [Level(scheme.task.backend, scheme.task.criteria)]
    while coarse := scheme.coarser(levels[-1]):
        levels.append(coarse)
    guess = scheme.first_guess(levels[-1])._replace(levels=len(levels))
    while len(levels) > 1:
        problem = levels[-1].backend.problem
        f, guess = scheme.solve(levels.pop(), guess)
        rows, a, f = map(problem.rows.whole, (problem.cost.tensors[0], problem.a, f))
        price = gauge_of(problem, guess.g)
        g = prolong(levels[-1].backend, rows, a, f + price, guess.epsilon, scheme.outlying_rows)
        guess = guess._replace(g=g + price)
    return guess


class EpsilonScaling(Scheme):
    """The general scheme. The coarsest level starts at a large ε, and each level lowers it as far as it can resolve."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.outlying_rows, self.mark_outlying_columns = task.scales.outliers()

    def coarser(self, level: Level) -> Level | None:
        coarse = coarsened(level.backend)
        return None if coarse is None else Level(coarse, coarse_criteria(level.criteria, coarse.problem))

    def first_guess(self, coarsest: Level) -> Guess:
        return cold_guess(coarsest.backend, self.task.scales, coarsest.criteria.epsilon)

    def solve(self, level: Level, guess: Guess) -> tuple[Tensor, Guess]:
        problem, sensitivity = level.backend.problem, None
        if self.mark_outlying_columns is not None:  # the cost of a coarse level is of no account, but its outliers are
            outliers = self.mark_outlying_columns(problem.cost.tensors)
            sensitivity = Sensitivity(is_outlier=tested_outliers(outliers, problem.columns))
        state = SolverState(guess.epsilon, steps=guess.steps)
        result = descend(level.backend, guess.g, state, level.criteria, sensitivity)
        work = (result.work + guess.work) // COARSENING  # in passes over the finer level
        offset = common_offset(problem, result.iterate.g)  # steps on outliers add a large one
        return result.iterate.f + offset, Guess.after(result)._replace(work=work, levels=guess.levels)


class Averaging(Scheme):
    """The scheme for a symmetric problem. Every level takes a few averaging steps at the target ε, from g = 0."""

    def coarser(self, level: Level) -> Level | None:
        problem, criteria = level.backend.problem, level.criteria
        concentration = problem.rows.effective_size / SYMMETRIC_ROW_ENTRIES
        wide_rows = (concentration > 2) & (criteria.epsilon > epsilon_for(problem, criteria.spread, concentration))
        if not wide_rows.all() or (coarse := coarsened(level.backend)) is None:
            return None
        return Level(coarse, criteria._replace(tol=REFERENCE_TOL, accuracy=math.inf, max_steps=WARM_STEPS))

    def first_guess(self, coarsest: Level) -> Guess:
        return Guess(torch.zeros_like(coarsest.backend.problem.b), coarsest.criteria.epsilon)

    def solve(self, level: Level, guess: Guess) -> tuple[Tensor, Guess]:
        iterate = descend(level.backend, guess.g, SolverState(guess.epsilon, AVERAGING), level.criteria).iterate
        return (iterate.f + iterate.g) / 2, guess._replace(g=iterate.g)


def cold_guess(backend: Backend, scales: Scales, target: Tensor) -> Guess:
    """Return where ε-scaling towards the `target` ε begins."""
    epsilon = first_epsilon(backend.problem, scales, target)
    return Guess(first_potential(backend, scales, epsilon), epsilon)


def symmetric_guess(task: Task) -> Guess:
    return multiscale(Averaging(task))


def from_cold(task: Task, earlier: Attempt | None = None) -> Attempt:
    """Descend from the coarse levels, or from a large ε if there are none.

    The items that an `earlier` attempt has solved, or has used up all steps on, stay where it left them.
    """
    guess = multiscale(EpsilonScaling(task))
    if earlier is not None:
        end, max_steps = Guess.after(earlier.result), task.criteria.max_steps
        state = earlier.result.state
        kept = (state.converged > 0) | (state.steps >= max_steps)
        guess = guess._replace(
            g=end.g.where(kept, guess.g),
            epsilon=end.epsilon.where(kept, guess.epsilon),
            steps=(state.steps + guess.steps * ~kept).clamp_max(max_steps),
            work=guess.work + end.work,
        )
    return task.descend(guess, SolverState(guess.epsilon, steps=guess.steps))


def coarsened(backend: Backend) -> Backend | None:
    """Return a backend on the next coarser level, if the cost has one."""
    problem = backend.problem
    if (level := problem.cost.coarsened(problem.rows, problem.columns, backend.order)) is None:
        return None
    coarse = replace(problem, cost=level.cost, a=level.a, b=level.b, tol=max(problem.tol, REFERENCE_TOL))
    is_small = coarse.is_shared and coarse.rows.size() <= REPLICATED_ROWS
    return backend.on(gathered(coarse, backend) if is_small else coarse)


def gathered(problem: Problem, backend: Backend) -> Problem:
    """Return a shared problem between points with the rows of all processes, in the backend's order."""
    rows, a = problem.rows.whole(problem.cost.tensors[0]), problem.rows.whole(problem.a)
    order = backend.order(rows, a)
    return problem.with_rows(taken(rows, order), taken(a, order))


def prolong(
    backend: Backend, rows: Tensor, a: Tensor, f: Tensor, epsilon: Tensor, outlying_rows: Tensor | None = None
) -> Tensor:
    """Return a g for the backend's columns: the c-transform of a potential f on other `rows` with weights a.

    An outlying row's costs rise steeply, so it would give a far too low potential to each column that lies beyond the
    coarse one which it served. In the items marked in `outlying_rows` (B, 1), the transform is therefore repeated
    without the rows that it overloads, as long as half of the mass remains.
    """
    problem = backend.problem
    mixed = problem.with_rows(rows, a).transposed()
    for _ in range(PROLONGATIONS):
        iterate = backend.on(mixed).transform_once(f, epsilon, approximate=True)
        if outlying_rows is None or not problem.cost.low_dimensional:
            break
        overloaded = outlying_rows & is_overloaded(iterate.column_mass, mixed.columns.penalty.target(f))
        if not overloaded.any():
            break
        rest = mixed.b.masked_fill(overloaded, 0)
        mixed = replace(mixed, b=rest.where(rest.sum(1, True) > 0.5 * mixed.columns.mass, mixed.b))
    return problem.columns.penalty.capped(iterate.f)
