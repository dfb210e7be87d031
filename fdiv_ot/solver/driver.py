"""The one loop behind every backend: starting points, stages of ε, steps and stopping, item by item."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..problem import Iterate
from .levels import Start, coarser, lift
from .measures import Progress, focus, measure, resolution
from .newton import Newton
from .optimum import Optimum
from .scales import Scales, default_epsilon, epsilon_for, measure_scales
from .sinkhorn import averaged, sweeps

# Continuation starts where the plan lies on one pair in FIRST_CONCENTRATION. It divides ε by COOLING
# whenever the error is below STAGE_TOL.
FIRST_CONCENTRATION = 2.0
COOLING = 8.0
STAGE_TOL = 0.1
# A coarse level cools only while its rows hold about 1 / MOST_FOCUS entries, and is solved to LIFT_TOL.
MOST_FOCUS = 0.1
LIFT_TOL = 0.05
# A given start is tried if its error is below WARM_ERROR, and given up after WARM_STEPS.
WARM_ERROR = 0.7
WARM_STEPS = 15
# An item has stalled when this many steps in a row have not taken a tenth off its error.
STALL_STEPS = 60


class State(NamedTuple):
    iterate: Iterate
    progress: Progress
    iterations: Tensor  # (B, 1)


def optimise(
    backend: Backend,
    epsilon: Tensor | None,
    method: str,
    max_iter: int,
    start: Start | None = None,
    symmetric: bool = False,
) -> Optimum:
    """Solve the backend's problem. `symmetric` promises that both sides are the same."""
    problem = backend.problem
    scales = measure_scales(problem)
    epsilon = default_epsilon(problem, scales) if epsilon is None else epsilon
    g = None if start is None else start.potential(backend)
    if method == "sinkhorn":
        return Optimum(backend, *_sweep(backend, g, epsilon, max_iter), scales.spread)
    state = None
    if symmetric or g is not None:
        iterate = averaged(backend, epsilon, g) if symmetric or g is None else backend.transform(g, epsilon)
        state = _begin(backend, iterate)
        budget = torch.where(state.progress.error < WARM_ERROR, min(WARM_STEPS, max_iter), 0)
        state = _descend(backend, state, epsilon, scales.spread, budget)
    if state is None or not (state.progress.error <= problem.tol).all():
        state = _from_cold(backend, epsilon, scales, max_iter, state)
    if (state.iterate.epsilon > epsilon).any():  # stopped early; the result must still be for the ε asked
        state = _begin(backend, backend.transform(state.iterate.g, epsilon), state.iterations)
    return Optimum(backend, *state, scales.spread)


def _begin(backend: Backend, iterate: Iterate, iterations: Tensor | None = None) -> State:
    iterations = torch.zeros_like(iterate.epsilon, dtype=torch.int64) if iterations is None else iterations
    return State(iterate, measure(backend.problem, iterate), iterations)


def _from_cold(
    backend: Backend,
    epsilon: Tensor,
    scales: Scales,
    max_iter: int,
    warm: State | None = None,
    finest: bool = True,
) -> State:
    """Start from a coarser level if there is one, else from a large ε. Items that `warm` solved are kept."""
    problem, coarse = backend.problem, coarser(backend.problem)
    if coarse is None:
        first = epsilon_for(problem, scales, torch.full_like(epsilon, FIRST_CONCENTRATION)).maximum(epsilon)
        g, iterations = (scales if finest else measure_scales(problem)).start(problem), None
    else:
        below = backend.on(coarse)
        iterate, _, iterations = _from_cold(below, epsilon, scales, max_iter, finest=False)
        g, first = lift(below, iterate.f, iterate.epsilon, problem), iterate.epsilon
    if warm is not None:
        # An item that used up `max_iter` on its warm start stays there too.
        kept = (warm.progress.error <= problem.tol) | (warm.iterations >= max_iter)
        g, first = warm.iterate.g.where(kept, g), epsilon.where(kept, first)
        spent = warm.iterations if iterations is None else (warm.iterations + iterations).clamp_max(max_iter)
        iterations = warm.iterations.where(kept, spent)
    state = _begin(backend, backend.transform(g, first), iterations)
    return _descend(backend, state, epsilon, scales.spread, max_iter, finest)


def _descend(
    backend: Backend,
    state: State,
    epsilon: Tensor,
    spread: Tensor,
    max_iter: Tensor | int,
    finest: bool = True,
) -> State:
    """Step and cool every item until it is solved at `epsilon`, out of iterations, or stalled."""
    problem, (iterate, progress, iterations) = backend.problem, state
    newton = Newton(backend, spread)
    last_tol = problem.tol if finest else LIFT_TOL
    best, idle = progress.error, torch.zeros_like(iterations)
    while True:
        last = iterate.epsilon <= epsilon
        if not finest and not last.all():
            last = last | (focus(problem, iterate) > MOST_FOCUS)
        settled = torch.where(last, progress.error <= last_tol, progress.error <= STAGE_TOL)
        moving = ~(settled & last) & (iterations < max_iter)
        if (idle > STALL_STEPS // 10).any():
            unresolved = progress.error < resolution(problem, iterate)
            moving = moving & (idle < torch.where(unresolved, STALL_STEPS // 4, STALL_STEPS))
        if not moving.any():
            return State(iterate, progress, iterations)
        cooling = moving & settled
        cooled = (iterate.epsilon / COOLING).maximum(epsilon).where(cooling, iterate.epsilon)
        iterate, progress = newton.step(iterate, progress, cooled, moving & ~settled, moving)
        improved = cooling | (progress.error < 0.9 * best)
        best, idle = progress.error.where(improved, best), (idle + moving).masked_fill(improved, 0)
        iterations = iterations + moving


def _sweep(backend: Backend, g: Tensor | None, epsilon: Tensor, max_iter: int) -> State:
    """The paper's loop, stopped on the marginal error. Each item keeps the first g that meets `tol`."""
    problem = backend.problem
    f = torch.zeros_like(problem.a) if g is None else backend.transform(g, epsilon).f
    kept, iterations = torch.zeros_like(problem.b), torch.zeros_like(epsilon, dtype=torch.int64)
    moving = iterations == 0
    for iterate in sweeps(backend, f, epsilon):
        kept, iterations = iterate.g.where(moving, kept), iterations + moving
        moving = moving & (measure(problem, iterate).error > problem.tol) & (iterations < max_iter)
        if not moving.any():
            break
    return _begin(backend, backend.transform(kept, epsilon, iterate), iterations)
