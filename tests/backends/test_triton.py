"""The Triton backend: its choice, its builds, and some of the tests in `kernels` in Triton's interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import fdiv_ot
from fdiv_ot.backends import choice

triton = pytest.importorskip("triton")

from tests.backends.triton_build import builds, has_float32, usage  # noqa: E402

ROOT = Path(__file__).parents[2]
not_interpreted = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="TRITON_INTERPRET is set")


def run_python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_in_tritons_interpreter():
    """Triton reads the variable when it is imported."""
    run_python("-m", "pytest", "-q", "tests/backends/kernels", "-k", "interpreted", TRITON_INTERPRET="1")


@not_interpreted
@pytest.mark.parametrize(
    ("divergence", "cost", "d", "architecture"), [("chi2", "half_sqeuclidean", 3, 80), ("kl", "euclidean", 40, 90)]
)
def test_kernels_build_without_spilling_once_for_every_size(divergence, cost, d, architecture):
    built = builds(divergence, cost, architecture, (2, 37, 41, d))
    assert {binary.name: usage(binary).spilled for binary in built.values() if usage(binary).spilled} == {}
    assert [binary.name for binary in built.values() if "tt.dot" in binary.asm["ttir"]] == ["run"] * (d > 6)
    assert [binary.name for binary in built.values() if has_float32(binary)] == ["run"]
    assert builds(divergence, cost, architecture, (1, 64, 48, d + 1)).keys() == built.keys()


@not_interpreted
def test_kernels_build_for_rocm():
    built = builds("hellinger", "matrix", "gfx942").values()
    assert [bool(binary.asm["hsaco"]) for binary in built] == [True] * 5
    assert not any(map(has_float32, built))


def test_an_old_triton_is_refused(monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.4.0")
    monkeypatch.setattr(choice, "_triton_obstacle", choice._triton_obstacle.__wrapped__)
    with pytest.raises(ValueError, match="3.5 or later.*this is 3.4.0"):
        fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), backend="triton")


def test_a_solve_on_the_cpu_does_not_import_triton():
    solve = "fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), backend='torch')"
    run_python("-c", f"import sys, torch, fdiv_ot; {solve}; assert 'triton' not in sys.modules")


@not_interpreted
def test_cpu_tensors_are_refused():
    with pytest.raises(ValueError, match="backend='triton' runs on CUDA devices, but the inputs are on cpu"):
        fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), backend="triton")


def test_other_divergences_are_refused():
    with pytest.raises(ValueError, match=r"eight named divergences only, not for Tsallis\(1.5\)"):
        fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), divergence=fdiv_ot.Tsallis(1.5), backend="triton")


def test_a_missing_triton_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "fdiv_ot.backends.triton.compiler")
    monkeypatch.setattr(choice, "_triton_obstacle", choice._triton_obstacle.__wrapped__)
    with pytest.raises(ValueError, match="needs the package triton"):
        fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), backend="triton")
