from itertools import islice

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, c_transform, sinkhorn_iterates, solve, solve_cost
from fdiv_ot.divergences import BUILT_IN
from tests.support import clouds, every_backend, every_solver, marginal_error, some_solvers, weights

pytestmark = pytest.mark.slow


@some_solvers
def test_the_transform_fills_every_row(options):
    cost, g, b = torch.rand(2, 7, 9, dtype=torch.float64), torch.rand(9, dtype=torch.float64), weights(9)
    phi, f = BUILT_IN[options["divergence"]], c_transform(g, cost, b, epsilon=0.05, **options)
    density = phi.density((f[..., None] + g - cost) / 0.05 - phi.origin).clamp_min(0)
    assert_close(density @ b, torch.ones_like(f), rtol=1e-9, atol=0)


@every_backend
def test_kl_iterates_are_sinkhorns(backend):
    cost, a, b = torch.rand(6, 5, dtype=torch.float64), weights(6), weights(5)
    f = torch.zeros_like(a)
    for ours in islice(sinkhorn_iterates(cost, a, b, divergence="kl", epsilon=0.1, backend=backend), 4):
        g = -0.1 * ((f[:, None] - cost) / 0.1 + a.log()[:, None]).logsumexp(0)
        g = g - g[0]
        f = -0.1 * ((g - cost) / 0.1 + b.log()).logsumexp(1)
        assert_close(tuple(ours), (f, g), rtol=0, atol=1e-12)


@every_solver
def test_the_sinkhorn_method_reaches_the_same_answer(options):
    x, y = clouds(25, 18, batch=(2,))
    plain, quick = (solve(x, y, epsilon=0.05, method=method, **options) for method in ("sinkhorn", "auto"))
    assert marginal_error(plain.plan) <= 1e-3
    assert_close(plain.objective, quick.objective, rtol=1e-4, atol=0)


def test_the_sinkhorn_method_warns_at_max_iter():
    with pytest.warns(ConvergenceWarning, match="method='auto'"):
        solution = solve_cost(torch.rand(30, 30), epsilon=1e-6, method="sinkhorn", max_iter=3)
    assert solution.iterations == 3 and not solution.converged
