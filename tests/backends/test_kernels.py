"""The Triton kernels against the torch backend: on a GPU if there is one, else emulated with NumPy.

`test_triton` also runs the tests named "interpreted" in Triton's own interpreter, which is far slower.
"""

import math
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

pytest.importorskip("triton")
# ruff: noqa: E402

import fdiv_ot
from benchmarks.counting import counting
from benchmarks.emulator import emulating
from benchmarks.kinds import Kinds
from fdiv_ot import backends
from fdiv_ot.backends import Backend, choose_backend
from fdiv_ot.backends.triton import backend as triton_backend
from fdiv_ot.backends.triton import compiler, fallback, job, workspace
from fdiv_ot.backends.triton.backend import TritonBackend
from fdiv_ot.backends.triton.fallback import FallingBack
from fdiv_ot.costs import NAMED_COSTS, Matrix
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.problem import Field, Iterate, Problem
from fdiv_ot.solver import driver
from fdiv_ot.solver.aims import Request
from fdiv_ot.solver.measures import measure

DEVICE = "cuda" if torch.cuda.is_available() and not compiler.INTERPRETED else "cpu"
EMULATED = DEVICE == "cpu" and not compiler.INTERPRETED
EXACT = math.inf, math.inf


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    """The interpreter patches triton.language anew at every call of a helper. Once a launch is enough."""
    if compiler.INTERPRETED:
        from triton.runtime.interpreter import InterpretedFunction

        slow = InterpretedFunction.__call__

        def call(self, *arguments, **options):
            if self.fn.__module__.startswith("fdiv_ot"):
                return self.rewrite()(*arguments, **options)
            return slow(self, *arguments, **options)

        monkeypatch.setattr(InterpretedFunction, "__call__", call)
    with emulating() if EMULATED else nullcontext():
        yield


def random(*shape):
    return torch.rand(shape, dtype=torch.float64).to(DEVICE)


def weights(items, count):
    values = random(items, count) + 0.2
    values[0, 1::7] = values[-1, -1] = 0
    return values / values.sum(1, True)


def problem_of(divergence, cost="half_sqeuclidean", shape=(2, 37, 35, 2), tol=1e-9, rho=EXACT):
    items, n, m, d = shape
    if cost == "matrix":  # not contiguous, and with forbidden pairs
        pairs = Matrix(random(items, m, n).mT.where(random(items, m, n).mT > 0.1, math.inf))
    else:
        pairs = NAMED_COSTS[cost](random(items, n, d), random(items, m, d))
    return Problem(pairs, weights(items, n), weights(items, m), BUILT_IN[divergence], tol, rho)


def epsilon_of(problem, *values):
    return problem.a.new_tensor(values)[:, None].expand(len(problem.a), 1)


def close(ours, theirs, tolerance=1e-9):
    """Relative to each tensor's largest entry."""
    if isinstance(ours, Iterate):  # for kl this field is the mass less 1: nothing but rounding
        ours, theirs = (each._replace(row_conjugate=each.row_conjugate + 1) for each in (ours, theirs))
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance * float(other.detach().abs().max()))


def listed(backend, *arguments):
    item, row, column, t = backend.all_entries(*arguments)
    pairs = dict(zip(zip(item.tolist(), row.tolist(), column.tolist(), strict=True), t.tolist(), strict=True))
    assert len(pairs) == len(t)
    return pairs


def compare_operations(problem, epsilon):
    ours, theirs = TritonBackend(problem), Backend(problem)
    items, n, m = problem.cost.shape
    g = 0.05 * random(items, m)
    mine, reference = ours.transform(g, epsilon), theirs.transform(g, epsilon)
    close(mine, reference)
    trip = random(items, m) - 0.5, random(items, n), random(items, n), epsilon[:, 0] > 0
    close(ours.round_trip(mine, *trip), theirs.round_trip(reference, *trip))
    for transpose, v in (False, random(items, m, 2)), (True, random(items, n, 1)):
        close([ours.apply(mine, v, transpose)], [theirs.apply(reference, v, transpose)])
    field = Field(random(items, 1), random(items, 1), random(items, n), random(items, m))
    pulled, expected = ours.pull(mine, field), theirs.pull(reference, field)
    close([*pulled[:2], *pulled.gradients], [*expected[:2], *expected.gradients])
    assert listed(ours, mine) == pytest.approx(listed(theirs, reference), rel=1e-8, abs=1e-8)
    return ours, mine, theirs, reference


