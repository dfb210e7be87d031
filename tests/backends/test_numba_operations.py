"""Each operation of the Numba backend against the torch backend's."""

import math
from dataclasses import replace

import pytest
import torch

from fdiv_ot.backends.numba import backend as numba_backend
from fdiv_ot.backends.numba.backend import NumbaBackend
from fdiv_ot.backends.numba.newton import allocation
from fdiv_ot.backends.numba.passes import layout
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.core.control import SolverState
from fdiv_ot.core.tuning import SECANT_LINKS
from fdiv_ot.solver.criteria import Request, stop_criteria
from fdiv_ot.solver.descent import descend
from fdiv_ot.solver.driver import Prepared
from fdiv_ot.solver.newton_system import NewtonSystem
from tests.backends.compare import EXACT, close, compare_operations, epsilon_of, problem_of, random

pytestmark = pytest.mark.slow

SOFT_ROWS_DIFFER = pytest.mark.xfail(
    strict=True,
    reason="Numba leaves a soft row's curvature out of the Schur diagonal, so its preconditioner is not torch's.",
)


@pytest.mark.parametrize(
    ("divergence", "cost", "d", "rho"),
    [
        ("chi2", "half_sqeuclidean", 2, EXACT),
        ("chi2", "half_sqeuclidean", 20, EXACT),
        ("chi2", "matrix", 0, (0.5, 2.0)),
        ("kl", "matrix", 0, EXACT),
        ("kl", "sqeuclidean", 3, (0.5, math.inf)),
        ("reverse_kl", "euclidean", 3, EXACT),
        ("reverse_chi2", "half_sqeuclidean", 1, EXACT),
        ("hellinger", "matrix", 0, EXACT),
        ("js", "cityblock", 2, EXACT),
        ("jeffreys", "cosine", 3, EXACT),
        ("triangular", "cityblock", 9, EXACT),
    ],
)
def test_operations(divergence, cost, d, rho):
    problem = problem_of(divergence, cost, (2, 37, 35, d), rho=rho)
    apart = ["column_schur"] if rho[0] < math.inf else []  # the next test compares it
    compare_operations(NumbaBackend, problem, epsilon_of(problem, 0.05, 0.004), apart)


@SOFT_ROWS_DIFFER
def test_the_schur_diagonal_with_soft_rows():
    problem = problem_of("chi2", "matrix", rho=(0.5, 2.0))
    compare_operations(NumbaBackend, problem, epsilon_of(problem, 0.05, 0.004))


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 8, 1, 2), (1, 3, 32, 19)])
def test_edge_sizes(shape):
    problem = problem_of("chi2", shape=shape)
    a, b = (torch.full_like(side, 1 / side.shape[1]) for side in (problem.a, problem.b))
    compare_operations(NumbaBackend, replace(problem, a=a, b=b), epsilon_of(problem, 0.1))


def test_boxes_miss_nothing_and_entries_come_in_blocks(monkeypatch, threads):
    threads(2)
    problem = problem_of("chi2", shape=(1, 700, 690, 2))
    x, y = (side[:, TorchBackend.order(side, torch.ones_like(side[..., 0]))[0]] for side in problem.cost.tensors)
    problem = replace(problem, cost=problem.cost.with_tensors(x, y))
    monkeypatch.setattr(numba_backend, "BLOCK_PAIRS", 200)
    ours, mine, theirs, reference = compare_operations(NumbaBackend, problem, epsilon_of(problem, 1e-5))
    assert len(list(ours.entries(mine))) > 1
    ours.release()
    close(ours.cost_gradients(mine), theirs.cost_gradients(reference))


def test_costs_and_slopes_that_are_too_many_to_store(monkeypatch):
    monkeypatch.setattr(layout, "MAX_STORED_COSTS", 0)
    monkeypatch.setattr(layout, "BLOCK_PAIRS", 1000)
    monkeypatch.setattr(allocation, "SLOPE_COLUMNS", 0)
    monkeypatch.setattr(allocation, "SLOPE_COLUMNS_PER_GROUP", 1)
    problem = problem_of("chi2", shape=(2, 37, 35, 20))
    compare_operations(NumbaBackend, problem, epsilon_of(problem, 0.05, 0.004))


def test_inactive_items_keep_their_fields():
    problem = problem_of("chi2", shape=(2, 9, 11, 2))
    backend, epsilon, g = NumbaBackend(problem), epsilon_of(problem, 0.01), 0.1 * random(2, 11)
    first = backend.transform(g, epsilon)
    saved, active = [field.clone() for field in first], torch.tensor([False, True])
    moved = g + 0.1 * random(2, 11) * active[:, None]
    close(backend.transform(moved, epsilon, first, active), TorchBackend(problem).transform(moved, epsilon))
    assert all(map(torch.equal, first, saved))


@pytest.mark.parametrize(("cost", "d"), [("half_sqeuclidean", 2), ("matrix", 0)])
def test_the_nearly_active_pairs(cost, d):
    problem = problem_of("chi2", cost, (2, 37, 35, d))
    iterate = TorchBackend(problem).transform(0.05 * random(2, 35), epsilon_of(problem, 0.004, 1e-4))
    arguments = iterate.f, iterate.g, iterate.epsilon, random(2, 37), random(2, 35)
    ours, theirs = (kind(problem).links(*arguments) for kind in (NumbaBackend, TorchBackend))
    used = theirs.extra_slope > 0
    assert used.sum() > 100 and ours.partners[:, :SECANT_LINKS][used].equal(theirs.partners[:, :SECANT_LINKS][used])
    close([ours.extra_slope, ours.weights], [theirs.extra_slope, theirs.weights], 1e-6)


def test_conjugate_gradients():
    problem = problem_of("kl", "matrix", rho=(0.5, 2.0))
    g, epsilon, right = 0.05 * random(2, 35), epsilon_of(problem, 0.05), problem.b * (random(2, 35) - 0.5)
    found = []
    for backend in NumbaBackend(problem), TorchBackend(problem):
        system = NewtonSystem(backend, backend.transform(g, epsilon), 0.1 * epsilon)
        solution, solved = system.solve(right, 1e-10 * epsilon, 200, epsilon[:, 0] > 0)
        assert solved.all()
        found.append([solution])
    close(*found)


@pytest.mark.parametrize("rho", [EXACT, (math.inf, 2.0), pytest.param((0.5, 2.0), marks=SOFT_ROWS_DIFFER)])
def test_the_compiled_descent_takes_the_steps_of_the_torch_loop(rho):
    problem = problem_of("chi2", rho=rho)
    scales, epsilon = Prepared(TorchBackend(problem)).scales, epsilon_of(problem, 0.02)
    criteria = stop_criteria(problem, Request(epsilon, "auto", 4), scales)
    ours, theirs = (
        descend(kind(problem), 0 * problem.b, SolverState(20 * epsilon), criteria, scales.sensitivity)
        for kind in (NumbaBackend, TorchBackend)
    )
    assert (ours.state.steps == 4).all() and ours.work.equal(theirs.work)
    close(ours.iterate, theirs.iterate, 1e-7)
    close([ours.residuals.dual, ours.residuals.error], [theirs.residuals.dual, theirs.residuals.error], 1e-6)
