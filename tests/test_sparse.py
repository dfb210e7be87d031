"""Sparse costs and scores, against POT, SciPy, the same problem as a dense matrix, and finite differences."""

import math
import pickle

import pytest
import scipy.sparse
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from fdiv_ot import FDivMatching, solve_cost
from tests.stress.references import exact_cost, exact_partial_cost
from tests.support import every_backend, marginal_error, output_of, python, weights

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")]
SOLVERS = [
    ("chi2", "numba"),
    ("kl", "numba"),
    *((name, "torch") for name in ("chi2", "kl", "hellinger", "js", "triangular")),
]
allowing_zeros = pytest.mark.parametrize(("divergence", "backend"), SOLVERS)


def dense_costs(*shape, share=0.2):
    """Draw costs with +inf for most pairs. A band along the diagonal keeps them feasible, and holds a stored zero."""
    n, m = shape[-2:]
    band = (torch.arange(n)[:, None] / n - torch.arange(m) / m).abs() <= 1 / min(n, m)
    costs = torch.rand(shape, dtype=torch.float64).where(band | (torch.rand(shape) < share), math.inf)
    costs[..., 0, 0] = 0
    return costs


def stored(dense):
    kept = ~dense.isinf()
    return torch.sparse_coo_tensor(kept.nonzero().T, dense[kept], dense.shape, check_invariants=True)


@allowing_zeros
def test_the_cost_and_its_bounds_against_exact_transport(divergence, backend):
    costs, a, b = dense_costs(60, 45), weights(60), weights(45)
    solution, exact = solve_cost(stored(costs), a, b, divergence=divergence, backend=backend), exact_cost(costs, a, b)
    assert solution.converged and solution.cost.item() == pytest.approx(exact, rel=0.05)
    assert solution.lower_bound <= exact <= solution.upper_bound <= 1.15 * solution.lower_bound
    assert not solution.plan.to_dense()[costs.isinf()].any() and marginal_error(solution.plan, a, b) <= 1e-3
    rounded = solution.rounded()
    assert marginal_error(rounded, a, b) < 1e-12 and not rounded.to_dense()[costs.isinf()].any()


@allowing_zeros
@pytest.mark.parametrize("relaxed", [{}, {"mass": 0.6}, {"unbalanced": 0.3}], ids=str)
def test_a_given_epsilon_gives_the_dense_solution(divergence, backend, relaxed):
    costs, options = dense_costs(2, 20, 27), {"divergence": divergence, "epsilon": 0.02, "tol": 1e-5} | relaxed
    leaves = stored(costs).requires_grad_(), costs.clone().requires_grad_()
    found, expected = (
        solve_cost(leaves[0], backend=backend, **options),
        solve_cost(leaves[1], backend="torch", **options),
    )
    v, results = torch.rand(2, 27, 3).double(), []
    for solution, leaf in zip((found, expected), leaves, strict=True):
        (gradient,) = torch.autograd.grad(solution.cost @ torch.tensor([1.0, -2.0]).double(), leaf)
        products = solution.apply(v), solution.apply(v[:, :20], transpose=True)
        results.append((solution.objective, solution.plan.to_dense(), gradient.to_dense(), products))
    assert_close(*results, rtol=0, atol=3e-5)


@every_backend
def test_partial_transport_leaves_out_points_without_pairs(backend):
    costs = dense_costs(70, 50, share=0.05)
    costs[:20], costs[:, -9:] = math.inf, math.inf
    solution, exact = solve_cost(stored(costs), mass=0.5, backend=backend), exact_partial_cost(costs, None, None, 0.5)
    assert solution.cost.item() == pytest.approx(exact, rel=0.05)
    assert solution.lower_bound <= exact <= solution.upper_bound <= 1.15 * solution.lower_bound