@pytest.mark.parametrize(
    ("divergence", "cost", "d", "rho"),
    [
        ("chi2", "half_sqeuclidean", 2, EXACT),
        ("kl", "matrix", 0, EXACT),
        ("reverse_kl", "euclidean", 3, EXACT),
        ("reverse_chi2", "half_sqeuclidean", 1, EXACT),
        ("hellinger", "matrix", 0, EXACT),
        ("js", "cityblock", 2, EXACT),
        ("jeffreys", "cosine", 5, EXACT),
        ("triangular", "sqeuclidean", 2, EXACT),
        ("chi2", "matrix", 0, (0.5, 2.0)),
        ("js", "euclidean", 2, (0.5, math.inf)),
    ],
)
def test_operations(divergence, cost, d, rho):
    problem = problem_of(divergence, cost, (2, 37, 35, d), rho=rho)
    compare_operations(problem, epsilon_of(problem, 0.05, 0.004))


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 32, 1, 2), (1, 3, 32, 19)])
def test_edge_sizes(shape):
    problem = problem_of("kl", shape=shape)
    a, b = (torch.full_like(side, 1 / side.shape[1]) for side in (problem.a, problem.b))
    compare_operations(replace(problem, a=a, b=b), epsilon_of(problem, 0.1))


def test_next_to_a_pole_rows_and_columns_see_one_plan():
    problem = problem_of("reverse_chi2", shape=(1, 37, 35, 2))
    iterate = TritonBackend(problem).transform(random(1, 35), epsilon_of(problem, 1e-13))
    masses = [(problem.a * iterate.row_mass).sum(), (problem.b * iterate.column_mass).sum()]
    assert [float(mass) for mass in masses] == pytest.approx([1, 1], abs=1e-10)


def test_far_columns_are_skipped_and_entries_come_in_pieces(monkeypatch):
    problem = problem_of("chi2", shape=(1, 70, 67, 1))
    problem = replace(problem, cost=problem.cost.with_tensors(*(x.sort(1).values for x in problem.cost.tensors)))
    monkeypatch.setattr(triton_backend, "BLOCK_PAIRS", 50)
    ours, mine, theirs, reference = compare_operations(problem, epsilon_of(problem, 1e-5))
    assert ours.workspace.job.lists[0, :3, job.COUNT].sum() < 2 * 67
    assert len(list(ours.entries(mine))) > 1
    assert ours.count(mine).equal(theirs.count(reference))
    ours.release()
    close(ours.cost_gradients(mine), theirs.cost_gradients(reference))


def test_resting_items_keep_their_fields():
    problem = problem_of("chi2", shape=(2, 9, 11, 2))
    backend, epsilon, g = TritonBackend(problem), epsilon_of(problem, 0.01), 0.1 * random(2, 11)
    first = backend.transform(g, epsilon)
    saved, active = [field.clone() for field in first], torch.tensor([False, True], device=DEVICE)
    moved = g + 0.1 * random(2, 11) * active[:, None]
    close(backend.transform(moved, epsilon, first, active), Backend(problem).transform(moved, epsilon))
    assert all(map(torch.equal, first, saved))


@pytest.mark.parametrize(("divergence", "cost", "d"), [("chi2", "half_sqeuclidean", 2), ("js", "matrix", 0)])
def test_interpreted_operations(divergence, cost, d):
    problem = problem_of(divergence, cost, (2, 35, 9, d))
    compare_operations(problem, epsilon_of(problem, 0.05, 0.004))


