"""Easier problems of the same size, whose solutions need few further steps."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..backends import Backend
from ..core.devices import running_sum
from ..geometry.problem import Problem
from ..geometry.scales import LIGHT
from .multiscale import capped
from .optimum import Optimum
from .warm import Guess

# Feathers are the lightest of the LIGHT columns, up to this share of `tol` in all. They are left out at first if
# one of them has less than FEATHER times the typical weight.
FEATHERS_SHARE = 0.05
FEATHER = 1e-5
# A problem is lopsided if its rows are this many times heavier than its columns.
LOPSIDED = 2

Solve = Callable[[Backend, Guess | None], Optimum]


def without_feathers(backend: Backend, guess: Guess | None, solve: Solve) -> Guess | None:
    """They hardly move the other potentials. But a step that misses one by a hair lets it take a whole row."""
    problem = backend.problem
    b, mass = problem.b, problem.masses[1]
    typical = mass / problem.counts[1]
    light = b < FEATHER * typical
    if not light.any() or not (feathery := (light & (b > 0)).any(1, True)).any():
        return None
    weights, order = b.sort(1)
    lightest = problem.ranks.agreed(running_sum(weights)) <= FEATHERS_SHARE * problem.tol * mass
    b = b.masked_fill(lightest.scatter(1, order, lightest) & (b < LIGHT * typical) & feathery, 0)
    solved = solve(backend.on(replace(problem, b=b * mass / b.sum(1, True), tol=problem.tol / 2)), guess)
    return _guess_from(solved, solved.iterate.g.where(b > 0, solved.columns.f), feathery, guess)


def transposed(backend: Backend, guess: Guess | None, solve: Solve) -> Guess | None:
    """A heavy row swamps any light column that a step moves it to, so the heavier side makes better unknowns."""
    if backend.problem.ranks.count > 1 or not (turned := _is_better_transposed(backend.problem)).any():
        return None
    solved = solve(backend.transposed, guess and guess._replace(g=backend.transform(guess.g, guess.epsilon).f))
    guess = _guess_from(solved, capped(solved.iterate.f, backend.problem), turned, guess)
    # See `Optimum.lower_bound` for why soft rows may be unable to prove what the columns have.
    return guess if backend.problem.rho[0] == math.inf else guess._replace(bound=solved.found.bound)


# The second is tried on the problem that the first made.
EASINGS = transposed, without_feathers


def _is_better_transposed(problem: Problem) -> Tensor:
    # Under a pole, cooling moves the rows' potentials by about ε, and a soft row's mass is exponential in that.
    if problem.divergence.has_pole and min(problem.rho) < max(problem.rho) == math.inf:
        return torch.full_like(problem.unit, problem.rho[0] < math.inf, dtype=torch.bool)
    rows, columns = (side.norm(dim=1, keepdim=True) for side in (problem.a, problem.b))
    return rows * problem.masses[1] > LOPSIDED**0.5 * columns * problem.masses[0]


def _guess_from(solved: Optimum, g: Tensor, items: Tensor, warm: Guess | None) -> Guess:
    """Without a `warm` start, the other items start as they would alone."""
    trusted = items if warm is None else torch.ones_like(items)
    return Guess(g, solved.iterate.epsilon, solved.iterations, solved.work, trusted)
