"""Laws that every answer obeys, on seeded random problems."""

import pytest
import torch
from pytest import approx

from fdiv_ot import solve
from fdiv_ot.divergences import BUILT_IN
from tests.random_problems import draw
from tests.support import half_squared, marginal_error

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(40))
def test_laws(seed):
    case, backend = draw(seed, 60, (1, 2, 3)), "torch" if seed >= 24 else "numba"
    x, y, a, b = case.x, case.y, case.a, case.b
    epsilon = 10 * solve(x, y, a, b, divergence=case.divergence, backend=backend).epsilon.item()

    def solved(*inputs, factor=1):
        return solve(*inputs, divergence=case.divergence, epsilon=factor * epsilon, tol=1e-7, backend=backend)

    solution = solved(x, y, a, b)
    value = approx(solution.objective.item(), rel=1e-8)
    assert marginal_error(solution.plan, a, b) <= 1e-7

    # Weak duality, against the solver's own coupling and the independent one.
    product = a[:, None] * b
    for plan in (solution.rounded().to_dense(), product):
        penalty = (product * BUILT_IN[case.divergence].generator(plan / product))[product > 0].sum()
        assert solution.objective <= ((half_squared(x, y) * plan).sum() + epsilon * penalty) * (1 + 1e-12)

    order, shift = torch.randperm(len(x)), 5 * x.abs().max()
    split = torch.cat([x, x[:1]]), y, torch.cat([0.25 * a[:1], a[1:], 0.75 * a[:1]]), b
    assert solved(y, x, b, a).objective.item() == value
    assert solved(x[order], y, a[order], b).objective.item() == value
    assert solved(x + shift, y + shift, a, b).objective.item() == value
    assert solved(3 * x, 3 * y, 7 * a, b, factor=9).objective.item() / 9 == value
    assert solved(*split).objective.item() == value
