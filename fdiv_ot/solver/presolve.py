"""Presolves: easier problems of the same size, from whose solutions the problem itself needs few further steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.devices import running_sum
from ..core.tuning import LIGHT_WEIGHT, NEGLIGIBLE_SHARE, NEGLIGIBLE_WEIGHT, TRANSPOSE_RATIO
from ..geometry.problem import Problem
from ..geometry.slack import gauge_of
from .optimum import Optimum
from .task import Guess, Task


class Presolved(NamedTuple):
    guess: Guess
    items: Tensor  # (B, 1): the items that are to go on from the guess
    bound: Tensor | float = -math.inf  # a lower bound on the exact transport of the problem itself


# This solves a related problem, given a backend on it and a warm start for it.
SolveRelated = Callable[[Backend, Guess | None], Optimum]
Presolve = Callable[[Task, SolveRelated], Presolved | None]


def transposed(task: Task, solve: SolveRelated) -> Presolved | None:
    """Solve the transposed problem, if its rows make the better unknowns, and take its f as g.

    A heavy row swamps any light column that a step moves it to, so the side with the heavier points is the better one.
    """
    backend, problem, guess = task.backend, task.backend.problem, task.guess
    if problem.is_shared or not (items := _is_better_transposed(problem)).any():
        return None
    if guess:
        guess = guess._replace(g=backend.transform(guess.g, guess.epsilon).f + gauge_of(problem, guess.g))
    solved = solve(backend.transposed, guess)
    presolved = presolved_by(solved, problem.columns.penalty.capped(solved.iterate.f) + solved.gauge, items, task)
    # `Optimum.lower_bound` explains why soft rows may be unable to prove the bound that the columns have proven.
    return presolved if problem.rows.penalty.is_hard else presolved._replace(bound=solved.residuals.lower_bound)


def without_negligible_columns(task: Task, solve: SolveRelated) -> Presolved | None:
    """Solve without the columns of negligible weight, then get their potentials by one c-transform.

    They hardly move the other potentials, but a Newton step that slightly overshoots on one gives it a whole row.
    """
    problem = task.backend.problem
    b, mass = problem.b, problem.columns.mass
    typical = mass / problem.columns.effective_size
    negligible = b < NEGLIGIBLE_WEIGHT * typical
    if not negligible.any() or not (items := (negligible & (b > 0)).any(1, True)).any():
        return None
    weights, order = b.sort(1)
    lightest = problem.agreed(running_sum(weights)) <= NEGLIGIBLE_SHARE * problem.tol * mass
    b = b.masked_fill(lightest.scatter(1, order, lightest) & (b < LIGHT_WEIGHT * typical) & items, 0)
    solved = solve(task.backend.on(replace(problem, b=b * mass / b.sum(1, True), tol=problem.tol / 2)), task.guess)
    return presolved_by(solved, solved.iterate.g.where(b > 0, solved.columns.f + solved.gauge), items, task)


def presolved_by(solved: Optimum, g: Tensor, items: Tensor, task: Task) -> Presolved:
    """Go on from g with the `items` that needed the presolve; or with all, if it came from a warm start."""
    guess = Guess(g, solved.iterate.epsilon, solved.iterations, solved.work, solved.levels)
    return Presolved(guess, items if task.guess is None else torch.ones_like(items))


def _is_better_transposed(problem: Problem) -> Tensor:
    rows, columns = problem.rows, problem.columns
    # Under a pole, each stage of ε-scaling moves f by about ε, and a soft row's mass is exponential in that.
    of_rows, of_columns = rows.penalty.inverse_rho, columns.penalty.inverse_rho
    if problem.divergence.has_pole and max(of_rows, of_columns) > TRANSPOSE_RATIO * min(of_rows, of_columns):
        return torch.full_like(problem.unit_mass, of_rows > of_columns, dtype=torch.bool)
    row_norm, column_norm = (side.weights.norm(dim=1, keepdim=True) for side in (rows, columns))
    return row_norm * columns.mass > TRANSPOSE_RATIO**0.5 * column_norm * rows.mass
