"""Small random problems, and a comparison of each operation of a backend with the torch backend's."""

import math

import pytest
import torch

from fdiv_ot.backends.entries import all_entries
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.core.penalty import penalty_of
from fdiv_ot.core.records import Cotangent, Iterate
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.geometry.matrix import Matrix
from fdiv_ot.geometry.points import NAMED_COSTS
from fdiv_ot.geometry.problem import Problem

EXACT = math.inf, math.inf


def random(*shape, device="cpu"):
    return torch.rand(shape, dtype=torch.float64).to(device)


def weights(items, count, device):
    values = random(items, count, device=device) + 0.2
    values[0, 1::7] = values[-1, -1] = 0
    return values / values.sum(1, True)


def problem_of(divergence, cost="half_sqeuclidean", shape=(2, 37, 35, 2), tol=1e-9, rho=EXACT, device="cpu"):
    """Some weights are zero. The cost "matrix" is not contiguous, and has forbidden pairs."""
    items, n, m, d = shape
    if cost == "matrix":
        values, allowed = (random(items, m, n, device=device).mT for _ in range(2))
        pairs = Matrix(values.where(allowed > 0.1, math.inf))
    else:
        pairs = NAMED_COSTS[cost](random(items, n, d, device=device), random(items, m, d, device=device))
    return Problem(
        pairs,
        weights(items, n, device),
        weights(items, m, device),
        BUILT_IN[divergence],
        tol,
        tuple(map(penalty_of, rho)),
    )


def epsilon_of(problem, *values):
    return problem.a.new_tensor(values)[:, None].expand(len(problem.a), 1)


def close(ours, theirs, tolerance=1e-9):
    """Compare two sequences of tensors, relative to each tensor's largest entry."""
    if isinstance(ours, Iterate):  # for kl this field is the mass less 1: nothing but rounding
        ours, theirs = (each._replace(row_conjugate=each.row_conjugate + 1) for each in (ours, theirs))
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance * float(other.detach().abs().max()))


def listed(backend, iterate):
    item, row, column, t = all_entries(backend, iterate)
    pairs = dict(zip(zip(item.tolist(), row.tolist(), column.tolist(), strict=True), t.tolist(), strict=True))
    assert len(pairs) == len(t)
    return pairs


def compare_operations(kind, problem, epsilon, apart=()):
    """Returns both backends, each followed by its iterate. The iterate's fields named in `apart` are not compared."""
    ours, theirs = kind(problem), TorchBackend(problem)
    items, n, m = problem.cost.shape

    def draw(*shape):
        return random(items, *shape, device=problem.a.device)

    g = 0.05 * draw(m)
    mine, reference = ours.transform(g, epsilon), theirs.transform(g, epsilon)
    close(mine._replace(**{name: getattr(reference, name) for name in apart}), reference)
    operands = draw(m) - 0.5, draw(n), draw(n), epsilon[:, 0] > 0
    close(ours.schur_matvec(mine, *operands), theirs.schur_matvec(reference, *operands))
    for transpose, v in (False, draw(m, 2)), (True, draw(n, 1)):
        close([ours.apply(mine, v, transpose)], [theirs.apply(reference, v, transpose)])
    cotangent = Cotangent(draw(1), draw(1), draw(n), draw(m))
    found, expected = ours.vjp(mine, cotangent), theirs.vjp(reference, cotangent)
    close([*found[:2], *found.gradients], [*expected[:2], *expected.gradients])
    assert listed(ours, mine) == pytest.approx(listed(theirs, reference), rel=1e-8, abs=1e-8)
    assert ours.count(mine).equal(theirs.count(reference))
    return ours, mine, theirs, reference
