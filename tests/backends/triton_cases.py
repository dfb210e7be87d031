"""The kernels against the torch backend. `test_triton` runs this file, in the interpreter and on a GPU."""

import math
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import fdiv_ot
from fdiv_ot import backends
from fdiv_ot.backends import Backend, choose_backend
from fdiv_ot.backends.triton import backend as triton_backend
from fdiv_ot.backends.triton import compiler
from fdiv_ot.backends.triton.backend import TritonBackend
from fdiv_ot.backends.triton.fallback import FallingBack, put_to_trial
from fdiv_ot.backends.triton.precision import PATIENCE
from fdiv_ot.costs import NAMED_COSTS, Matrix
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.problem import Field, Iterate, Problem
from fdiv_ot.solver.aims import Request
from fdiv_ot.solver.driver import optimise
from fdiv_ot.solver.measures import measure

DEVICE = "cpu" if compiler.INTERPRETED else "cuda"
EXACT = math.inf, math.inf


@pytest.fixture(autouse=True, scope="module")
def quick_interpreter():
    """The interpreter patches triton.language anew at every call of a helper. Once a launch is enough."""
    with pytest.MonkeyPatch.context() as patch:
        if compiler.INTERPRETED:
            from triton.runtime.interpreter import InterpretedFunction

            slow = InterpretedFunction.__call__

            def call(self, *arguments, **options):
                if self.fn.__module__.startswith("fdiv_ot"):
                    return self.rewrite()(*arguments, **options)
                return slow(self, *arguments, **options)

            patch.setattr(InterpretedFunction, "__call__", call)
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
    trip = random(items, m) - 0.5, random(items, n), random(items, n), ours.everyone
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


def test_empty_tiles_are_skipped_and_entries_come_in_pieces(monkeypatch):
    problem = problem_of("chi2", shape=(1, 70, 67, 1))
    problem = replace(problem, cost=problem.cost.with_tensors(*(x.sort(1).values for x in problem.cost.tensors)))
    monkeypatch.setattr(triton_backend, "BLOCK_PAIRS", 50)
    ours, mine, theirs, reference = compare_operations(problem, epsilon_of(problem, 1e-5))
    assert not ours._latest.double.live.all()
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


def start(backend, g, epsilon):
    """The first iterate of a descent, and which items have it in float32."""
    iterate = backend.first_transform(g, epsilon)
    precision = backend._latest.precision
    return iterate, [False] * len(g) if precision is None else precision.single.tolist()


@pytest.mark.parametrize("divergence", ["kl", "chi2", "jeffreys"])
def test_float32_serves_far_from_the_solution_and_float64_near_it(divergence):
    problem = problem_of(divergence, tol=1e-3)
    problem = replace(problem, cost=problem.cost.with_tensors(*(x + 1000 for x in problem.cost.tensors)))
    ours, theirs, epsilon = TritonBackend(problem), Backend(problem), epsilon_of(problem, 0.01)
    g = optimise(Request(epsilon, "auto", 100, False), theirs).iterate.g.clone()
    g[0] = 0
    (mine, single), reference = start(ours, g, epsilon), theirs.transform(g, epsilon)
    assert single == [True, False]
    close(mine, reference, 1e-4)
    assert torch.equal(mine.column_mass[0], mine.column_mass[0].float().double())
    # W b and Wᵀ a are the sums that the transform made, each item's in its own precision.
    there, _ = ours.round_trip(mine, problem.b, problem.a, problem.a, ours.everyone)
    _, back = ours.round_trip(mine, 0 * g, problem.a, torch.ones_like(problem.a), ours.everyone)
    close([there[0], back[0]], [mine.row_slope[0], mine.column_slope[0]], 1e-6)
    close([there[1], back[1]], [mine.row_slope[1], mine.column_slope[1]], 1e-13)


@pytest.mark.parametrize(
    ("divergence", "scale", "epsilon"),
    [("js", 1, 0.01), ("kl", 1, 1e-9), ("kl", 1e-50, 1e-52), ("chi2", 1e50, 1e48)],
    ids=["pole", "small epsilon", "underflow", "overflow"],
)
def test_float64_where_it_must(divergence, scale, epsilon):
    problem = problem_of(divergence, "matrix", (1, 9, 11, 0))
    problem = replace(problem, cost=Matrix(problem.cost.values * scale))
    g, epsilon = scale * random(1, 11), epsilon_of(problem, epsilon)
    iterate, single = start(TritonBackend(problem), g, epsilon)
    assert single == [False]
    close(iterate, Backend(problem).transform(g, epsilon))


