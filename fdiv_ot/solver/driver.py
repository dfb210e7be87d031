"""The one loop behind every backend: starting points, stages of ε, steps and stopping, item by item."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, rules
from ..problem import Aim, Iterate
from .levels import Start, coarser, lift, typical_weight
from .measures import Progress, measure, resolution, top_density
from .newton import Newton
from .optimum import Optimum
from .scales import Scales, default_epsilon, epsilon_for, measure_scales
from .sinkhorn import averaged, sweeps

# Continuation starts where the plan lies on one pair in FIRST_CONCENTRATION.
FIRST_CONCENTRATION = 3.0
# A coarse level cools only until a row's heaviest pair holds MOST_SHARE of it, and is solved to LIFT_TOL.
MOST_SHARE = 0.35
LIFT_TOL = 0.02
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
    gradients: bool = False,
) -> Optimum:
    """Solve the backend's problem. `symmetric` promises that both sides are the same."""
    problem = backend.problem
    scales = measure_scales(problem)
    epsilon = default_epsilon(problem, scales) if epsilon is None else epsilon
    g = None if start is None else start.potential(backend)
    if method == "sinkhorn":
        return Optimum(backend, *_sweep(backend, g, epsilon, max_iter), scales.spread)
    state, steps = None, torch.full_like(epsilon, max_iter, dtype=torch.int64)
    if symmetric:
        g = averaged(backend, epsilon, g).g
    if g is not None:
        aim = Aim(epsilon, problem.tol, steps.clamp_max(WARM_STEPS), gradients, most_error=WARM_ERROR)
        state = _descend(backend, g, epsilon, aim, scales.spread)
    if state is None or not (state.progress.error <= problem.tol).all():
        state = _from_cold(backend, Aim(epsilon, problem.tol, steps, gradients), scales, state)
    if (state.iterate.epsilon > epsilon).any():  # stopped early; the result must still be for the ε asked
        state = _begin(backend, backend.transform(state.iterate.g, epsilon), state.iterations)
    return Optimum(backend, *state, scales.spread)


def _begin(backend: Backend, iterate: Iterate, iterations: Tensor | None = None) -> State:
    iterations = torch.zeros_like(iterate.epsilon, dtype=torch.int64) if iterations is None else iterations
    return State(iterate, measure(backend.problem, iterate), iterations)


def _from_cold(backend: Backend, aim: Aim, scales: Scales, warm: State | None = None) -> State:
    """Start from a coarser level if there is one, else from a large ε. Items that `warm` solved are kept."""
    problem, coarse = backend.problem, coarser(backend.problem)
    if coarse is None:
        first = epsilon_for(problem, scales, torch.full_like(aim.epsilon, FIRST_CONCENTRATION))
        g, first, spent = scales.start(problem), first.maximum(aim.epsilon), torch.zeros_like(aim.steps)
    else:
        below = backend.on(coarse)
        rough = aim._replace(tol=LIFT_TOL, gradients=False, most_density=MOST_SHARE / typical_weight(coarse))
        iterate, _, spent = _from_cold(below, rough, scales)
        g, first = lift(below, iterate.f, iterate.epsilon, problem), iterate.epsilon
    if warm is not None:
        # An item that used up all its steps on the warm start stays there too.
        kept = (warm.progress.error <= problem.tol) | (warm.iterations >= aim.steps)
        g, first = warm.iterate.g.where(kept, g), aim.epsilon.where(kept, first)
        spent = (warm.iterations + spent * ~kept).minimum(aim.steps)
    state = _descend(backend, g, first, aim._replace(steps=aim.steps - spent), scales.spread)
    return state._replace(iterations=state.iterations + spent)


def _descend(backend: Backend, g: Tensor, epsilon: Tensor, aim: Aim, spread: Tensor) -> State:
    """Step and cool every item until it is at its aim, out of steps, or stalled."""
    problem, (iterate, progress, iterations) = (
        backend.problem,
        _begin(backend, *backend.head_start(g, epsilon, aim)),
    )
    newton, best, idle = None, progress.error, torch.zeros_like(iterations)
    while True:
        last = iterate.epsilon <= aim.epsilon
        if isinstance(aim.most_density, Tensor) and not last.all():
            last = last | (top_density(problem, iterate) > aim.most_density)
        moving = (
            ~(last & (progress.error <= aim.tol))
            & (iterations < aim.steps)
            & (progress.error <= aim.most_error)
        )
        if newton and (idle > STALL_STEPS // 10).any():
            unresolved = progress.error < resolution(problem, iterate)
            moving = moving & (idle < torch.where(unresolved, STALL_STEPS // 4, STALL_STEPS))
        if not moving.any():
            return State(iterate, progress, iterations)
        newton = newton or Newton(backend, spread, stiff=iterations > 0)  # the head start got stuck
        cooling = moving & ~last & (progress.error <= rules.STAGE_TOL)
        epsilon = rules.cooled(iterate.epsilon, aim.epsilon).where(cooling, iterate.epsilon)
        iterate, progress = newton.step(iterate, progress, epsilon, moving)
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
