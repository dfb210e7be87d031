"""Values against a conic solver, POT, GeomLoss, OTT-JAX and exact transport."""

import json
import math

import cvxpy
import geomloss
import ot
import pytest
import torch
from pytest import approx

from fdiv_ot import Tsallis, data, fdiv_sinkhorn_loss, solve, solve_cost
from tests.support import (
    CONIC,
    ROOT,
    clouds,
    conic,
    every_backend,
    every_divergence,
    every_solver,
    half_squared,
    marginal_error,
    output_of,
    python,
    weights,
)

# From CVXPY with Clarabel on the primal problem, good to 1e-6 in the objective and 1e-4 in the cost.
REFERENCE = json.loads((ROOT / "tests" / "reference_values.json").read_text())


@every_solver
@pytest.mark.parametrize("problem", REFERENCE, ids=lambda problem: problem["name"])
def test_reference_values(problem, options):
    x, y, a, b = (torch.tensor(problem[name], dtype=torch.float64) for name in "xyab")
    results = [result for result in problem["results"] if result["divergence"] == options["divergence"]]
    assert results
    for result in results:
        solution = solve(x, y, a, b, epsilon=result["epsilon"], tol=1e-12, **options)
        assert solution.objective.item() == approx(result["objective"], rel=1e-6)
        assert solution.cost.item() == approx(result["cost"], rel=1e-4)
        assert marginal_error(solution.plan, a, b) <= 1e-12
        assert solution.duality_gap < 1e-11


@every_backend
def test_kl_agrees_with_pot(backend):
    (x, y), a, b = clouds(60, 45), weights(60), weights(45)
    peer = ot.solve(half_squared(x, y), a, b, reg=0.01, tol=1e-13, max_iter=10_000)
    solution = solve(x, y, a, b, divergence="kl", epsilon=0.01, tol=1e-10, backend=backend)
    assert solution.objective.item() == approx(peer.value.item(), rel=1e-9)
    assert solution.cost.item() == approx(peer.value_linear.item(), rel=1e-8)
    assert (solution.plan.to_dense() - peer.plan).abs().sum() < 1e-8


@every_backend
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # POT's call to SciPy
def test_chi2_agrees_with_pot(backend):
    x, y = clouds(40, 30)
    a, b = ot.unif(40), ot.unif(30)
    peer = ot.smooth.smooth_ot_dual(
        a, b, half_squared(x, y).numpy(), 2 * 1e-3 * 40 * 30, stopThr=1e-15, numItermax=5000
    )
    plan = solve(x, y, epsilon=1e-3, tol=1e-10, backend=backend).plan
    assert (plan.to_dense() - torch.tensor(peer)).abs().sum() < 1e-5


@every_solver
@pytest.mark.parametrize("rho", [(0.3, 0.3), (0.05, math.inf), (math.inf, 2.0)])
def test_unbalanced_agrees_with_a_conic_solver(options, rho):
    (x, y), a, b = clouds(9, 7), 1.7 * weights(9), 0.6 * weights(7)
    value, plan = conic(half_squared(x, y), a, b, CONIC[options["divergence"]], 0.03, rho)
    solution = solve(x, y, a, b, epsilon=0.03, unbalanced=rho, tol=1e-10, **options)
    assert solution.objective.item() == approx(value, rel=1e-6)
    assert (solution.plan.to_dense() - plan).abs().sum() < 1e-3
    assert solution.duality_gap < 1e-9


@pytest.mark.parametrize("q", [1.3, 2, 3])
def test_tsallis_agrees_with_a_conic_solver(q):
    def penalty(plan, product):
        return (cvxpy.multiply(product, cvxpy.power(plan / product, q)) - q * plan + (q - 1) * product) / (q - 1)

    cost, a, b = torch.rand(8, 6, dtype=torch.float64), weights(8), weights(6)
    value, _ = conic(cost, a, b, penalty, 0.05)
    assert solve_cost(cost, a, b, divergence=Tsallis(q), epsilon=0.05, tol=1e-9).objective.item() == approx(
        value, rel=1e-6
    )