def test_an_item_that_is_slow_in_float32_leaves_it_for_good():
    problem = problem_of("kl", shape=(1, 5, 6, 1), tol=1e-3)
    backend, g, epsilon = TritonBackend(problem), random(1, 6), epsilon_of(problem, 0.05)
    iterate, history = start(backend, g, epsilon)
    for step in range(PATIENCE + 1):
        iterate = backend.transform(g, epsilon / (1 + step // PATIENCE), iterate)
        history += backend._latest.precision.single.tolist()
    assert history == [True] * PATIENCE + [False] * 2


@pytest.mark.parametrize(("divergence", "epsilon", "tol"), [("kl", 0.02, 1e-9), ("chi2", 1e-6, 1e-3)])
def test_the_reported_error_is_the_true_one(divergence, epsilon, tol):
    problem = problem_of(divergence, shape=(1, 9, 8, 2), tol=tol)
    optimum = optimise(Request(epsilon_of(problem, epsilon), "auto", 200, False), TritonBackend(problem))
    again = measure(problem, Backend(problem).transform(optimum.iterate.g, optimum.iterate.epsilon, optimum.iterate))
    assert optimum.converged.all()
    assert float(optimum.found.error) == pytest.approx(float(again.error), abs=1e-5 * tol)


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


@pytest.mark.parametrize("broken", ["survey", "slope_product", "collect", "pull"])
def test_auto_falls_back_with_one_warning(broken, monkeypatch):
    def unbuildable(pairs):
        undefined()  # noqa: F821

    real = compiler.kernel
    monkeypatch.setattr(
        compiler,
        "kernel",
        lambda function, *rest: real(unbuildable if function.__name__ == broken else function, *rest),
    )
    monkeypatch.setattr(FallingBack, "failed", False)
    problem = problem_of("js", shape=(1, 4, 5, 1), tol=1e-3)

    def solve(backend):
        optimum = optimise(Request(epsilon_of(problem, 0.05), "auto", 100, False), backend)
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
    put_to_trial.cache_clear()
    with nullcontext() if factor == 1 else pytest.warns(RuntimeWarning, match="disagree with torch"):
        FallingBack(problem).transform(problem.b, epsilon_of(problem, 0.05))
    assert FallingBack.failed == (factor != 1)


def test_auto_takes_triton_on_cuda_only(monkeypatch):
    problem = problem_of("kl")
    assert isinstance(choose_backend("auto", problem), FallingBack) == (DEVICE == "cuda")

    class OnCuda(torch.Tensor):
        device = torch.device("cuda", 0)

    monkeypatch.setattr(TritonBackend, "__init__", Backend.__init__)
    problem = replace(problem, a=problem.a.as_subclass(OnCuda))
    assert type(choose_backend("auto", problem)) is FallingBack
    with pytest.warns(RuntimeWarning, match="slow backend.*eight named divergences"):
        assert type(choose_backend("auto", replace(problem, divergence=fdiv_ot.Tsallis(1.5)))) is Backend
    monkeypatch.setattr(backends, "_triton_obstacle", lambda device: "is missing")
    with pytest.warns(RuntimeWarning, match="slow backend.*is missing.*backend='torch'") as caught:
        assert [type(choose_backend("auto", problem)) for _ in range(2)] == [Backend] * 2
    assert len(caught) == 1


class Operations(TorchDispatchMode):
    """Counts torch's operations, and those of them for which the host would wait on a GPU."""

    WAITING = ("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select", "_unique2")

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in arguments[1])
        self.counts.update(operations=1, waits=int(name in self.WAITING or masked))
        return function(*arguments, **(options or {}))


class Downloads(TorchFunctionMode):
    """Copies to the host, which never reach the dispatcher from a CPU tensor."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.counts.update(waits=int(getattr(function, "__name__", "") in ("tolist", "numpy", "cpu")))
        return function(*arguments, **(options or {}))


@pytest.fixture
def counted(monkeypatch):
    counts, launch = Counter(), compiler.launch

    def counting_launch(*arguments):
        counts.update(launches=1)
        with _disable_current_modes(), torch._C.DisableTorchFunction():  # the interpreter's own copies
            launch(*arguments)

    def count(function, *arguments):
        counts.clear()
        with Operations(counts), Downloads(counts):
            function(*arguments)
        return counts.copy()

    monkeypatch.setattr(compiler, "launch", counting_launch)
    return count


@pytest.mark.parametrize("divergence", ["chi2", "reverse_kl"])
def test_launches_and_waits_do_not_grow_with_the_batch(divergence, counted):
    x, y = random(2, 6, 2), random(2, 5, 2)

    def step(backend, copies):
        points = x.repeat(copies, 1, 1).requires_grad_()
        loss = fdiv_ot.FDivSinkhornLoss(divergence, 0.05, tol=1e-2, backend=backend)
        loss(points, y.repeat(copies, 1, 1)).backward()

    step("torch", 1)  # fills the divergence's caches
    small, large = counted(step, "triton", 1), counted(step, "triton", 3)
    assert min(small["launches"], small["waits"]) > 5
    assert large == small


def test_only_entries_wait_for_the_device(counted):
    problem = problem_of("kl", shape=(1, 5, 6, 2), tol=1e-3)
    backend, epsilon = TritonBackend(problem), epsilon_of(problem, 0.05)
    iterate, _ = start(backend, problem.b, epsilon)

    def launches_and_waits(*call):
        counts = counted(*call)
        return counts["launches"], counts["waits"]

    trip = problem.b, problem.a, problem.a, backend.everyone
    assert launches_and_waits(backend.round_trip, iterate, *trip) == (4, 0)
    assert launches_and_waits(backend.transform, problem.b, epsilon, iterate) == (6, 0)
    assert launches_and_waits(backend.apply, iterate, random(1, 6, 3), False) == (1, 0)
    assert launches_and_waits(backend.cost_gradients, iterate) == (2, 0)
    assert launches_and_waits(backend.all_entries, iterate) == (2, 1)