@pytest.mark.parametrize(("cost", "room"), [("half_sqeuclidean", 512), ("euclidean", 512), ("half_sqeuclidean", 48)])
def test_lists_from_two_boxes_miss_nothing(cost, room, monkeypatch):
    """With little room, some tiles have a whole side as their list."""
    monkeypatch.setattr(workspace, "LEAST_ROOM", room)
    monkeypatch.setattr(workspace, "MEMBERS", 0)
    problem = problem_of("chi2", cost, (1, 300, 290, 2))
    x, y = (side[:, TritonBackend.order(side, torch.ones_like(side[..., 0]))[0]] for side in problem.cost.tensors)
    problem = replace(problem, cost=problem.cost.with_tensors(x, y))
    compare_operations(problem, epsilon_of(problem, 1e-5))


@pytest.mark.parametrize("n", [200, 5000])
def test_the_order_is_the_cpus(n):
    points, weights = random(2, n, 3), random(2, n).round()
    points[0, : n // 2] = points[0, n // 2 :] if n > 4096 else points[0, : n // 2]
    ours, theirs = (
        points.take_along_dim(kind.order(points, weights)[..., None], 1) for kind in (TritonBackend, Backend)
    )
    for one, other, count in zip(ours, theirs, weights.sum(1).long(), strict=True):
        whole = count // 32 * 32
        assert one[:count].sort(0).values.equal(other[:count].sort(0).values)
        assert len(one[:count].unique_consecutive(dim=0)) == len(one[:count].unique(dim=0))
    tiles = [side[1, :whole].view(-1, 32, 3).sum(1) for side in (ours, theirs)]
    torch.testing.assert_close(*tiles)


@pytest.mark.parametrize("d", [2, 11])
def test_interpreted_far_points_are_drawn_in_as_on_the_cpu(d):
    problem = problem_of("kl", shape=(2, 150, 5, d))
    problem.cost.x[0, :3] *= 1000
    close(TritonBackend(problem).drawn_in(0), Backend(problem).drawn_in(0))


def test_interpreted_a_row_without_a_pair_beside_a_column_without_weight():
    cost, a, b = random(5, 6), random(5), random(6)
    cost[2], a[2], b[0] = math.inf, 0, 0
    close(*([fdiv_ot.solve_cost(cost, a, b, epsilon=0.3, backend=name).cost] for name in ("triton", "torch")), 1e-3)


def both_losses(x, y, **options):
    """On the kernels, with their counts, and on the CPU."""
    x, y = (side.to(DEVICE).requires_grad_() for side in (x, y))
    with counting() as counts:
        value = fdiv_ot.fdiv_sinkhorn_loss(x, y, backend="triton", **options)
        gradient, _ = torch.autograd.grad(value, (x, y))
    x = x.detach().cpu().requires_grad_()
    expected = fdiv_ot.fdiv_sinkhorn_loss(x, y.detach().cpu(), backend="torch", **options)
    assert value.item() == pytest.approx(expected.item(), rel=0.01)
    assert (gradient.cpu() - torch.autograd.grad(expected, x)[0]).norm() < 0.03 * gradient.norm()
    return counts


@pytest.mark.parametrize(("divergence", "d", "epsilon"), [("chi2", 2, None), ("kl", 9, 0.05), ("reverse_kl", 2, 0.1)])
def test_interpreted_solves(divergence, d, epsilon):
    both_losses(random(33, d).float(), 0.5 + random(7, d).float(), divergence=divergence, epsilon=epsilon)


@pytest.mark.parametrize(("divergence", "kind"), [("chi2", "surfaces"), ("kl", "surfaces"), ("chi2", "students")])
def test_a_default_loss_stays_on_the_device_and_in_float32(divergence, kind):
    x, y, _ = Kinds().draw(kind, 100, 0)
    counts = both_losses(x, y, divergence=divergence)
    assert counts["waits"] <= 3
    assert counts["downloaded"] == 0
    assert counts["exact pairs"] < 0.1 * (counts["exact pairs"] + counts["rough pairs"])


@pytest.mark.parametrize(("divergence", "d"), [("chi2", 3), ("kl", 3), ("chi2", 128)])
def test_the_largest_direct_loss_takes_300_operations(divergence, d, monkeypatch):
    """The descent is one launch however long it takes, so here it arrives at once."""

    def launch(kernel, programs, device, first, *rest):
        if isinstance(first, job.Job):
            first.state[:, job.COURSE : job.COURSE + job.COURSE_SIZE] = 1
        elif len(rest) > 5:  # an order
            rest[4].zero_()
            rest[1].zero_()

    monkeypatch.setattr(compiler, "launch", launch)
    x, y = (random(16, 4096, d).float().requires_grad_() for _ in "xy")
    fdiv_ot.fdiv_sinkhorn_loss(x[:1, :9], y[:1, :9], divergence=divergence, backend="torch")  # fills caches
    with counting() as counts:
        fdiv_ot.fdiv_sinkhorn_loss(x, y, divergence=divergence, backend="triton").backward()
    assert counts["operations"] + counts["launches"] <= 300
    assert counts["waits"] <= 3


def test_far_pairs_are_not_visited():
    """Visiting all, ten times the points would take 100 times the pairs."""

    def visited(n):
        """In a transform and a product, at the solution."""
        optimum = fdiv_ot.solve(*(side.to(DEVICE) for side in Kinds().draw("surfaces", n, 0)[:2]))._transport.optimum
        backend, problem = TritonBackend(optimum.problem), optimum.problem
        with counting() as counts:
            iterate = backend.transform(optimum.iterate.g, optimum.iterate.epsilon)
            backend.round_trip(iterate, problem.b, problem.a, problem.a, problem.a[:, 0] > 0)
        return counts["exact pairs"]

    with emulating(chunk=512) if EMULATED else nullcontext():
        assert visited(10_000) < 30 * visited(1000)


@pytest.mark.parametrize("divergence", ["chi2", "hellinger"])
def test_larger_clouds_take_levels_and_few_waits(divergence, monkeypatch):
    monkeypatch.setattr(TritonBackend, "direct_points", 0)
    monkeypatch.setattr(triton_backend.clouds, "DIRECT_POINTS", 0)
    monkeypatch.setattr(triton_backend, "STEPS_TIMES_NODES", 0)
    monkeypatch.setattr(triton_backend, "FEWEST_STEPS", 4)
    x, y, _ = Kinds().draw("copies", 260, 0)
    counts = both_losses(x, y, divergence=divergence, epsilon=1e-4 if divergence == "chi2" else 1e-2)
    assert counts["downloaded"] == 0
    assert counts["waits"] < 40


def test_a_direct_solve_that_falls_short_is_made_again(monkeypatch):
    monkeypatch.setattr(driver, "DIRECT_STEPS", 2)
    assert both_losses(random(20, 2), random(30, 2))["waits"] > 3


@pytest.mark.skipif(not EMULATED, reason="elsewhere the number of programs is not ours to choose")
def test_a_crew_shares_an_item():
    """Threads take turns at every claim. Some programs start only when their item is long done."""
    x, y, _ = Kinds().draw("gaussians", 70, 0)
    with emulating(at_once=5):
        both_losses(torch.stack([x, 2 * x]), y, epsilon=1e-3)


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
        optimum = driver.optimise(Request(epsilon_of(problem, epsilon), "auto", 200, False), TritonBackend(problem))
    again = measure(problem, Backend(problem).transform(optimum.iterate.g, optimum.iterate.epsilon, optimum.iterate))
    assert optimum.converged.all()
    assert counts["rough pairs"] > 0
    assert float(optimum.found.error) == pytest.approx(float(again.error), abs=1e-3 * tol)


def test_a_deterministic_solve_has_one_program_to_an_item():
    torch.use_deterministic_algorithms(True)
    try:
        with emulating(at_once=4) if EMULATED else nullcontext():
            assert workspace.Workspace(problem_of("chi2")).crew == 1
            both_losses(random(12, 2), random(9, 2), epsilon=0.01)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("divergence", "options"), [("chi2", {}), ("reverse_kl", {}), ("kl", {"gradient": "implicit", "unbalanced": 1.0})]
)
def test_solves_with_masks_and_zero_weights(divergence, options):
    x, y, b = random(2, 10, 2), random(2, 8, 2), weights(2, 8)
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


