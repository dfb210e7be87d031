"""Fixtures and reference solvers that the tests share. Nothing here uses the solver."""

import subprocess
import sys
import warnings
from pathlib import Path

import cvxpy
import ot
import pytest
import torch

ROOT = Path(__file__).parents[1]
DIVERGENCES = ("chi2", "kl", "reverse_kl", "reverse_chi2", "hellinger", "js", "jeffreys", "triangular")
BACKENDS = ("numba", "torch")


def _options(pairs):
    options = [{"divergence": divergence, "backend": backend} for divergence, backend in pairs]
    return pytest.mark.parametrize("options", options, ids=["-".join(pair) for pair in pairs])


every_solver = _options([(divergence, backend) for divergence in DIVERGENCES for backend in BACKENDS])
# For costs whose kernels no other test needs: each takes ten seconds to compile.
some_solvers = _options([("chi2", "numba"), ("kl", "numba"), *((divergence, "torch") for divergence in DIVERGENCES)])
every_divergence = pytest.mark.parametrize("divergence", DIVERGENCES)
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def clouds(n, m, d=2, batch=(), dtype=torch.float64):
    return torch.rand(*batch, n, d, dtype=dtype), 0.3 + torch.rand(*batch, m, d, dtype=dtype)


def weights(*shape):
    values = 0.2 + torch.rand(*shape, dtype=torch.float64)
    return values / values.sum(-1, keepdim=True)


def half_squared(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1) / 2


def marginal_error(plan, a=None, b=None):
    """Recompute the L1 marginal error from the plan, for the worst item of a batch."""
    plan, error = plan.detach().to_dense().double(), 0
    for marginal, wanted in ((plan.sum(-1), a), (plan.sum(-2), b)):
        wanted = torch.ones_like(marginal) if wanted is None else wanted.double()
        error = error + (marginal - wanted / wanted.sum(-1, keepdim=True)).abs().sum(-1)
    assert (plan >= 0).all()
    return error.max().item()


def exact(cost, a=None, b=None):
    """Exact transport by POT's network simplex."""
    a, b = (torch.ones(count) if side is None else side for side, count in zip((a, b), cost.shape, strict=True))
    a, b = (side.double().numpy() / side.double().sum().item() for side in (a, b))
    cost = cost.detach().double().numpy()
    least = min(cost.min(), 0)  # it fails on negative costs
    return float(ot.emd2(a, b, cost - least, numItermax=10**8) + least)


# Σ q φ(π / q) in forms that a conic solver accepts.
CONIC = {
    "chi2": lambda plan, q: cvxpy.square(plan - q) / q,
    "kl": lambda plan, q: cvxpy.kl_div(plan, q),
    "reverse_kl": lambda plan, q: cvxpy.kl_div(q, plan),
    "reverse_chi2": lambda plan, q: cvxpy.multiply(q, cvxpy.inv_pos(plan / q)) + plan - 2 * q,
    "hellinger": lambda plan, q: plan + q - 2 * cvxpy.multiply(q**0.5, cvxpy.sqrt(plan)),
    "js": lambda plan, q: cvxpy.rel_entr(plan, (plan + q) / 2) + cvxpy.rel_entr(q, (plan + q) / 2),
    "jeffreys": lambda plan, q: cvxpy.kl_div(plan, q) + cvxpy.kl_div(q, plan),
    "triangular": lambda plan, q: plan - 3 * q + 4 * cvxpy.multiply(q, cvxpy.inv_pos(plan / q + 1)),
}


def conic(cost, a, b, penalty, epsilon, rho=(float("inf"), float("inf"))):
    """The primal problem by Clarabel: its value and plan."""
    cost, a, b = (tensor.detach().numpy() for tensor in (cost, a, b))
    plan, constraints = cvxpy.Variable(cost.shape, nonneg=True), []
    value = cvxpy.sum(cvxpy.multiply(cost, plan)) + epsilon * cvxpy.sum(penalty(plan, a[:, None] * b))
    for marginal, wanted, price in ((cvxpy.sum(plan, 1), a, rho[0]), (cvxpy.sum(plan, 0), b, rho[1])):
        if price == float("inf"):
            constraints.append(marginal == wanted)
        else:
            value += price * cvxpy.sum(cvxpy.kl_div(marginal, wanted))
    with warnings.catch_warnings():  # it may warn of an inaccurate solution; the comparison settles that
        warnings.filterwarnings("ignore", "Solution may be inaccurate|Power atom")
        optimum = cvxpy.Problem(cvxpy.Minimize(value), constraints).solve(solver=cvxpy.CLARABEL)
    return optimum, torch.tensor(plan.value)


def python(code, **keywords):
    """Start `code` in a new interpreter, with its output piped."""
    return subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, **({"cwd": ROOT} | keywords)
    )


def output_of(process, timeout=300):
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0
    return output.strip()
