"""Where the kernels run, small problems for them, and how results are compared."""

import math

import torch

from fdiv_ot.backends.triton import compiler
from fdiv_ot.costs import NAMED_COSTS, Matrix
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.problem import Iterate, Problem

DEVICE = "cuda" if torch.cuda.is_available() and not compiler.INTERPRETED else "cpu"
EMULATED = DEVICE == "cpu" and not compiler.INTERPRETED
EXACT = math.inf, math.inf


def random(*shape):
    return torch.rand(shape, dtype=torch.float64).to(DEVICE)


def weights(items, count):
    values = random(items, count) + 0.2
    values[0, 1::7] = values[-1, -1] = 0
    return values / values.sum(1, True)


def problem_of(divergence, cost="half_sqeuclidean", shape=(2, 37, 35, 2), tol=1e-9, rho=EXACT):
    items, n, m, d = shape
    if cost == "matrix":  # not contiguous, and with forbidden pairs
        pairs = Matrix(random(items, m, n).mT.where(random(items, m, n).mT > 0.1, math.inf))
    else:
        pairs = NAMED_COSTS[cost](random(items, n, d), random(items, m, d))
    return Problem(pairs, weights(items, n), weights(items, m), BUILT_IN[divergence], tol, rho)


def epsilon_of(problem, *values):
    return problem.a.new_tensor(values)[:, None].expand(len(problem.a), 1)


def close(ours, theirs, tolerance=1e-9):
    """Relative to each tensor's largest entry."""
    if isinstance(ours, Iterate):  # for kl this field is the mass less 1: nothing but rounding
        ours, theirs = (each._replace(row_conjugate=each.row_conjugate + 1) for each in (ours, theirs))
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance * float(other.detach().abs().max()))
