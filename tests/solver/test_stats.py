"""`Solution.stats`, and the trace on the logger."""

import copy
import logging
import pickle
from unittest import mock

import pytest
import torch

from fdiv_ot import solve, solve_cost
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.frontend import chunks
from tests.support import clouds, every_backend

COUNTS = "newton_steps", "passes", "cg_iterations", "levels"


def test_the_counts_are_the_operations_that_ran():
    """At this ε the plan is dense, so every step is a Newton step."""
    with (
        mock.patch.object(TorchBackend, "transform", autospec=True, side_effect=TorchBackend.transform) as passes,
        mock.patch.object(
            TorchBackend, "schur_matvec", autospec=True, side_effect=TorchBackend.schur_matvec
        ) as products,
    ):
        solution = solve(*clouds(40, 30), divergence="kl", epsilon=0.02, tol=1e-8, backend="torch")
    stats = solution.stats
    assert list(stats) == [*COUNTS, "start"]
    assert stats["passes"] == passes.call_count and stats["cg_iterations"] == products.call_count > 0
    assert stats["newton_steps"] == solution.iterations > 0


@every_backend
def test_each_start_is_named(backend):
    (x, y), light = clouds(900, 900), torch.ones(60).double().index_fill(0, torch.arange(5), 1e-12)
    large = solve(x, y, backend=backend)
    solutions = {
        "multiscale": large,
        "cold": solve(x[:60], y[:60], backend=backend),
        "warm": solve(x + 1e-4, y, init=large, backend=backend),
        "symmetric": solve(x[:60], x[:60], epsilon=0.05, backend=backend),
        "transposed": solve(x[:5], y[:100], backend=backend),
        "pruned": solve(x[:60], y[:60], None, light, backend=backend),
        "sinkhorn": solve(x[:60], y[:60], epsilon=0.1, method="sinkhorn", backend=backend),
    }
    assert [solution.stats["start"] for solution in solutions.values()] == list(solutions)
    assert large.stats["levels"] == 3 and solutions["cold"].stats["levels"] == 1  # 900, 225 and 57 points
    assert solutions["warm"].stats["newton_steps"] < large.stats["newton_steps"]
    assert solutions["sinkhorn"].stats["newton_steps"] == 0 < solutions["sinkhorn"].iterations


def test_a_batch_has_counts_for_each_item_in_chunks_too(monkeypatch):
    x, y = clouds(50, 40, batch=(2, 3))
    whole = solve(x, y).stats
    monkeypatch.setattr(chunks, "CHUNK_POINTS", 200)
    chunked = solve(x, y).stats
    assert whole["start"] == chunked["start"] == "cold"
    for name in COUNTS:
        assert whole[name].shape == (2, 3) and whole[name].dtype == torch.int64 and whole[name].equal(chunked[name])
        assert whole[name][1, 2] == solve(x[1, 2], y[1, 2]).stats[name]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.slow
def test_copies_and_pickles_keep_them(duplicate):
    solution = solve_cost(torch.rand(20, 30))
    assert duplicate(duplicate(solution)).stats == solution.stats


def test_the_trace_follows_the_levels_and_is_silent_by_default(caplog):
    x, y = clouds(900, 900)
    solve(x, y)
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "fdiv_ot"):
        solution = solve(x, y)
    assert {(record.name, record.levelname) for record in caplog.records} == {("fdiv_ot", "DEBUG")}
    first, *descents, last = caplog.messages
    assert first.startswith("solving: items=1, rows=900, columns=900, divergence=chi2, backend=numba")
    rows = [int(line.split(",")[0].removeprefix("descent: rows=")) for line in descents]
    assert rows == pytest.approx([900 / 16, 900 / 4, 900], rel=0.25)  # a level leaves a few wide runs unmerged
    assert f"cost={float(solution.cost):.3g}" in descents[-1]
    assert last == "solved: start=multiscale, converged=True"