@pytest.mark.parametrize("form", ["coo", "duplicates", "csr", "csc", "scipy coo", "scipy csr", "scipy lil", "integers"])
def test_every_form_gives_the_same_answer_and_gradient(form):
    costs = (1 + 99 * dense_costs(30, 30)).floor() - 1
    (row, column), values = stored(costs)._indices(), stored(costs)._values().requires_grad_()
    coo = torch.sparse_coo_tensor(torch.stack([row, column]), values, (30, 30), check_invariants=True)
    of_scipy = scipy.sparse.coo_array((values.detach().numpy(), (row.numpy(), column.numpy())), (30, 30))
    matrix = {
        "coo": lambda: coo,
        "duplicates": lambda: torch.sparse_coo_tensor(
            coo._indices().repeat(1, 2), values.repeat(2) / 2, check_invariants=True
        ),
        "csr": lambda: coo.coalesce().to_sparse_csr(),
        "csc": coo.detach().to_sparse_csc,
        "scipy coo": lambda: of_scipy,
        "scipy csr": lambda: scipy.sparse.csr_matrix(of_scipy),
        "scipy lil": of_scipy.tolil,
        "integers": lambda: of_scipy.astype("int32"),
    }[form]()
    solution, best = solve_cost(matrix), costs[linear_sum_assignment(costs.numpy())].mean()
    assert solution.cost.item() == pytest.approx(best.item(), rel=0.05) and solution.plan.to_dense()[0, 0] > 0
    assert costs[torch.arange(30), solution.permutation()].mean() == best
    if form in ("coo", "duplicates", "csr"):
        assert_close(torch.autograd.grad(solution.cost, values)[0], solution.plan.to_dense()[row, column])


@every_backend
def test_implicit_derivatives_by_finite_differences(backend):
    pattern = stored(dense_costs(6, 7, share=0.5))

    def results(values, a):
        matrix = torch.sparse_coo_tensor(pattern._indices(), values, check_invariants=True)
        solution = solve_cost(matrix, a, epsilon=0.05, tol=1e-11, gradient="implicit", backend=backend)
        return solution.cost, solution.plan.to_dense()

    values, a = pattern._values().requires_grad_(), weights(6) + 1
    assert torch.autograd.gradcheck(lambda values: results(values, a), values, fast_mode=True)
    assert torch.autograd.gradcheck(results, (values, a.requires_grad_()), fast_mode=True)


@every_backend
def test_masks_broadcast_over_one_matrix_and_hide_nan(backend):
    costs, masks = dense_costs(40, 40, share=0.5), torch.arange(40) < torch.tensor([[[39], [20]], [[9], [30]]])
    costs[39] = math.nan
    solution = solve_cost(stored(costs), x_mask=masks, y_mask=masks, backend=backend)
    expected = [[exact_cost(costs[:count, :count]) for count in row] for row in masks.sum(2).tolist()]
    assert_close(solution.cost, torch.tensor(expected).double(), rtol=0.05, atol=0)
    loaded = pickle.loads(pickle.dumps(solution))
    assert_close(loaded.plan.to_dense(), solution.plan.to_dense())
    assert torch.equal(loaded.permutation(), solution.permutation())


def test_a_faulty_item_gives_nan_alone():
    costs = dense_costs(2, 9, 9)
    costs[1, 0, 0] = math.nan
    assert solve_cost(stored(costs), check_finite=False).cost.isnan().tolist() == [False, True]


def test_a_warm_start_and_a_long_assignment():
    costs = dense_costs(700, 700, share=0.01)
    first = solve_cost(stored(costs))
    assert solve_cost(stored(costs * 1.001), init=first).iterations < first.iterations
    assert costs[torch.arange(700), first.permutation()].mean().item() == pytest.approx(exact_cost(costs), rel=1e-12)


