"""Whole solves on the Triton kernels agree with the CPU's, and ask little of the host."""

import math
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import fdiv_ot
from benchmarks.kinds import Kinds
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.backends.triton import backend as triton_backend
from fdiv_ot.backends.triton import layout, workspace
from fdiv_ot.backends.triton.backend import TritonBackend
from fdiv_ot.backends.triton.variant import variant_of
from fdiv_ot.frontend.clouds import Marginals, read_clouds
from fdiv_ot.frontend.prepared import transport
from fdiv_ot.frontend.settings import Settings
from fdiv_ot.solver import driver, starts
from fdiv_ot.solver.criteria import Request
from fdiv_ot.solver.residuals import residuals_of
from tests.backends.compare import close, epsilon_of, weights
from tests.backends.kernels.problems import DEVICE, EMULATED, problem_of, random
from tests.tools.counting import counting
from tests.tools.emulator import emulating

pytestmark = pytest.mark.slow


def check_loss(x, y, **options):
    """Check the kernels' loss and gradient against the torch backend's on the CPU, and return the kernels' counts."""
    on_cpu = x.detach().cpu().requires_grad_()
    expected = fdiv_ot.fdiv_sinkhorn_loss(on_cpu, y.cpu(), backend="torch", **options)  # first, to fill caches
    x, y = (side.to(DEVICE).requires_grad_() for side in (x, y))
    with counting() as counts:
        value = fdiv_ot.fdiv_sinkhorn_loss(x, y, backend="triton", **options)
        gradient, _ = torch.autograd.grad(value, (x, y))
    assert value.item() == pytest.approx(expected.item(), rel=0.01)
    assert (gradient.cpu() - torch.autograd.grad(expected, on_cpu)[0]).norm() < 0.03 * gradient.norm()
    return counts


@pytest.mark.parametrize(("divergence", "d", "epsilon"), [("chi2", 2, None), ("kl", 9, 0.05), ("reverse_kl", 2, 0.1)])
def test_interpreted_solves(divergence, d, epsilon):
    check_loss(random(33, d).float(), 0.5 + random(7, d).float(), divergence=divergence, epsilon=epsilon)


@pytest.mark.parametrize(("divergence", "d"), [("chi2", 3), ("kl", 2), ("hellinger", 9)])
def test_partial_transport(divergence, d):
    check_loss(random(70, d), 0.3 + random(45, d), divergence=divergence, mass=0.6)


@pytest.mark.parametrize(("divergence", "kind"), [("chi2", "surfaces"), ("kl", "surfaces"), ("chi2", "students")])
def test_a_default_loss_stays_on_the_device_and_in_float32(divergence, kind):
    x, y, _ = Kinds().draw(kind, 100, 0)
    check_loss(x[:5], y[:5], divergence=divergence)  # The first call reads the rules off a sample problem.
    counts = check_loss(x, y, divergence=divergence)
    assert counts["waits"] <= 2
    assert counts["downloaded"] == 0
    assert counts["float64 pairs"] < 0.1 * (counts["float64 pairs"] + counts["float32 pairs"])


def test_far_pairs_are_not_visited():
    """If all pairs were visited, ten times the points would take 100 times the visits."""

    def visited(n):
        """Return the pairs that a transform and a product visit at the solution."""
        x, y = (side.to(DEVICE) for side in Kinds().draw("surfaces", n, 0)[:2])
        optimum = transport(read_clouds(x, y, Marginals(), Settings()).batch(), Settings()).optimum
        backend, problem = TritonBackend(optimum.problem), optimum.problem
        with counting() as counts:
            iterate = backend.transform(optimum.iterate.g, optimum.iterate.epsilon)
            backend.schur_matvec(iterate, problem.b, problem.a, problem.a, problem.a[:, 0] > 0)
        return counts["float64 pairs"]

    with emulating(chunk=512) if EMULATED else nullcontext():
        assert visited(10_000) < 30 * visited(1000)


@pytest.mark.parametrize("divergence", ["chi2", "hellinger"])
def test_larger_clouds_take_levels_and_few_waits(divergence, monkeypatch, general_way):
    monkeypatch.setattr(TritonBackend, "direct_points", 0)
    monkeypatch.setattr(triton_backend.ordering, "DIRECT_POINTS", 0)
    monkeypatch.setattr(workspace, "VISITS_PER_WARP", 2**22)
    x, y, _ = Kinds().draw("copies", 260, 0)
    counts = check_loss(x, y, divergence=divergence, epsilon=1e-4 if divergence == "chi2" else 1e-2)
    assert counts["downloaded"] == 0
    assert counts["waits"] < 40


def test_a_direct_solve_that_falls_short_is_made_again(monkeypatch, general_way):
    monkeypatch.setattr(starts, "DIRECT_STEPS", 2)
    assert check_loss(random(20, 2), random(30, 2))["waits"] > 3