@pytest.mark.parametrize("broken", ["run", "_draw_in", "collect", "pull"])
def test_auto_falls_back_with_one_warning(broken, monkeypatch):
    def kernel(function, *variant):
        if function.__name__ == broken:
            raise compiler.KernelError("It failed to build. Use backend='torch'.")
        return real(function, *variant)

    real = compiler.kernel
    monkeypatch.setattr(compiler, "kernel", kernel)
    monkeypatch.setattr(FallingBack, "failed", False)
    problem = problem_of("js", shape=(1, 4, 5, 1), tol=1e-3)

    def solve(backend):
        optimum = driver.optimise(Request(epsilon_of(problem, 0.05), "auto", 100, False), backend)
        return optimum.cost, *optimum.cost_gradients(2), optimum.entries.t

    with pytest.warns(RuntimeWarning, match="Falling back to the torch backend") as caught:
        results = solve(FallingBack(problem)), solve(FallingBack(problem))
    assert len(caught) == 1
    for result in results:
        close(result, solve(Backend(problem)), 1e-3)
    with pytest.raises(RuntimeError, match="failed to build.*Use backend='torch'"):
        solve(choose_backend("triton", problem))


@pytest.mark.parametrize(
    ("divergence", "cost"), [("chi2", "half_sqeuclidean"), ("kl", "matrix"), ("reverse_chi2", "euclidean")]
)
@pytest.mark.parametrize("factor", [1, 1.0001, math.nan])
def test_kernels_that_disagree_with_torch_are_not_used(divergence, cost, factor, monkeypatch):
    real, problem = TritonBackend.round_trip, problem_of(divergence, cost, (1, 4, 5, 1))
    monkeypatch.setattr(TritonBackend, "round_trip", lambda *arguments: [factor * each for each in real(*arguments)])
    monkeypatch.setattr(FallingBack, "failed", False)
    fallback.put_to_trial.cache_clear()
    with nullcontext() if factor == 1 else pytest.warns(RuntimeWarning, match="disagree with torch"):
        FallingBack(problem).transform(problem.b, epsilon_of(problem, 0.05))
    assert FallingBack.failed == (factor != 1)


