"""The benchmarks' checker must accept right answers and catch wrong ones."""

import math

import pytest
import torch

from benchmarks.check import TOLERANCE, plan_error, potential_error, sampled_error

pytestmark = pytest.mark.slow

layouts = pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse], ids=["dense", "sparse"])


@layouts
def test_a_coupling_passes_for_its_own_weights_only(layout):
    a, b = torch.tensor([1.0, 3.0]), torch.tensor([2.0, 1.0, 1.0])
    plan = layout(torch.tensor([[0.25, 0.0, 0.0], [0.25, 0.25, 0.25]]))
    assert plan_error(plan, a, b) == 0
    assert plan_error(plan) == pytest.approx(1 / 2 + 1 / 3)


@layouts
@pytest.mark.parametrize("transpose", [False, True])
def test_one_wrong_marginal_in_one_item_is_caught(layout, transpose):
    plans = torch.eye(4).repeat(3, 1, 1) / 4
    assert plan_error(layout(plans)) == 0
    plans[1, 0] = plans[1, 1]
    assert plan_error(layout(plans.mT if transpose else plans)) == pytest.approx(0.5)


@layouts
@pytest.mark.parametrize("entry", [-0.25, math.nan])
def test_entries_that_are_not_masses_are_caught(layout, entry):
    assert plan_error(layout(torch.tensor([[0.75, entry], [entry, 0.75]]))) == math.inf


@pytest.mark.parametrize("check", [potential_error, sampled_error])
@pytest.mark.parametrize("divergence", ["chi2", "kl"])
def test_potentials_are_checked_through_their_plan(check, divergence):
    n, epsilon = 600, 1e-4
    x = torch.arange(n, dtype=torch.float64)[:, None]  # So far apart that the plan is diagonal.
    t = {"chi2": 2 * (n - 1), "kl": math.log(n)}[divergence]  # Where the density is n.
    f = torch.full((n,), epsilon * t / 2, dtype=torch.float64)
    assert check(x, x, f, f, divergence, epsilon) < 1e-9
    assert check(x, x, f, 1.01 * f, divergence, epsilon) > TOLERANCE