@pytest.mark.parametrize(
    ("divergence", "cost", "d", "change", "epsilon", "tol"),
    [
        ("kl", "half_sqeuclidean", 2, (1, 0), 0.02, 1e-9),
        ("chi2", "half_sqeuclidean", 2, (1, 0), 1e-7, 1e-3),
        ("chi2", "half_sqeuclidean", 3, (1, 1e7), 1e-4, 1e-3),
        ("chi2", "half_sqeuclidean", 2, (1e25, 0), 1e47, 1e-3),
        ("kl", "half_sqeuclidean", 2, (1e-25, 0), 1e-52, 1e-3),
        ("chi2", "euclidean", 40, (1, 0), 1e-3, 1e-3),
        ("jeffreys", "cosine", 40, (1, 0), 1e-3, 1e-3),
    ],
    ids=["tight", "sharp", "far off", "overflow", "underflow", "distances by products", "power tail by products"],
)
def test_float32_cannot_spoil_the_reported_error(divergence, cost, d, change, epsilon, tol):
    problem = problem_of(divergence, cost, (1, 19, 18, d), tol=tol)
    points = (side * change[0] + change[1] for side in problem.cost.tensors)
    problem = replace(problem, cost=problem.cost.with_tensors(*points))
    with counting() as counts:
        optimum = driver.solve(
            driver.Prepared(TritonBackend(problem)), Request(epsilon_of(problem, epsilon), "auto", 200)
        )
    again = residuals_of(
        problem, TorchBackend(problem).transform(optimum.iterate.g, optimum.iterate.epsilon, optimum.iterate)
    )
    assert optimum.converged.all()
    assert counts["float32 pairs"] > 0
    assert float(optimum.residuals.error) == pytest.approx(float(again.error), abs=1e-3 * tol)


@pytest.fixture
def a100(monkeypatch):
    """Return the programs that each item gets on a device with 108 multiprocessors, for a batch of so many."""
    variant = variant_of(problem_of("reverse_kl"))
    monkeypatch.setattr(workspace, "concurrent_programs", lambda *_: 108)
    return lambda items: workspace.Grid(variant, torch.device(DEVICE), (items, 4096, 4096)).programs_per_item


def test_all_programs_of_a_batch_fit_the_device_at_once(a100):
    assert [a100(items) for items in (1, 16, 108, 500)] == [108, 6, 1, 1]


@pytest.mark.parametrize(("version", "programs"), [("3.7.1", 1), ("3.8.0", 6)])
def test_on_rocm_programs_share_an_item_only_from_triton_3_8(version, programs, a100, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(workspace.triton, "__version__", version)
    assert a100(16) == programs


def test_a_dense_batch_pauses_sooner_than_one_item(a100):
    problem = problem_of("reverse_kl")

    def visits_per_launch(items):
        grid = workspace.Grid(variant_of(problem), torch.device(DEVICE), (items, 4096, 4096))
        return 1 / grid.parameters(problem, 3, (0, 0, 0))[layout.WORK_PER_VISIT]

    assert visits_per_launch(1) == pytest.approx(18 * visits_per_launch(16))
    assert visits_per_launch(1) == pytest.approx(432 * visits_per_launch(432))


def test_a_deterministic_solve_has_one_program_to_an_item(a100):
    torch.use_deterministic_algorithms(True)
    try:
        assert a100(1) == 1
        check_loss(random(12, 2), random(9, 2), epsilon=0.01)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("divergence", "options"), [("chi2", {}), ("reverse_kl", {}), ("kl", {"gradient": "implicit", "unbalanced": 1.0})]
)
def test_solves_with_masks_and_zero_weights(divergence, options):
    x, y, b = random(2, 10, 2), random(2, 8, 2), weights(2, 8, DEVICE)
    mask = torch.arange(10, device=DEVICE) < torch.tensor([[10], [7]], device=DEVICE)
    x[~mask] = math.nan
    results = []
    for backend in "triton", "torch":
        points = x.clone().requires_grad_(), y.clone().requires_grad_()
        settings = {"divergence": divergence, "epsilon": 0.03, "tol": 1e-6, "backend": backend} | options
        solution = fdiv_ot.solve(*points, None, b, x_mask=mask, **settings)
        gradients = torch.autograd.grad(solution.cost.sum(), points)
        results.append([solution.cost, solution.objective, solution.plan.to_dense(), *gradients])
    close(*results, 1e-5)


def test_a_debiased_loss_with_warm_starts():
    x, y, results = random(7, 2), random(6, 2), []
    for backend in "triton", "torch":
        loss = fdiv_ot.FDivSinkhornLoss("kl", 0.05, tol=1e-6, debias=True, warm_start=True, backend=backend)
        loss(x, y)
        moved = (x + 0.01).requires_grad_()
        value = loss(moved, y)
        results.append([value, *torch.autograd.grad(value, moved)])
    close(*results, 1e-4)


def test_a_cost_matrix_gets_the_plan_as_its_gradient():
    cost = random(6, 7).float().requires_grad_()
    fdiv_ot.solve_cost(cost, epsilon=0.02, tol=1e-5, backend="triton").objective.backward()
    plan = fdiv_ot.solve_cost(cost.detach(), epsilon=0.02, tol=1e-5, backend="torch").plan.to_dense()
    assert (cost.grad - plan).abs().sum() < 2e-5
