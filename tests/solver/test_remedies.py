"""Every `ConvergenceWarning` names options to pass, and passing them ends it."""

import pytest
import torch

from fdiv_ot import ConvergenceWarning, FDivMatching, fdiv_sinkhorn_loss, solve, solve_cost
from fdiv_ot.core import tuning
from tests.stress.cases import remedy_in
from tests.support import clouds, every_backend


def follow(function, cause, **options):
    """Call the function, and again with the remedy that its warning names. Any further warning is an error."""
    with pytest.warns(ConvergenceWarning, match=cause) as caught:
        function(**options)
    remedy = remedy_in(caught[0].message)
    assert remedy
    return function(**options | remedy)


@every_backend
@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize("unbalanced", [None, 0.05])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iter": 1}, "Raise max_iter"),
        ({"max_iter": 2, "method": "sinkhorn", "epsilon": 1e-5}, "method='auto'"),
        ({"epsilon": 1e-30}, "float64 cannot"),
        ({"epsilon": 1e-5, "tol": 1e-17}, "Pass tol="),
    ],
    ids=str,
)
def test_a_solve(backend, divergence, unbalanced, options, cause):
    x, y = clouds(23, 17)
    options = options | {"divergence": divergence, "unbalanced": unbalanced, "backend": backend}
    assert follow(lambda **given: solve(x, y, **given), cause, **options).converged


def test_an_accuracy_beyond_float64():
    costs = torch.rand(23, 17, dtype=torch.float64)
    options = {"divergence": "reverse_chi2", "accuracy": 1e-9, "backend": "torch"}
    assert follow(lambda **given: solve_cost(costs, **given), "accuracy=inf", **options).converged


def test_the_logarithms_of_an_assignment():
    scores = 30 * torch.randn(20, 20)
    logs = follow(lambda **given: FDivMatching("kl", **given).log_assignment(scores), "max_iter", max_iter=1)
    assert logs.logsumexp(0).abs().max() < 1e-2


def test_a_debiased_loss_that_stays_unresolved(monkeypatch):
    """With refinements held to a loose tolerance, the difference between near copies drowns in the terms' errors."""
    monkeypatch.setattr("fdiv_ot.frontend.debias.MIN_DEBIAS_TOL", 1e-4)
    y = torch.randn(50, 2, dtype=torch.float64)
    options = {"divergence": "kl", "epsilon": 0.5, "backend": "torch", "debias": True}
    assert follow(lambda **given: fdiv_sinkhorn_loss(y + 1e-5, y, **given), "debiased loss", **options) > 0


def test_a_derivative(monkeypatch):
    """So few CG iterations solve only the well-conditioned system of a large ε."""
    x, y = clouds(200, 200)
    monkeypatch.setattr(tuning, "DERIVATIVE_CG_ITERATIONS", 4)

    def gradient(**options):
        return torch.autograd.grad(solve(x.requires_grad_(), y, gradient="implicit", **options).cost, x)[0]

    assert follow(gradient, "derivative", epsilon=1e-4).isfinite().all()
