"""The Triton kernels build for real GPUs and run in Triton's interpreter, and the backend refuses what it cannot do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import fdiv_ot
from fdiv_ot.backends import choice
from fdiv_ot.core import control
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.geometry.metrics import Quadratic

triton = pytest.importorskip("triton")

from fdiv_ot.backends.triton import boxes, compiler, decisions, descent, operations, outliers, pairs  # noqa: E402
from fdiv_ot.backends.triton.variant import Variant  # noqa: E402
from tests.backends.triton_build import builds, has_float32, usage  # noqa: E402

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
not_interpreted = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="TRITON_INTERPRET is set")


def run_python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_in_tritons_interpreter():
    """This needs a process of its own, since Triton reads TRITON_INTERPRET when it is imported."""
    run_python("-m", "pytest", "-q", "tests/backends/kernels", "-k", "interpreted", TRITON_INTERPRET="1")


@not_interpreted
@pytest.mark.parametrize(
    ("divergence", "cost", "d", "architecture"), [("chi2", "half_sqeuclidean", 3, 80), ("kl", "euclidean", 40, 90)]
)
def test_kernels_build_without_spilling_once_for_every_size(divergence, cost, d, architecture):
    built = builds(divergence, cost, architecture, (2, 37, 41, d))
    assert {binary.name: usage(binary).spilled for binary in built.values() if usage(binary).spilled} == {}
    assert [binary.name for binary in built.values() if "tt.dot" in binary.asm["ttir"]] == ["descend"] * (d > 6)
    assert [binary.name for binary in built.values() if has_float32(binary)] == ["descend"]
    assert builds(divergence, cost, architecture, (1, 64, 48, d + (d > 6))).keys() == built.keys()


@not_interpreted
def test_kernels_build_for_rocm():
    built = builds("hellinger", "matrix", "gfx942").values()
    assert [bool(binary.asm["hsaco"]) for binary in built] == [True] * 6
    assert not any(map(has_float32, built))


def cache_keys(*functions):
    """Return the key of each function in Triton's disk cache, by its name. Nothing is compiled."""
    variant = Variant(BUILT_IN["chi2"], Quadratic, box_axes=3, has_float32=True)
    return {function.__name__: compiler.kernel.__wrapped__(function, variant).cache_key for function in functions}


@not_interpreted
@pytest.mark.parametrize(
    ("module", "constant", "readers"),
    [
        (boxes, "BOX_TEST_SLACK", {"descend"}),
        (decisions, "MAX_SECANT_CG_ITERATIONS", {"descend"}),
        (control, "EPSILON_FACTOR", {"descend"}),
        (pairs, "DOT_AXES", {"descend", "vjp"}),
        (outliers, "CLOUD_LANES", {"_winsorise"}),
    ],
)
def test_a_tuned_constant_is_in_the_cache_key_of_the_kernels_that_read_it(module, constant, readers, monkeypatch):
    functions = descent.descend, operations.vjp, outliers._winsorise
    before = cache_keys(*functions)
    monkeypatch.setattr(module, constant, 2 * getattr(module, constant))
    assert {name for name, key in cache_keys(*functions).items() if key != before[name]} == readers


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
