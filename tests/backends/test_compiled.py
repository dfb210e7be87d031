"""The PTX that Triton compiles for sm_80 runs in `ptxsim` without a race, and gives the CPU's answers.

A seed chooses how blocks and warps interleave, and None takes the order of modelled time. The tests that need further
builds are marked `ptx`, and left to `make test-ptx`.
"""

import warnings

import pytest
import torch

import fdiv_ot
from benchmarks.kinds import Kinds
from tests.support import DIVERGENCES

triton = pytest.importorskip("triton")

from fdiv_ot import selftest  # noqa: E402
from fdiv_ot.backends.triton import compiler, descent, fallback, workspace  # noqa: E402
from tests.tools.counting import counting  # noqa: E402
from tests.tools.simulator import A100_HERTZ, simulating  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.skipif(compiler.INTERPRETED, reason="TRITON_INTERPRET is set")]

TIGHT = 1e-7


def surfaces(items, n, m, d=3, same=False):
    x, y = (
        torch.stack([Kinds().surface(which, count) for _ in range(items)]).double()
        for which, count in ((0, n), (0 if same else 1, m))
    )
    waves = torch.randn(3, d, dtype=torch.float64)
    return (x, y) if d == 3 else ((x @ waves).sin(), (y @ waves).sin())


def loss_of(x, y, **options):
    leaves = x.clone().requires_grad_(), y.clone().requires_grad_()
    values = fdiv_ot.fdiv_sinkhorn_loss(*leaves, reduction="none", **options)
    return values.detach(), torch.cat(torch.autograd.grad(values.sum(), leaves), 1)


def of_matrix(x, y, **options):
    matrix = (torch.cdist(x, y).square() / 2).requires_grad_()
    values = fdiv_ot.solve_cost(matrix, **options).cost
    return values.detach(), torch.autograd.grad(values.sum(), matrix)[0]


def of_warm_starts(x, y, **options):
    loss = fdiv_ot.FDivSinkhornLoss(warm_start=True, debias=True, reduction="none", **options)
    loss(x, y)
    values = loss(moved := (x + 0.01).requires_grad_(), y)
    return values.detach(), torch.autograd.grad(values.sum(), moved)[0]


def check(run, x, y, seed=0, rtol=1e-4, simulator=None, backend="triton", **options):
    """Compare the compiled kernels with torch on the CPU, and return the simulator's report."""
    expected = run(x, y, **options, backend="torch")
    with simulating(seed, **simulator or {}) as report:
        found = run(x, y, **options, backend=backend)
    assert not report.findings, report
    assert report.kernels["descend"].launches
    for one, other, share in zip(found, expected, (rtol, 3 * rtol), strict=True):
        assert (one - other).norm() <= share * other.norm()
    return report


def ran(report, file):
    """Return whether the descent has executed a line of this source file."""
    return any(count and file in source for (source, _), count in report.kernels["descend"].lines.items())


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("divergence", ["chi2", "kl"])
def test_default_losses_under_several_schedules(divergence, seed):
    report = check(loss_of, *surfaces(2, 200, 150), seed, rtol=0.01, divergence=divergence)
    assert report.kernels["begin_stage"].launches == 3


@pytest.mark.parametrize("seed", [None, 0])
def test_a_tight_solve_with_secant_steps(seed):
    report = check(loss_of, *surfaces(1, 140, 140, same=True), seed, epsilon=1e-6, tol=TIGHT)
    assert ran(report, "links.py")


def test_programs_that_start_when_their_item_is_long_done():
    check(loss_of, *surfaces(3, 100, 77), simulator={"resident_warps": 2}, epsilon=1e-3, tol=TIGHT)


def test_the_self_test_shares_items_and_takes_secant_steps():
    fallback.check_kernels.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Otherwise a fallback to torch would pass.
        report = check(loss_of, *surfaces(1, 9, 7), backend="auto", epsilon=1.0, tol=TIGHT)
    assert ran(report, "links.py") and report.kernels["descend"].spinning.total()
    assert {"schur_matvec", "apply", "vjp", "cost_gradient", "list_entries", "_winsorise"} <= report.kernels.keys()


