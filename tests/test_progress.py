"""Progress bars, the notice that kernels are compiling, and `precompile`."""

import os
import re

import pytest
import torch

from fdiv_ot import FDivSinkhornLoss, precompile, solve, solve_cost
from fdiv_ot.frontend import chunks
from tests.support import clouds, output_of, python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"method": "sinkhorn"}], ids=str)
def test_the_bar_ends_on_the_result(capsys, options):
    solution = solve(*clouds(300, 250), epsilon=0.01, progress=True, **options)
    step, level, epsilon, error = re.findall(
        r"step (\d+) .*?level (.*?), epsilon (.*?), error (.*?)]", capsys.readouterr().err
    )[-1]
    assert (int(step), level, float(epsilon)) == (solution.iterations, "300 x 250", 0.01)
    assert float(error) == pytest.approx(solution.marginal_error.item(), rel=0.06)


def test_a_large_batch_counts_its_items(capsys, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_POINTS", 100)
    FDivSinkhornLoss(progress=True)(*clouds(20, 20, batch=(6,)))
    assert "items 5 to 6 of 6" in capsys.readouterr().err


def test_it_is_silent_by_default(capsys):
    solve_cost(torch.rand(5, 5))
    assert capsys.readouterr() == ("", "")
    with pytest.raises(TypeError, match="progress"):
        solve_cost(torch.rand(5, 5), progress="yes")


def test_compiling_is_announced_once_on_a_terminal_only(tmp_path):
    code = """
import io, sys, torch
from fdiv_ot.backends import Backend
sys.stderr = io.StringIO()
sys.stderr.isatty = lambda: {}
Backend.order(torch.rand(1, 50, 2).double(), torch.ones(1, 50))
print(sys.stderr.getvalue().count("compiling"))
"""
    runs = [(True, "one"), (True, "one"), (False, "other")]  # the second finds a cache
    environments = [(terminal, os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}) for terminal, cache in runs]
    assert [output_of(python(code.format(terminal), env=env)) for terminal, env in environments] == ["1", "0", "0"]


def test_nothing_is_built_after_precompile():
    code = """
import torch, fdiv_ot
from benchmarks.kinds import Kinds
from fdiv_ot.backends.numba.compiler import kernel
for dimension in (3, 9):
    fdiv_ot.precompile(dimension=dimension)
built = kernel.cache_info().currsize
for x, y in (Kinds().draw("clusters", 3000, 0)[:2], torch.randn(2, 2300, 9)):
    solution = fdiv_ot.solve(x.requires_grad_(), y, gradient="implicit")
    solution.cost.backward()
    solution.plan, solution.barycentric_map(), solution.rounded()
print(kernel.cache_info().currsize - built)
"""
    assert output_of(python(code)) == "0"


@pytest.mark.parametrize("options", [{"dimension": 0}, {"points": 3}, {"divergence": "l2"}], ids=str)
def test_precompile_refuses_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        precompile(**options)
