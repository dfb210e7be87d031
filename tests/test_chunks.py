"""A batch that is solved a piece at a time against the same batch solved whole."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, fdiv_sinkhorn_loss, solve
from fdiv_ot.backends import Backend
from fdiv_ot.frontend import chunks
from tests.support import half_squared, output_of, python, weights

pytestmark = pytest.mark.slow

TIGHT = {"epsilon": 0.01, "tol": 1e-9}


@pytest.fixture
def small_pieces(monkeypatch, general_way):
    """A function that turns them on."""
    return lambda: monkeypatch.setattr(chunks, "CHUNK_POINTS", 400)


def all_against_all():
    x, y, a = torch.rand(3, 1, 40, 2).double(), torch.rand(4, 36, 2).double(), weights(3, 1, 40)
    return [tensor.requires_grad_() for tensor in (x, y, a)]


@pytest.mark.parametrize("options", [{}, {"debias": True}, {"gradient": "implicit"}, {"unbalanced": 0.1}], ids=str)
def test_values_and_two_derivatives(small_pieces, options):
    inputs, factors, mask, results = all_against_all(), torch.rand(3, 4), torch.rand(4, 36) < 0.8, []
    for _ in range(2):
        values = fdiv_sinkhorn_loss(*inputs, y_mask=mask, reduction="none", **TIGHT, **options)
        first = torch.autograd.grad((factors * values).sum(), inputs, create_graph=True)
        results.append((values, first, torch.autograd.grad(first[0].square().sum(), inputs)))
        small_pieces()
    assert_close(*results, rtol=1e-5, atol=1e-8)


def test_torch_func(small_pieces):
    x, y, _ = (tensor.detach() for tensor in all_against_all())
    gradient = torch.func.grad(lambda x: fdiv_sinkhorn_loss(x, y, y_mask=y[..., 0] < 0.9, **TIGHT))
    whole = gradient(x)
    small_pieces()
    assert_close(gradient(x), whole)


def test_a_solution(small_pieces):
    x, y, a = all_against_all()
    whole = solve(x, y, a, **TIGHT)
    small_pieces()
    parts = solve(x, y, a, **TIGHT)
    for solution in (parts, pickle.loads(pickle.dumps(parts))):
        for name in ("cost", "objective", "f", "g", "epsilon", "iterations", "converged", "lower_bound"):
            assert_close(getattr(solution, name), getattr(whole, name))
        assert_close((solution.plan.to_dense() * half_squared(x, y)).sum((2, 3)), whole.cost)
    assert not parts.f.requires_grad
    assert_close(*(torch.autograd.grad(solution.cost.sum(), x) for solution in (parts, whole)))


def test_warm_starts(small_pieces):
    small_pieces()
    loss, inputs = FDivSinkhornLoss(warm_start=True, **TIGHT), all_against_all()
    assert loss.solve(*inputs).iterations.all() and not loss.solve(*inputs).iterations.any()


def test_one_warning_names_the_item(small_pieces):
    small_pieces()
    x, y = torch.zeros(3, 4, 40, 2), torch.zeros(3, 4, 36, 2)
    x[2, 1], y[2, 1] = torch.rand(40, 2), torch.rand(36, 2)
    with pytest.warns(ConvergenceWarning, match=r"for 1 of 12 items; the worst is in item \(2, 1\)") as caught:
        fdiv_sinkhorn_loss(x.requires_grad_(), y, epsilon=1e-5, max_iter=1).backward()
    assert len(caught) == 1


def test_a_faulty_cloud_spoils_its_own_items(small_pieces):
    small_pieces()
    x, y, _ = (tensor.detach() for tensor in all_against_all())
    y[2, 0] = torch.nan
    values = fdiv_sinkhorn_loss(x, y, check_finite=False, reduction="none")
    assert values.isnan().tolist() == [[False, False, True, False]] * 3


def test_a_broadcast_cloud_is_sorted_once(monkeypatch):
    counts, order = [], Backend.order
    monkeypatch.setattr(Backend, "order", staticmethod(lambda x, a: counts.append(len(x)) or order(x, a)))
    fdiv_sinkhorn_loss(*all_against_all())
    assert counts == [3, 4]


def test_the_upper_bound_of_a_dense_plan_takes_little_memory_in_many_dimensions():
    code = """
import torch, fdiv_ot
from benchmarks.timing import peak_memory
torch.manual_seed(0)
solution = fdiv_ot.solve(*torch.randn(2, 700, 1000), divergence="reverse_kl", backend="torch")
print(peak_memory())
assert solution.upper_bound >= solution.lower_bound
print(peak_memory())
"""
    before, after = map(int, output_of(python(code)).split())
    assert after < before + 5e8  # the differences of all pairs take 3.9 GB


def test_memory_does_not_grow_with_the_batch():
    code = """
import torch, fdiv_ot
from benchmarks.timing import peak_memory
for count in (16, 40):
    x, y = torch.rand(2, count, 512, 3, requires_grad=True)
    fdiv_ot.fdiv_sinkhorn_loss(x[:, None], y + 1).backward()
    print(peak_memory())
"""
    few, many = map(int, output_of(python(code)).split())
    assert many < few + 2e8  # solved whole, they would take gigabytes more
