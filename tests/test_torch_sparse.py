"""Plans and costs as torch-sparse tensors. All but the first test need that package: see `make test-sparse`."""

import sys

import pytest
import torch

from fdiv_ot import FDivMatching, solve_cost

# torch-sparse scripts its functions on import.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated:DeprecationWarning")


@pytest.fixture
def torch_sparse():
    return pytest.importorskip("torch_sparse")


def costs(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_missing_package_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_sparse", None)
    with pytest.raises(ImportError, match="pip install --no-build-isolation torch-scatter torch-sparse"):
        solve_cost(costs(4, 5), backend="torch").to_torch_sparse()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_holds_the_plan(torch_sparse, dtype, backend):
    solution = solve_cost(costs(30, 20, dtype=dtype), backend=backend)
    matrix = solution.to_torch_sparse()
    assert isinstance(matrix, torch_sparse.SparseTensor)
    assert matrix.dtype() == dtype
    assert matrix.nnz() == len(solution.plan.values()) < 30 * 20
    torch.testing.assert_close(matrix.to_dense(), solution.plan.to_dense(), rtol=0, atol=0)


def test_products_agree_with_apply(torch_sparse):
    solution, right, left = solve_cost(costs(30, 20)), costs(20, 3), costs(30, 3)
    matrix = solution.to_torch_sparse()
    torch.testing.assert_close(matrix @ right, solution.apply(right), rtol=1e-4, atol=0)
    torch.testing.assert_close(matrix.t() @ left, solution.apply(left, transpose=True), rtol=1e-4, atol=0)


def test_ragged_batch_is_block_diagonal(torch_sparse):
    x_mask = (torch.arange(7) < torch.tensor([[7], [3], [5], [2]])).reshape(2, 2, 7)
    solution = solve_cost(costs(2, 2, 7, 5), x_mask=x_mask)
    matrix, blocks = solution.to_torch_sparse(), torch.block_diag(*solution.plan.to_dense().flatten(0, 1))
    assert matrix.sparse_sizes() == (28, 20)
    torch.testing.assert_close(matrix @ torch.eye(20, dtype=torch.float64), blocks)


def test_implicit_gradient_passes_through_a_product(torch_sparse):
    C, v = costs(8, 6).requires_grad_(), costs(6, 2)
    solution = solve_cost(C, epsilon=0.1, gradient="implicit")
    through, expected = (
        torch.autograd.grad((plan @ v).square().sum(), C, retain_graph=True)[0]
        for plan in (solution.to_torch_sparse(), solution.plan.to_dense())
    )
    assert expected.abs().max() > 1e-4
    torch.testing.assert_close(through, expected)


def test_envelope_plan_is_detached(torch_sparse):
    assert not solve_cost(costs(8, 6).requires_grad_()).to_torch_sparse().requires_grad()


def test_a_sparse_tensor_is_a_cost_and_gets_a_gradient(torch_sparse):
    dense = costs(9, 9).masked_fill(torch.arange(81).view(9, 9) % 4 == 1, torch.inf)
    row, column = dense.isfinite().nonzero().T
    values = dense[row, column].requires_grad_()
    matrix = torch_sparse.SparseTensor(row=row, col=column, value=values, sparse_sizes=(9, 9))
    found, expected = (solve_cost(each, epsilon=0.01, tol=1e-8, backend="torch") for each in (matrix, dense))
    torch.testing.assert_close(torch.autograd.grad(found.cost, values)[0], expected.plan.to_dense()[row, column])
    layer = FDivMatching(dustbin=0.0, tol=1e-8, backend="torch")
    torch.testing.assert_close(layer(matrix).to_dense(), layer(dense.nan_to_num(posinf=-torch.inf)), rtol=0, atol=1e-6)
