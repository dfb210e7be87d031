"""The logarithm of the assignment."""

import math
from functools import partial

import torch
from torch import Tensor

from ..autograd.exponents import Exponents
from ..autograd.functions import opaque
from ..balancing.logarithms import Logarithms
from ..balancing.newton import Balance, balance, swept
from ..checks import describe_item
from ..solver.optimum import warn
from .scores import Scores

# With kl, scores within this many ε of each other get QUICK_STEPS from a few sweeps, before the solver is asked.
QUICK_SPREAD = 100.0
QUICK_STEPS = 16
# From this tolerance up, those steps keep the pairs in the precision of the result.
SINGLE_TOL = 1e-4


def log_assignment(scores: Scores) -> Tensor:
    """(B, n, m), with the bins."""
    if scores.settings.phi.tail == "zero":  # nothing is dropped, and nothing underflows
        solved = scores.solved("implicit")
        assignment = solved.dense_plan() * scores.mass[..., None]
        return assignment.where(assignment > 0, 1).log().where(assignment > 0, -math.inf)
    batch = scores.batch
    tensors = scores.cost, batch.x.weights, batch.y.weights, scores.mass, scores.epsilon
    exponents = opaque(partial(_exponents, scores), *tensors)
    (t,) = exponents(scores.cost)
    logs, _ = exponents.logarithms.at(t)
    return logs if logs.detach().min() > -math.inf else logs.where(logs > -math.inf, -math.inf)


def _exponents(scores: Scores, cost: Tensor, a: Tensor, b: Tensor, mass: Tensor, epsilon: Tensor) -> Exponents:
    settings, tol = scores.settings, float(scores.settings.tol)
    logarithms = Logarithms(settings.phi, (mass * a).log()[..., None] + b.log()[:, None])
    balanced = partial(balance, logarithms=logarithms, supply=mass * torch.cat([a, -b], 1), tol=tol)
    found: Balance | None = None
    least, most = (extreme((1, 2), True) for extreme in (cost.amin, cost.amax))
    if settings.phi.multiplicative and ((most - least)[:, 0] <= QUICK_SPREAD * epsilon).all():
        dtype = scores.batch.dtype if tol >= SINGLE_TOL else torch.float64
        t = swept((least - cost).div_(epsilon[..., None]), a, b)
        found = balanced(t, steps=min(QUICK_STEPS, settings.max_iter), dtype=dtype)
    if found is None or not found.converged.all():
        iterate = scores.solved().optimum.iterate
        t = (iterate.g[:, None] - cost - iterate.top[..., None]) / epsilon[..., None] + iterate.z[..., None]
        found = balanced(t.where(logarithms.prior > -math.inf, -math.inf), steps=settings.max_iter, dtype=torch.float64)
    if not found.converged.all():
        where, error = describe_item(~found.converged, scores.batch.shape), found.cuts.error[~found.converged][0]
        warn(
            f"log_assignment did not converge{where}: some logarithms are off by about {error:.2g}, above "
            f"tol={tol:g}. Raise max_iter, epsilon or tol."
        )
    return Exponents(found, logarithms, epsilon, tol)