@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize("dustbin", [None, -1.0])
def test_the_matching_layer_agrees_with_dense_scores(divergence, dustbin):
    dense, layer = -3 * dense_costs(2, 14, 14), FDivMatching(divergence, dustbin=dustbin, tol=1e-7).double()
    mask, target, probe = torch.arange(14) < torch.tensor([[14], [11]]), torch.arange(14), torch.rand(2, 14, 14)
    masks, results = {"x_mask": mask, "y_mask": mask}, []
    for scores in stored(dense).requires_grad_(), dense.requires_grad_():
        soft, loss = layer(scores, **masks), layer.loss(scores, target, **masks)
        assert soft.layout == scores.layout and (not soft.is_sparse or torch.equal(soft.indices(), scores._indices()))
        gradients = [
            [each.to_dense() for each in torch.autograd.grad(value, [scores, *layer.parameters()])]
            for value in ((soft.to_dense() * probe).sum(), loss)
        ]
        found = layer.matches(scores, **masks), layer.assign(scores, **masks)
        results.append((soft.to_dense(), loss, gradients, *map(tuple, found)))
    assert_close(*results, rtol=0, atol=1e-4)


def test_assign_matches_the_smaller_side_where_no_coupling_exists():
    scores = -dense_costs(8, 12)
    scores[:, -1] = -math.inf
    row, column = FDivMatching().assign(stored(scores), confidence=False).pairs.T
    assert scores[row, column].sum() == scores[linear_sum_assignment(scores.numpy(), maximize=True)].sum()


def test_a_dustbin_takes_all_if_no_pair_is_stored():
    layer, scores = FDivMatching(dustbin=0.0), stored(torch.full((9, 4), math.inf))
    assert not layer(scores)._nnz() and not len(layer.assign(scores).pairs)


TRAINING = """
import torch, fdiv_ot
from benchmarks.timing import peak_memory
torch.manual_seed(0)
n, layer = 50_000, fdiv_ot.FDivMatching(dustbin=0.0)
rows = torch.arange(n).repeat_interleave(16)
pairs = torch.stack([rows, (rows + 997 * torch.arange(16).repeat(n)) % n])
target = torch.arange(n).where(torch.rand(n) < 0.8, -1)
noise, hint, weight = torch.randn(16 * n), 1.0 * (pairs[1] == target[pairs[0]]), torch.zeros((), requires_grad=True)
optimiser, losses = torch.optim.Adam([weight, *layer.parameters()], 0.5), []
for _ in range(3):
    scores = torch.sparse_coo_tensor(pairs, noise + weight * hint, check_invariants=False)
    losses.append(layer.loss(scores, target))
    optimiser.zero_grad()
    (losses[-1] - 0.1 * layer(scores).values().square().mean()).backward()
    optimiser.step()
print(losses[-1].item() / losses[0].item(), peak_memory() / 1e9)
"""


@pytest.mark.stress
def test_training_on_fifty_thousand_points_takes_under_two_gigabytes():
    share, gigabytes = map(float, output_of(python(TRAINING)).split())
    assert share < 0.9 and gigabytes < 2


EYE = stored(torch.eye(3).log().neg())
CROWDED = stored(torch.tensor([[1, 0, 0], [1, 0, 0], [1, 1, 1.0]]).log().neg())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve_cost(CROWDED), ValueError, "infeasible.*Allow more pairs"),
        (lambda: solve_cost(CROWDED, mass=0.9), ValueError, "infeasible.*Lower mass"),
        (lambda: solve_cost(stored(torch.eye(3, 4).log())), ValueError, "infeasible.*a column"),
        (lambda: solve_cost(EYE, divergence="jeffreys"), ValueError, "C is sparse.*Use 'chi2'"),
        (lambda: solve_cost(EYE, backend="triton"), ValueError, "backend='auto'"),
        (lambda: solve_cost(stored(torch.full((2, 2), math.nan))), ValueError, "C has NaN"),
        (lambda: solve_cost(torch.ones(3, 3).to_sparse(1)), TypeError, r"to_sparse\(2\)"),
        (lambda: solve_cost(torch.ones(3).to_sparse()), ValueError, "must have shape"),
        (lambda: FDivMatching().log_assignment(EYE), TypeError, "Train with loss"),
        (lambda: FDivMatching().loss(EYE, [1, 2, 0]), ValueError, "does not store.*to -1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
