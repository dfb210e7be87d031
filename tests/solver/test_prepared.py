"""A prepared problem is solved again without its checks and set-up, and gives what a fresh solve gives."""

from dataclasses import replace
from unittest import mock

import torch
from torch.testing import assert_close

from fdiv_ot import solve
from fdiv_ot.frontend.clouds import Marginals, read_clouds
from fdiv_ot.frontend.prepared import PreparedProblem
from fdiv_ot.frontend.settings import Settings
from fdiv_ot.geometry.points import Points
from tests.support import clouds, every_backend


def prepared(x, y, **options):
    settings = Settings(**options)
    return PreparedProblem(read_clouds(x, y, Marginals(), settings).batch(), settings)


@every_backend
def test_solving_again_at_other_epsilons(backend):
    x, y = clouds(90, 80)
    x = x[torch.randint(90, (120,))].requires_grad_()  # with duplicates, which the set-up merges
    problem, epsilons = prepared(x, y, backend=backend), (0.1, 0.01, 0.001)
    with (
        mock.patch.object(Points, "scales", autospec=True, side_effect=Points.scales) as scales,
        mock.patch.object(Points, "repeats", autospec=True, side_effect=Points.repeats) as repeats,
    ):
        results = [problem.solve(epsilon=torch.tensor([[epsilon]], dtype=torch.float64)) for epsilon in epsilons]
    assert scales.call_count == repeats.call_count == 1
    for epsilon, result in zip(epsilons, results, strict=True):  # a later solve has not spoilt an earlier result
        fresh = solve(x, y, epsilon=epsilon, backend=backend)
        assert_close(result.cost[0], fresh.cost)
        assert_close(*(torch.autograd.grad(each.cost.sum(), x, retain_graph=True) for each in (result, fresh)))
        assert_close(result.plan_values().sum(), fresh.plan.sum())


def test_an_outer_loop_changes_the_cost_and_starts_warm():
    x, y = clouds(300, 280)
    problem = prepared(x, y, epsilon=1e-3)
    first, (ordered_x, ordered_y) = problem.solve(), problem.batch.cost.tensors
    moved = replace(problem.batch, cost=problem.batch.cost.with_tensors(1.001 * ordered_x, ordered_y))
    second = PreparedProblem(moved, problem.settings).solve(first.start)
    assert second.stats.start == "warm"
    assert_close(second.objective[0], solve(1.001 * x, y, epsilon=1e-3).objective, rtol=1e-4, atol=0)
