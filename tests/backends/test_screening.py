"""Steps on listed pairs, checked on all pairs."""

import re

import pytest
import torch
from torch.testing import assert_close

from benchmarks.check import potential_error
from fdiv_ot import solve
from fdiv_ot.backends.numba.screening import backend as screening
from fdiv_ot.backends.numba.screening import rounds
from tests.support import exact, marginal_error, weights

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def traced_at_every_size(monkeypatch, caplog):
    monkeypatch.setattr(screening, "MIN_SCREENING_WORK", 0)
    caplog.set_level("DEBUG", "fdiv_ot")


def features(kind, n, d=20):
    points = torch.randn(n, d).double()
    if kind == "clumps":
        centres = torch.randn(n // 4, d, generator=torch.Generator().manual_seed(0))
        return centres[torch.randint(n // 4, (n,))] + 0.02 * points
    if kind == "a plane":
        return points[:, :2] @ torch.ones(2, d).double().triu()
    if kind == "outliers":
        points[:3] *= 100
    if kind == "two far clusters":  # float32 cannot tell their points apart
        return points + 1e4 * (torch.arange(n) % 2)[:, None]
    return points.sign() if kind == "ties" else points


def screening_events(caplog):
    """Return what the trace says of screening on the finest level, whose size is in the solve's first line."""
    size = re.search(r"rows=\d+, columns=\d+", caplog.messages[0])[0]
    return [found[1] for line in caplog.messages if (found := re.match(rf"(screen.*): {size}\b", line))]


def is_on_listed_pairs(caplog):
    """Return whether the finest level was solved in rounds, and its pairs have not been dropped since their proof."""
    events = screening_events(caplog)
    return "screening round" in events and "screening abandoned" not in events and events[-1] == "screening certified"


@pytest.mark.parametrize("kind", ["gaussian", "clumps", "a plane", "outliers", "ties", "two far clusters"])
def test_the_plan_is_that_of_all_pairs(kind, caplog):
    x, y = features(kind, 1602), features(kind, 1700)
    solution = solve(x, y)
    assert is_on_listed_pairs(caplog)
    assert potential_error(x - y[0], y - y[0], solution.f, solution.g, "chi2", solution.epsilon.item()) <= 1e-3
    value = exact(torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square() / 2)
    assert solution.lower_bound <= value and 0.99 * value <= solution.cost <= 1.05 * value


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cost": "euclidean"},
        {"cost": "cosine"},
        {"unbalanced": 5.0},
        {"gradient": "implicit"},
        {"divergence": "kl"},
    ],
    ids=str,
)
def test_a_weighted_batch_against_the_torch_backend(options, caplog):
    x, y = (torch.randn(2, count, 9).double().requires_grad_() for count in (61, 901))
    b, results = weights(2, 901) * (torch.rand(901) < 0.9), []
    options = {"epsilon": 0.05 if "divergence" in options else 1e-3, "tol": 1e-5} | options
    for backend in ("torch", "numba"):
        caplog.clear()
        solution = solve(y, y.flip(0) + x[:, :1], b, b, backend=backend, **options)
        results.append((solution.cost, solution.plan.to_dense(), *torch.autograd.grad(solution.cost.sum(), (x, y))))
    assert is_on_listed_pairs(caplog) or "divergence" in options
    assert_close(*results, rtol=1e-3, atol=2e-5)


def test_a_dense_plan_gives_up_its_lists(caplog):
    x, y = torch.randn(2, 400, 9).double()
    solution = solve(x, y, epsilon=100.0)
    assert screening_events(caplog)[-1] == "screening abandoned" and "reason=too many pairs" in caplog.text
    assert solution.plan._nnz() == 400**2 and marginal_error(solution.plan) <= 1e-3


def test_the_descent_goes_on_when_the_rounds_run_out(monkeypatch, caplog):
    monkeypatch.setattr(rounds, "MAX_SCREENING_ROUNDS", 1)
    x, y = torch.randn(2, 600, 9).double()
    solution = solve(x, y)
    assert screening_events(caplog) == ["screening round", "screening abandoned"] and "too many rounds" in caplog.text
    assert potential_error(x, y, solution.f, solution.g, "chi2", solution.epsilon.item()) <= 1e-3


def test_rough_products_are_found_out(monkeypatch):
    bmm = torch.bmm

    def rough(x, y, out):
        return (
            bmm(x.bfloat16().float(), y.bfloat16().float(), out=out) if x.dtype == torch.float32 else bmm(x, y, out=out)
        )

    monkeypatch.setattr(torch, "bmm", rough)
    x, y = torch.randn(2, 600, 9).double() + 30 * (torch.arange(600) % 2)[:, None]
    solution = solve(x, y)
    assert potential_error(x, y, solution.f, solution.g, "chi2", solution.epsilon.item()) <= 1e-3