@every_backend
def test_debiased_kl_agrees_with_geomloss(backend):
    x, y = clouds(50, 40)
    peer = geomloss.SamplesLoss(blur=0.2, scaling=0.9995)(x, y)
    options = {"divergence": "kl", "epsilon": 0.04, "tol": 1e-10, "backend": backend}
    assert fdiv_sinkhorn_loss(x, y, value="objective", debias=True, **options).item() == approx(peer.item(), rel=1e-5)


@pytest.mark.slow
def test_reach_agrees_with_geomloss():
    (x, y), a, b, reach = clouds(50, 40), weights(50), weights(40), 0.3
    peer = geomloss.SamplesLoss(blur=0.2, reach=reach, debias=False, scaling=0.9998)(a, x, b, y)
    solution = solve(x, y, a, b, divergence="kl", epsilon=0.2**2, unbalanced=reach**2, tol=1e-10)
    assert solution.objective.item() == approx(peer.item(), rel=1e-5)


OTT_JAX = """
import os
os.environ.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
from jax import jit
from jax.numpy import array
from ott.geometry.pointcloud import PointCloud
from ott.solvers.linear import solve

@jit
def values(x, y, a, b):
    output = solve(PointCloud(x, y, epsilon={epsilon}), a, b, threshold=1e-10)
    return output.reg_ot_cost, output.primal_cost

print(*values(*map(array, {inputs})))
"""


@pytest.mark.slow
def test_kl_agrees_with_ott_jax():
    """In a process of its own, since one that has started JAX cannot fork safely."""
    inputs, epsilon = (*clouds(30, 20), weights(30), weights(20)), 0.05
    code = OTT_JAX.format(inputs=[tensor.tolist() for tensor in inputs], epsilon=epsilon)
    objective, cost = map(float, output_of(python(code)).split())
    solution = solve(*inputs, divergence="kl", cost="sqeuclidean", epsilon=epsilon, tol=1e-10)
    assert solution.objective.item() == approx(objective, rel=1e-7)
    assert solution.cost.item() == approx(cost, rel=1e-7)


@pytest.mark.slow
def test_debiased_chi2_can_be_negative():
    x, y = torch.tensor([[-2.25], [0], [2.25]]).double(), torch.tensor([[-1.125], [1.125]]).double()
    a, b = torch.tensor([1, 4, 1]).double() / 6, torch.tensor([0.5, 0.5]).double()
    terms = (x, y, a, b), (x, x, a, a), (y, y, b, b)
    across, own, other = (conic(half_squared(u, v), p, q, CONIC["chi2"], 1.0)[0] for u, v, p, q in terms)
    found = fdiv_sinkhorn_loss(x, y, a, b, epsilon=1.0, tol=1e-9, value="objective", debias=True).item()
    assert found == approx(across - own / 2 - other / 2, abs=1e-6) and found < -0.04


@every_divergence
@pytest.mark.parametrize("pair", data.PAIRS)
def test_default_epsilon_is_near_exact_transport(divergence, pair):
    x, y = data.sample_pair(pair, 500)
    exact = ot.emd2([], [], half_squared(x, y).double().numpy())
    assert solve(x, y, divergence=divergence).cost.item() == approx(exact, rel=0.05)


@pytest.mark.parametrize("n, d", [(500, 2), (5000, 2), (30_000, 2), (5000, 1), (5000, 3)])
@pytest.mark.slow
def test_default_chi2_plan_is_sparse_at_any_size(n, d):
    assert solve(*clouds(n, n, d)).plan._nnz() < 64 * n


@every_divergence
def test_default_epsilon_follows_the_cost(divergence):
    def epsilon(x, y, backend="numba"):
        return solve(x, y, divergence=divergence, backend=backend).epsilon.item()

    x, y = clouds(30, 40)
    plain = epsilon(x, y)
    assert epsilon(x, y, "torch") == plain
    assert epsilon(x + 100, y + 100) == approx(plain, rel=1e-9)
    assert epsilon(3 * x, 3 * y) == approx(9 * plain, rel=1e-9)
    assert epsilon(x + 1e-6 * torch.randn_like(x), y) == approx(plain, rel=1e-4)
    assert solve_cost(half_squared(x, y), divergence=divergence, backend="torch").epsilon.item() == approx(plain)
    batch = solve(torch.stack([x, 2 * x]), torch.stack([y, 2 * y]), divergence=divergence)
    assert batch.epsilon.tolist() == approx([plain, 4 * plain])