@pytest.mark.skipif(EMULATED, reason="nothing is built")
def test_interpreted_failure_to_build_is_named():
    def unbuildable(points):
        undefined()  # noqa: F821

    with pytest.raises(compiler.KernelError, match="'unbuildable' failed to build.*Use backend='torch'"):
        compiler.launch(compiler.kernel(unbuildable), 1, torch.device(DEVICE), random(1))


def test_a_wrong_order_is_not_used(monkeypatch):
    points, weights = random(1, 40, 2), random(1, 40)
    monkeypatch.setattr(FallingBack, "failed", False)
    FallingBack.order(points, weights)
    fallback.put_order_to_trial.cache_clear()
    monkeypatch.setattr(TritonBackend, "order", lambda points, weights: weights.argsort(stable=True))
    with pytest.warns(RuntimeWarning, match="disagree with torch on an order"):
        assert FallingBack.order(points, weights).equal(Backend.order(points, weights))


def test_auto_takes_triton_on_cuda_only(monkeypatch):
    problem = problem_of("kl")
    assert isinstance(choose_backend("auto", problem), FallingBack) == (DEVICE == "cuda")

    class OnCuda(torch.Tensor):
        device = torch.device("cuda", 0)

    problem = replace(problem, a=problem.a.as_subclass(OnCuda))
    assert type(choose_backend("auto", problem)) is FallingBack
    with pytest.warns(RuntimeWarning, match="slow backend.*eight named divergences"):
        assert type(choose_backend("auto", replace(problem, divergence=fdiv_ot.Tsallis(1.5)))) is Backend
    monkeypatch.setattr(backends, "_triton_obstacle", lambda device: "is missing")
    with pytest.warns(RuntimeWarning, match="slow backend.*is missing.*backend='torch'") as caught:
        assert [type(choose_backend("auto", problem)) for _ in range(2)] == [Backend] * 2
    assert len(caught) == 1
