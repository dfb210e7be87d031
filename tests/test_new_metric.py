"""A metric that defines only its three formulas works everywhere, as docs/internals.md says."""

from contextlib import nullcontext
from importlib.util import find_spec

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from fdiv_ot import solve, solve_cost
from fdiv_ot.formulas import sqrt
from fdiv_ot.geometry.metrics import Metric
from fdiv_ot.geometry.points import NAMED_COSTS, Points
from tests.support import clouds, exact

pytestmark = pytest.mark.slow


class Saturating(Metric):
    """√(1 + Σ_k (x_k - y_k)⁴) - 1, which is neither a norm nor separable."""

    @staticmethod
    def term(difference):
        return difference * difference * difference * difference

    @staticmethod
    def finish(total):
        return total / (sqrt(1 + total) + 1)

    @staticmethod
    def gradient(difference, cost):
        return 2 * difference * difference * difference / (1 + cost)


def matrix(x, y):
    return (1 + (x[:, None] - y).pow(4).sum(2)).sqrt() - 1


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(NAMED_COSTS, "saturating", lambda x, y: Points(x, y, Saturating))


@pytest.mark.parametrize("backend", ["torch", "numba", "triton"])
@pytest.mark.parametrize("d", [2, 9])
def test_value_and_gradients_are_those_of_its_matrix(backend, d):
    if backend == "triton" and not find_spec("triton"):
        pytest.skip("triton is not installed")
    x, y = (side.requires_grad_() for side in clouds(70, 60, d))
    options = {"epsilon": 0.01, "tol": 1e-5}
    if backend == "triton":
        from tests.tools.emulator import emulating
    with emulating() if backend == "triton" else nullcontext():
        ours, theirs = solve(x, y, cost="saturating", backend=backend, **options), solve_cost(matrix(x, y), **options)
        found = [(each.cost, *torch.autograd.grad(each.cost, (x, y))) for each in (ours, theirs)]
    assert_close(*found, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("size", [0.03, 1, 30])
def test_the_default_epsilon_and_the_assignment(size):
    x, y = (size * side for side in clouds(500, 500))
    solution, costs = solve(x, y, cost="saturating"), matrix(x, y)
    assert 0.99 * exact(costs) <= solution.cost <= 1.05 * exact(costs)
    assert_close(costs[range(500), solution.permutation()].sum(), costs[linear_sum_assignment(costs)].sum())
