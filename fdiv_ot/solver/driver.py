"""The way to a solution, for every backend: which descents are made, and where each starts."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..backends import Backend
from ..backends.duplicates import Merged, merged
from ..core.control import AVERAGING, NOTCH, Aim, Course
from ..geometry.problem import LOOSEST_TOL, Outcome, Stakes
from ..geometry.scales import Scales, Tails, far_stakes, measure_scales, tails_of
from .criteria import Request, aim_of, rough_aim
from .descent import descend
from .epsilon import epsilon_for, first_potential
from .multiscale import coarser, lift
from .optimum import Optimum
from .presolve import EASINGS
from .replication import is_quicker_alone, unshared
from .sinkhorn import sweep
from .warm import Guess

# Continuation starts where the plan lies on one pair in FIRST_CONCENTRATION. Points that fill many dimensions meet
# few near ties, so with exact zeros that is their dimension, up to MOST_CONCENTRATION.
FIRST_CONCENTRATION = 3.0
MOST_CONCENTRATION = 30.0
# A symmetric problem has coarse levels if its rows hold about this many entries.
BLURRED_ENTRIES = 60
# A guess is tried if its error is below WARM_ERROR, and given up after WARM_STEPS.
WARM_ERROR = 0.7
WARM_STEPS = 25
# A direct solve that has not arrived after so many steps is made again, with levels and easier problems.
DIRECT_STEPS = 250


def optimise(request: Request, backend: Backend, guess: Guess | None = None, tried: int = 0) -> Optimum:
    """Solve the backend's problem, from `guess` where that helps. So many of the EASINGS have been `tried`."""
    if isinstance(backend, Merged):
        optimum = optimise(request, backend.distinct, guess and guess._replace(g=backend.columns.one(guess.g)), tried)
        return replace(optimum, backend=backend, iterate=backend.widened(optimum.iterate))
    scales = measure_scales(backend)
    aim = aim_of(backend.problem, request, scales)
    asked = aim.epsilon if request.epsilon is None else request.epsilon
    if backend.is_direct and request.method == "auto" and guess is None and not (tried or request.mirrored):
        start, brief = _first_guess(backend, aim, scales), aim._replace(steps=min(aim.steps, DIRECT_STEPS))
        outcome = descend(backend, start.g, Course(start.epsilon), brief, scales.stakes, request.gradients)
        if (optimum := _optimum(backend, aim, outcome)).all_converged:
            return optimum
    if request.method == "sinkhorn":
        outcome = sweep(backend, guess and guess.g, aim._replace(epsilon=asked), scales.stakes)
    else:
        alone = not tried and is_quicker_alone(backend, aim.epsilon, scales)
        guess = _from_alone(backend, request, guess) if alone else _from_easier(backend, request, guess, tried)
        warm = _shortcut(backend, aim, scales, request.gradients, guess)
        if warm is not None and warm.course.arrived.all():
            outcome = warm
        else:
            outcome = _from_cold(
                backend, aim, scales, tails_of(backend.problem, scales), scales.stakes, request.gradients, warm
            )
    if (outcome.iterate.epsilon > asked).any():  # it stopped early, but the result must still be for the ε asked
        course = Course(outcome.iterate.epsilon.minimum(asked), steps=outcome.course.steps)
        last = descend(backend, outcome.iterate.g, course, aim._replace(steps=0), scales.stakes)
        outcome = last._replace(work=last.work + outcome.work)
    return _optimum(backend, aim, outcome)


def _optimum(backend: Backend, aim: Aim, outcome: Outcome) -> Optimum:
    iterate, found, course, work = outcome
    return Optimum(backend, iterate, found, aim, course.arrived[:, 0] > 0, course.steps.long(), work)


def revisit(request: Request, backend: Backend, end: Guess) -> Optimum:
    """Take no step from where an earlier solve ended."""
    trusted = end._replace(trusted=torch.ones_like(end.epsilon, dtype=torch.bool))
    return optimise(request._replace(method="auto", max_iter=0), backend, trusted, len(EASINGS))


def _from_alone(backend: Backend, request: Request, guess: Guess | None) -> Guess:
    """Each rank's own solution of the whole problem. They go on together from the first rank's."""
    whole = merged(backend.on(unshared(backend, backend.problem)), guess and guess.g)
    solved = optimise(request._replace(gradients=False), whole, guess)
    everyone = torch.ones_like(solved.iterations, dtype=torch.bool)
    return Guess(solved.iterate.g, solved.iterate.epsilon, solved.iterations, solved.work, everyone, solved.lower_bound)