@pytest.mark.parametrize(("same", "instructions", "milliseconds"), [(False, 45e6, 3.0), (True, 75e6, 5.5)])
def test_the_work_of_one_item_of_16_on_an_a100(same, instructions, milliseconds):
    """The counts are exact and the clock is a model, so neither depends on this machine."""
    x, y = surfaces(1, 1024, 1024, same=same)
    with simulating(None, multiprocessors=6) as report:
        loss_of(x.float(), y.float(), backend="triton")
    kernels = report.kernels.values()
    assert not report.findings, report
    assert sum(each.working.total() for each in kernels) <= instructions
    assert sum(each.cycles for each in kernels) / A100_HERTZ <= milliseconds / 1e3


@pytest.mark.xfail(strict=True, reason="the check of convergence and the gradient, in float64, alone take more than 2%")
def test_under_2_percent_of_the_arithmetic_is_float64():
    with simulating(None, multiprocessors=6) as report:
        loss_of(*surfaces(1, 1024, 1024), backend="triton")
    single, double = (sum(each.working[kind] for each in report.kernels.values()) for kind in ("fp32", "fp64"))
    assert double < 0.02 * (single + double)


def test_a_descent_pauses_by_the_pairs_that_it_visits(monkeypatch):
    monkeypatch.setattr(workspace, "VISITS_PER_WARP", 2000)
    with counting() as counts:
        report = check(loss_of, *surfaces(2, 100, 77), epsilon=1e-3, tol=TIGHT)
    assert report.kernels["descend"].launches > 10 and counts["float32 pairs"]


@pytest.mark.ptx
def test_a_lost_part_ends_in_a_fallback_instead_of_a_hang(monkeypatch):
    """One more part is left unfinished than is ever handed out, so every program comes to wait for ever."""
    real = workspace.Grid.new_counters

    def new_counters(*arguments):
        counters = real(*arguments)
        counters[..., descent.UNFINISHED] = 1
        return counters

    monkeypatch.setattr(descent, "MAX_POLLS", 100)
    monkeypatch.setattr(compiler, "kernel", compiler.kernel.__wrapped__)
    monkeypatch.setattr(workspace.Grid, "new_counters", new_counters)
    monkeypatch.setattr(fallback.FallingBack, "failed", False)
    fallback.check_kernels.cache_clear()
    with pytest.warns(RuntimeWarning, match="Falling back.*stopped without a result"):
        check(loss_of, *surfaces(1, 40, 30), backend="auto", simulator={"budget": 10**7}, epsilon=0.01, tol=TIGHT)


@pytest.mark.ptx
@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_every_divergence(divergence):
    check(loss_of, *surfaces(2, 150, 70), divergence=divergence, epsilon=0.01, tol=TIGHT)


@pytest.mark.ptx
@pytest.mark.parametrize(
    ("cost", "d"),
    [("sqeuclidean", 3), ("cosine", 3), ("euclidean", 3), ("cityblock", 3)]
    + [("half_sqeuclidean", 40), ("euclidean", 40), ("cityblock", 9)],
)
def test_every_cost(cost, d):
    check(loss_of, *surfaces(2, 150 if d == 3 else 70, 45, d), cost=cost, epsilon=0.05, tol=TIGHT)


@pytest.mark.ptx
@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize(
    ("run", "options"),
    [
        (of_matrix, {}),
        (of_warm_starts, {}),
        (loss_of, {"unbalanced": (0.5, 2.0)}),
        (loss_of, {"mass": 0.6}),
        (loss_of, {"gradient": "implicit"}),
    ],
    ids=["matrix", "warm", "soft", "mass", "implicit"],
)
def test_other_problems(divergence, run, options):
    check(run, *surfaces(2, 70, 45), divergence=divergence, epsilon=0.02, tol=TIGHT, **options)


@pytest.mark.ptx
def test_a_large_cloud_with_supertiles():
    x, y = surfaces(1, 4200, 4200)
    expected = loss_of(x, y, backend="numba")
    with simulating(0, multiprocessors=4) as report:
        found = loss_of(x, y, backend="triton")
    assert not report.findings, report
    assert all((one - other).norm() <= 0.02 * other.norm() for one, other in zip(found, expected, strict=True))


@pytest.mark.ptx
@pytest.mark.parametrize("case", selftest.CHECKS, ids=lambda case: case.title)
def test_the_users_self_test_passes_on_the_compiled_kernels(case):
    with simulating(0) as report:
        text, has_failed = selftest._check(case._replace(items=1, points=90), torch.device("cpu"), "triton")
    assert not (has_failed or report.findings), (text, report)
