import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fdiv_ot import FDivSinkhornLoss, solve, solve_cost
from fdiv_ot.backends.numba.newton import allocation
from fdiv_ot.backends.numba.passes import layout
from fdiv_ot.geometry.points import NAMED_COSTS
from tests.support import clouds, every_backend, half_squared, marginal_error

pytestmark = pytest.mark.slow

COSTS = {
    "half_sqeuclidean": half_squared,
    "sqeuclidean": lambda x, y: 2 * half_squared(x, y),
    "euclidean": lambda x, y: (x[:, None] - y).norm(dim=2),
    "cityblock": lambda x, y: (x[:, None] - y).abs().sum(2),
    "cosine": lambda x, y: 1 - nn.functional.cosine_similarity(x[:, None], y[None], dim=2),
}


def test_every_named_cost_has_a_reference():
    assert COSTS.keys() == NAMED_COSTS.keys()


def check_against_the_matrix(cost, d, backend):
    x, y = (side.requires_grad_() for side in clouds(77, 210, d))
    solution = solve(x, y, cost=cost, epsilon=1e-3, backend=backend)
    peer = solve_cost(COSTS[cost](x, y), epsilon=1e-3, backend="torch", tol=1e-8)
    assert marginal_error(solution.plan) <= 1e-3
    assert (solution.plan.to_dense() - peer.plan.to_dense()).abs().sum() < 5e-3
    by_hand = (COSTS[cost](x, y) * solution.plan.to_dense()).sum()
    assert_close(solution.cost, by_hand, rtol=1e-10, atol=0)
    assert_close(
        torch.autograd.grad(solution.cost, (x, y)), torch.autograd.grad(by_hand, (x, y)), rtol=1e-8, atol=1e-12
    )


@every_backend
@pytest.mark.parametrize("d", [3, 11])
@pytest.mark.parametrize("cost", COSTS)
def test_named_costs_and_their_gradients(cost, d, backend):
    check_against_the_matrix(cost, d, backend)


def test_high_dimensions_in_blocks_and_without_stored_slopes(monkeypatch):
    monkeypatch.setattr(allocation, "SLOPE_COLUMNS", 0)
    monkeypatch.setattr(allocation, "SLOPE_COLUMNS_PER_GROUP", 2)
    check_against_the_matrix("half_sqeuclidean", 11, "numba")
    monkeypatch.setattr(layout, "MAX_STORED_COSTS", 0)
    monkeypatch.setattr(layout, "BLOCK_PAIRS", 4000)
    check_against_the_matrix("half_sqeuclidean", 11, "numba")


@every_backend
def test_a_learned_cost_gets_the_gradient_of_the_weighted_cost(backend):
    class Embedded(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 4).double()

        def forward(self, x, y):
            return half_squared(self.layer(x), self.layer(y))

    (x, y), loss = clouds(12, 9, batch=(3,)), FDivSinkhornLoss(cost=Embedded(), backend=backend, reduction="sum")
    by_hand = (loss.cost(x, y) * loss.solve(x, y).plan.to_dense()).sum()
    assert list(loss.state_dict()) == ["cost.layer.weight", "cost.layer.bias"]
    assert_close(*(torch.autograd.grad(value, loss.cost.layer.weight) for value in (loss(x, y), by_hand)))


@every_backend
def test_distances_between_near_points_in_many_dimensions(backend):
    x = torch.randn(30, 40).double()
    y = (x + 1e-9 * torch.randn_like(x) * (torch.arange(30) > 0)[:, None]).requires_grad_()
    solution, direct = solve(x, y, cost="euclidean", backend=backend), (y - x).norm(dim=1).mean()
    assert_close(solution.cost, direct, rtol=1e-5, atol=0)
    assert_close(*(torch.autograd.grad(value, y) for value in (solution.cost, direct)), rtol=1e-5, atol=0)