def _from_easier(backend: Backend, request: Request, guess: Guess | None, tried: int) -> Guess | None:
    """The solution of an easier problem, if there is one; else `guess`."""
    for count, easing in enumerate(EASINGS[tried:], tried + 1):
        if easier := easing(backend, guess, partial(optimise, request._replace(gradients=False), tried=count)):
            return easier
    return guess


def _shortcut(backend: Backend, aim: Aim, scales: Scales, gradients: bool, guess: Guess | None) -> Outcome | None:
    """A few steps right at the last ε, if there is a guess or the problem is symmetric."""
    symmetric = backend.problem.symmetric
    if guess is None and not symmetric:
        return None
    guess = guess or Guess(_symmetric_start(backend, aim, scales), aim.epsilon)
    course = Course(aim.epsilon, steps=guess.steps)
    if aim.accuracy < math.inf:
        notches = ((aim.epsilon / guess.epsilon).log() / math.log(NOTCH)).round().clamp_min(0)
        course = course._replace(epsilon=aim.epsilon / NOTCH**notches)
    if symmetric:
        course = course._replace(manner=AVERAGING)
    steps = (torch.zeros_like(aim.epsilon) + guess.steps + WARM_STEPS).clamp_max(aim.steps)
    brief = aim._replace(steps=steps, most_error=math.inf if symmetric else WARM_ERROR)
    if guess.trusted is not None:
        brief = aim._replace(steps=aim.steps * guess.trusted, bound=guess.bound)
    outcome = descend(backend, guess.g, course, brief, scales.stakes, gradients)
    if guess.trusted is not None:
        arrived, steps = (value * guess.trusted for value in (outcome.course.arrived, outcome.course.steps))
        outcome = outcome._replace(course=outcome.course._replace(arrived=arrived, steps=steps))
    return outcome._replace(work=outcome.work + guess.work)


def _symmetric_start(backend: Backend, aim: Aim, scales: Scales) -> Tensor:
    """Zero; or, if the plan is blurred enough for a coarser level to resolve, that level's solution."""
    problem = backend.problem
    concentration = problem.counts[0] / BLURRED_ENTRIES
    blurred = ((concentration > 2) & (aim.epsilon > epsilon_for(problem, scales.spread, concentration))).all()
    coarse = coarser(backend) if blurred else None
    if coarse is None:
        return torch.zeros_like(problem.b)
    below, rough = backend.on(coarse), aim._replace(tol=LOOSEST_TOL, accuracy=math.inf, steps=WARM_STEPS)
    g = _symmetric_start(below, rough, scales)
    iterate = descend(below, g, Course(aim.epsilon, AVERAGING), rough).iterate
    return lift(backend, coarse.cost.tensors[0], coarse.a, (iterate.f + iterate.g) / 2, aim.epsilon)


def _first_guess(backend: Backend, aim: Aim, scales: Scales) -> Guess:
    """For a large ε."""
    problem = backend.problem
    concentration: Tensor | float = FIRST_CONCENTRATION
    if scales.dimension is not None and problem.divergence.tail == "zero":
        concentration = scales.dimension.clamp(FIRST_CONCENTRATION, MOST_CONCENTRATION)
    epsilon = epsilon_for(problem, scales.reach, concentration).maximum(aim.epsilon)
    return Guess(first_potential(problem, scales), epsilon)


def _from_cold(
    backend: Backend,
    aim: Aim,
    scales: Scales,
    tails: Tails | None,
    stakes: Stakes | None = None,
    gradients: bool = False,
    warm: Outcome | None = None,
) -> Outcome:
    """Start from a coarser level if there is one, else from a large ε. Items that `warm` solved are kept."""
    coarse = coarser(backend)
    if coarse is None:
        start = _first_guess(backend, aim, scales)
    else:
        rough, far = rough_aim(aim, coarse), tails and far_stakes(coarse, tails)
        iterate, _, course, work = _from_cold(backend.on(coarse), rough, scales, tails, far)
        x, a, f = map(coarse.ranks.gather, (coarse.cost.tensors[0], coarse.a, iterate.f))
        g = lift(backend, x, a, f, iterate.epsilon, tails and tails.of_rows)
        start = Guess(g, iterate.epsilon, course.steps, work // 4)
    if warm is not None:
        # An item that used up all its steps on the warm start stays there too.
        kept = (warm.course.arrived > 0) | (warm.course.steps >= aim.steps)
        g, epsilon = warm.iterate.g.where(kept, start.g), warm.iterate.epsilon.where(kept, start.epsilon)
        steps = (warm.course.steps + start.steps * ~kept).clamp_max(aim.steps)
        start = Guess(g, epsilon, steps, start.work + warm.work)
    outcome = descend(backend, start.g, Course(start.epsilon, steps=start.steps), aim, stakes, gradients)
    return outcome._replace(work=outcome.work + start.work)
