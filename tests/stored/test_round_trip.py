"""Pickling and copying what this release makes."""

import copy
import pickle

import pytest
import torch

from fdiv_ot import FDivMatching, FDivSinkhornLoss, Solution, solve
from fdiv_ot.frontend.settings import OPTIONS
from fdiv_ot.stored.state import FORMAT
from tests.stored import cases
from tests.stored.test_files import check
from tests.support import clouds, half_squared

pytestmark = pytest.mark.slow


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", [name for name in cases.problems() if name != "triton"])
def test_a_solution_comes_back_and_names_no_other_class(name):
    problem = cases.problems()[name]
    solution = cases.solved(*problem)
    members = cases.observed(solution, *problem)
    assert pickle.dumps(solution).count(b"fdiv_ot") == 1
    check(reloaded(solution), problem, members)


def test_training_the_cost_does_not_change_a_stored_plan():
    cost = cases.Stretched()
    solution = solve(*clouds(7, 6, dtype=torch.float32), cost=cost, backend="torch")
    torch.nn.init.zeros_(cost.stretch.weight)
    torch.testing.assert_close(reloaded(solution).plan, solution.plan)


@pytest.mark.parametrize("gradient", ["envelope", "implicit"])
def test_the_first_use_may_be_in_any_mode(gradient):
    solution, v = solve(*clouds(7, 6), backend="torch", gradient=gradient), torch.rand(6, dtype=torch.float64)
    inferred, transformed = reloaded(solution), reloaded(solution)
    with torch.inference_mode():
        inferred.apply(v)
    inferred.apply(v.requires_grad_()).sum().backward()
    for found in (v.grad, torch.func.grad(lambda v: transformed.apply(v).sum())(v)):
        torch.testing.assert_close(found, solution.plan.to_dense().sum(0))


def test_a_newer_format_is_refused():
    state = solve(*clouds(4, 3), backend="torch").__getstate__()
    with pytest.raises(ValueError, match="newer fdiv_ot.*Upgrade"):
        Solution.__new__(Solution).__setstate__(state | {"format": FORMAT + 1})


def test_a_lambda_is_copied_but_not_pickled():
    x, y = clouds(7, 6)
    solution = solve(x, y, cost=lambda x, y: half_squared(x, y), backend="torch")
    clone = copy.deepcopy(solution)
    assert clone.g.data_ptr() != solution.g.data_ptr()
    torch.testing.assert_close(clone.barycentric_map(x + 0.1), solution.barycentric_map(x + 0.1))
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(solution)


def test_a_shallow_copy_stays_in_the_graph():
    x, y = clouds(7, 6)
    solution = solve(x.requires_grad_(), y, gradient="implicit", backend="torch")
    copy.copy(solution).plan.values().square().sum().backward()
    assert x.grad.any()


@pytest.mark.parametrize("kind", [FDivSinkhornLoss, FDivMatching])
def test_a_module_gets_the_options_that_it_lacks(kind):
    module = kind(epsilon=0.5)
    wanted = {option.name: getattr(module, option.name) for option in OPTIONS if hasattr(module, option.name)}
    for name in wanted.keys() - {"epsilon"}:
        delattr(module, name)
    module = reloaded(module)
    assert {option.name: getattr(module, option.name) for option in OPTIONS if hasattr(module, option.name)} == wanted
