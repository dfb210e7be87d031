"""The Triton backend: its choice, its builds, and `triton_cases` in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import fdiv_ot
from fdiv_ot import backends

triton = pytest.importorskip("triton")

from tests.backends.triton_build import builds, has_float32, usage  # noqa: E402

ROOT = Path(__file__).parents[2]
not_interpreted = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="TRITON_INTERPRET is set")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def run_python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    "interpret", [pytest.param("1", id="interpreter"), pytest.param("0", id="gpu", marks=needs_gpu)]
)
def test_against_the_torch_backend(interpret):
    """Triton reads the variable when it is imported."""
    run_python("-m", "pytest", "-q", "tests/backends/triton_cases.py", TRITON_INTERPRET=interpret)


@not_interpreted
@pytest.mark.parametrize(
    ("divergence", "cost", "architecture"),
    [
        ("jeffreys", "euclidean", 80),
        ("js", "cityblock", 90),
        ("chi2", "half_sqeuclidean", 90),
        ("kl", "matrix", 80),
        ("reverse_kl", "matrix", 90),
        ("reverse_chi2", "half_sqeuclidean", 80),
        ("hellinger", "cityblock", 80),
        ("triangular", "euclidean", 90),
    ],
)
def test_kernels_build_without_spilling(divergence, cost, architecture):
    built = builds(divergence, cost, architecture)
    assert len(built) == (15 if divergence in ("jeffreys", "chi2", "kl") else 10)
    for binary, single in built.values():
        assert usage(binary).spilled == 0, binary.name
        assert has_float32(binary) == single, binary.name


@not_interpreted
def test_one_build_serves_every_size_but_only_one_divergence():
    hellinger = builds("hellinger", "cityblock", 80).keys()
    assert builds("hellinger", "cityblock", 80, shape=(1, 64, 1, 16)).keys() == hellinger
    # Only the listing of entries uses none of a divergence's formulas.
    others = builds("reverse_kl", "cityblock", 80)
    assert {others[key][0].name for key in others.keys() & hellinger} <= {"collect"}


@not_interpreted
def test_kernels_build_for_rocm():
    assert [bool(binary.asm["hsaco"]) for binary, _ in builds("chi2", "half_sqeuclidean", "gfx942").values()] == [
        True
    ] * 15


def test_an_old_triton_is_refused(monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.4.0")
    monkeypatch.setattr(backends, "_triton_obstacle", backends._triton_obstacle.__wrapped__)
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
    monkeypatch.setattr(backends, "_triton_obstacle", backends._triton_obstacle.__wrapped__)
    with pytest.raises(ValueError, match="needs the package triton"):
        fdiv_ot.solve(torch.rand(3, 2), torch.rand(4, 2), backend="triton")
