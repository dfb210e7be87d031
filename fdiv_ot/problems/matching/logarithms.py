"""The logarithm of the assignment."""

import math
from functools import partial

import torch
from torch import Tensor

from ...core.autodiff import opaque
from ...core.errors import describe_item, warn
from .balancing.logarithms import Logarithms
from .balancing.newton import Balance, balance
from .balancing.sweeps import swept
from .exponents import Exponents
from .scores import Scores

# With kl, scores within this many ε of each other get QUICK_STEPS from a few sweeps, before the solver is asked.
QUICK_SPREAD = 300.0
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
    return logs if logs.detach().min() > -math.inf else logs.where(logs > -math.inf, -math.inf)  # no gradient there


def _exponents(scores: Scores, cost: Tensor, a: Tensor, b: Tensor, mass: Tensor, epsilon: Tensor) -> Exponents:
    """From plain copies of the tensors in `scores`."""
    settings, tol = scores.settings, float(scores.settings.tol)
    logarithms = Logarithms(settings.phi, (mass * a).log()[..., None], b.log()[:, None])
    balanced = partial(balance, logarithms=logarithms, supply=mass * torch.cat([a, -b], 1), tol=tol)
    found: Balance | None = None
    if settings.phi.multiplicative and (t := _shallow(cost, epsilon, scores.has_dustbin)) is not None:
        dtype = scores.batch.dtype if tol >= SINGLE_TOL else torch.float64
        found = balanced(swept(t, a, b), steps=min(QUICK_STEPS, settings.max_iter), dtype=dtype)
    if found is None or not found.converged.all():
        iterate = scores.solved().optimum.iterate
        t = (iterate.g[:, None] - cost - iterate.best_profit[..., None]) / epsilon[..., None] + iterate.z[..., None]
        t = t.where((a > 0)[..., None] & (b > 0)[:, None], -math.inf)
        found = balanced(t, steps=settings.max_iter, dtype=torch.float64)
    if not found.converged.all():
        where, error = describe_item(~found.converged, scores.batch.shape), found.cuts.error[~found.converged][0]
        warn(
            f"log_assignment did not converge{where}: some logarithms are off by {error:.2g} or more, at "
            f"tol={tol:g}. Raise max_iter, epsilon or tol."
        )
    return Exponents(found, logarithms, epsilon, tol)


def _shallow(cost: Tensor, epsilon: Tensor, has_dustbin: bool) -> Tensor | None:
    """Exponents that suit the quick start, if any do. Without a dustbin, the solver must judge forbidden pairs."""
    t = (cost.amin((1, 2), True) - cost).div_(epsilon[..., None])
    least = t.min()
    if least == -math.inf and has_dustbin:
        least = t.nan_to_num(neginf=0).min()
    return t if least >= -QUICK_SPREAD else None
