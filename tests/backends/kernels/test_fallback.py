"""`backend="auto"` takes the kernels on CUDA only, and falls back to torch if they fail to build or disagree."""

import math
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import fdiv_ot
from fdiv_ot.backends import backend_for, choice
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.backends.triton import compiler, fallback
from fdiv_ot.backends.triton.backend import TritonBackend
from fdiv_ot.backends.triton.fallback import FallingBack
from fdiv_ot.solver import driver
from fdiv_ot.solver.criteria import Request
from tests.backends.compare import close, epsilon_of
from tests.backends.kernels.problems import DEVICE, EMULATED, problem_of, random


@pytest.mark.parametrize("broken", ["descend", "_winsorise", "list_entries", "cost_gradient"])
def test_auto_falls_back_with_one_warning(broken, monkeypatch):
    def kernel(function, *variant, **options):
        if function.__name__ == broken:
            raise compiler.KernelError("It failed to build. Use backend='torch'.")
        return real(function, *variant, **options)

    real = compiler.kernel
    monkeypatch.setattr(compiler, "kernel", kernel)
    monkeypatch.setattr(FallingBack, "failed", False)
    problem = problem_of("js", shape=(1, 4, 5, 1), tol=1e-3)

    def solve(backend):
        optimum = driver.solve(driver.Prepared(backend), Request(epsilon_of(problem, 0.05), "auto", 100))
        return optimum.cost, *optimum.cost_gradients(2), optimum.entries.t

    with pytest.warns(RuntimeWarning, match="Falling back to the torch backend") as caught:
        results = solve(FallingBack(problem)), solve(FallingBack(problem))
    assert len(caught) == 1
    for result in results:
        close(result, solve(TorchBackend(problem)), 1e-3)
    with pytest.raises(RuntimeError, match="failed to build.*Use backend='torch'"):
        solve(backend_for("triton", problem))


@pytest.mark.parametrize(
    ("divergence", "cost"), [("chi2", "half_sqeuclidean"), ("kl", "matrix"), ("reverse_chi2", "euclidean")]
)
@pytest.mark.parametrize("factor", [1, 1.0001, math.nan])
def test_kernels_that_disagree_with_torch_are_not_used(divergence, cost, factor, monkeypatch):
    real, problem = TritonBackend.schur_matvec, problem_of(divergence, cost, (1, 4, 5, 1))
    monkeypatch.setattr(TritonBackend, "schur_matvec", lambda *arguments: [factor * each for each in real(*arguments)])
    monkeypatch.setattr(FallingBack, "failed", False)
    fallback.check_kernels.cache_clear()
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
    fallback.check_ordering.cache_clear()
    monkeypatch.setattr(TritonBackend, "order", lambda points, weights: weights.argsort(stable=True))
    with pytest.warns(RuntimeWarning, match="disagree with torch on an order"):
        assert FallingBack.order(points, weights).equal(TorchBackend.order(points, weights))


def test_auto_takes_triton_on_cuda_only(monkeypatch):
    problem = problem_of("kl")
    assert isinstance(backend_for("auto", problem), FallingBack) == (DEVICE == "cuda")

    class OnCuda(torch.Tensor):
        device = torch.device("cuda", 0)

    problem = replace(problem, a=problem.a.as_subclass(OnCuda))
    assert type(backend_for("auto", problem)) is FallingBack
    with pytest.warns(RuntimeWarning, match="slow backend.*eight named divergences"):
        assert type(backend_for("auto", replace(problem, divergence=fdiv_ot.Tsallis(1.5)))) is TorchBackend
    monkeypatch.setattr(choice, "_triton_obstacle", lambda device: "is missing")
    with pytest.warns(RuntimeWarning, match="slow backend.*is missing.*backend='torch'") as caught:
        assert [type(backend_for("auto", problem)) for _ in range(2)] == [TorchBackend] * 2
    assert len(caught) == 1
