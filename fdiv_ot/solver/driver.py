"""The one loop behind every backend: starting points, stages of ε, steps and stopping, item by item."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, rules
from ..problem import LOOSEST_TOL, Aim, Iterate
from .levels import coarser, lift, lift_tol
from .measures import Progress, measure, resolution, top_density
from .newton import Newton
from .optimum import Optimum
from .scales import Scales, default_epsilon, epsilon_for, measure_scales
from .sinkhorn import sweeps
from .watch import Watch

# Continuation starts where the plan lies on one pair in FIRST_CONCENTRATION.
FIRST_CONCENTRATION = 3.0
# A coarse level cools only until a row's heaviest pair holds this share of it.
MOST_SHARE = 0.35
# A symmetric problem has coarse levels if its rows hold about this many entries.
BLURRED_ENTRIES = 60
# A given start is tried if its error is below WARM_ERROR, and given up after WARM_STEPS.
WARM_ERROR = 0.7
WARM_STEPS = 15
# Stages go no lower than this share of the costs' spread, which is far past what float64 resolves.
LEAST_EPSILON = 1e-30
# An item that has cooled too hastily goes back up by this factor in ε, but not past the costs' spread.
REHEATING = 200.0


class Request(NamedTuple):
    epsilon: Tensor | None  # (B, 1); None for the default
    method: str
    max_iter: int
    gradients: bool  # as in `Aim`


class State(NamedTuple):
    iterate: Iterate
    progress: Progress
    iterations: Tensor  # (B, 1)


def optimise(backend: Backend, request: Request, g: Tensor | None = None) -> Optimum:
    """Solve the backend's problem, from `g` where that helps."""
    problem = backend.problem
    scales = measure_scales(problem)
    epsilon = default_epsilon(problem, scales) if request.epsilon is None else request.epsilon
    if request.method == "sinkhorn":
        return Optimum(backend, *_sweep(backend, g, epsilon, request.max_iter), scales.spread)
    steps = torch.full_like(epsilon, request.max_iter, dtype=torch.int64)
    aim = Aim(epsilon.maximum(LEAST_EPSILON * scales.spread), problem.tol, steps, request.gradients)
    state = _shortcut(backend, g, aim, scales)
    if state is None or not (state.progress.error <= problem.tol).all():
        state = _from_cold(backend, aim, scales, state)
    if (state.iterate.epsilon > epsilon).any():  # stopped early; the result must still be for the ε asked
        state = _begin(backend, backend.transform(state.iterate.g, epsilon), state.iterations)
    return Optimum(backend, *state, scales.spread)


def _shortcut(backend: Backend, g: Tensor | None, aim: Aim, scales: Scales) -> State | None:
    """A few steps right at the last ε, if the problem is symmetric or a g is given."""
    if backend.problem.symmetric:
        aim = aim._replace(steps=aim.steps.clamp_max(2 * WARM_STEPS), symmetric=True)
        g = _symmetric_start(backend, aim, scales) if g is None else g
    else:
        aim = aim._replace(steps=aim.steps.clamp_max(WARM_STEPS), most_error=WARM_ERROR)
    return None if g is None else _descend(backend, g, aim.epsilon, aim, scales.spread)


def _symmetric_start(backend: Backend, aim: Aim, scales: Scales) -> Tensor:
    """Zero; or, if the plan is blurred enough for a coarser level to resolve, that level's solution."""
    problem = backend.problem
    concentration = problem.counts[0] / BLURRED_ENTRIES
    blurred = ((concentration > 2) & (aim.epsilon > epsilon_for(problem, scales, concentration))).all()
    coarse = coarser(problem) if blurred else None
    if coarse is None:
        return torch.zeros_like(problem.b)
    below, rough = backend.on(coarse), aim._replace(tol=LOOSEST_TOL, gradients=False)
    iterate = _descend(below, _symmetric_start(below, rough, scales), aim.epsilon, rough, scales.spread).iterate
    return lift(below, (iterate.f + iterate.g) / 2, aim.epsilon, problem)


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
        rough = aim._replace(
            tol=lift_tol(coarse), gradients=False, most_density=MOST_SHARE * torch.minimum(*coarse.counts) / coarse.unit
        )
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
    problem = backend.problem
    iterate, progress, iterations = _begin(backend, *backend.head_start(g, epsilon, aim))
    newton, watch = None, Watch(progress.error, iterations >= rules.PATIENCE)
    while True:
        last = iterate.epsilon <= aim.epsilon
        if isinstance(aim.most_density, Tensor) and not last.all():
            last = last | (top_density(problem, iterate) > aim.most_density)
        moving = ~(last & (progress.error <= aim.tol)) & (iterations < aim.steps) & (progress.error <= aim.most_error)
        epsilon = iterate.epsilon
        if watch.is_worried():
            stalled, reheating = watch.verdicts(progress.error < resolution(problem, iterate))
            moving = moving & ~stalled
            epsilon = (REHEATING * epsilon).minimum(spread).maximum(epsilon).where(moving & reheating, epsilon)
        if not moving.any():
            return State(iterate, progress, iterations)
        # An item whose head start took steps, and yet left it here, is stuck on plain ones.
        newton = newton or Newton(backend, spread, iterations > 0, aim.symmetric)
        cooling = moving & ~last & (progress.error <= newton.stage_tol.minimum(watch.stage_tol))
        epsilon = rules.cooled(iterate.epsilon, aim.epsilon).where(cooling, epsilon)
        new_stage = epsilon != iterate.epsilon
        iterate, progress = newton.step(iterate, progress, epsilon, moving)
        watch.note(progress.error, moving, new_stage)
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
