"""Imports, caches, forks, threads and signals."""

import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import solve
from fdiv_ot.backends.numba.runtime import threads as kernel_threads
from tests.support import ROOT, clouds, marginal_error, output_of, python

pytestmark = pytest.mark.slow

SOLVE = """
import io, logging, torch, fdiv_ot
logging.basicConfig(stream=(trace := io.StringIO()))
logging.getLogger("fdiv_ot").setLevel("DEBUG")
torch.manual_seed(0)
solution = fdiv_ot.solve(torch.rand(30, 2), torch.rand(20, 2), epsilon=0.01, backend="numba")
print("backend=numba" in trace.getvalue(), solution.converged.item(), solution.cost.item())
"""


def test_importing_is_light():
    heavy = "numba", "triton", "pytorch_lightning", "matplotlib", "torch._dynamo"
    code = f"import sys, fdiv_ot, torch; print(torch.cuda.is_initialized(), [m for m in {heavy} if m in sys.modules])"
    assert output_of(python(code)) == "False []"


@pytest.mark.stress
def test_two_processes_on_an_empty_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    outputs = {output_of(process) for process in [python(SOLVE, env=environment) for _ in range(2)]}
    assert list(tmp_path.rglob("*.nbc"))
    assert outputs == {output_of(python(SOLVE, env=environment))}
    assert outputs.pop().startswith("True True")


@pytest.mark.stress
def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even the superuser."""
    shutil.copytree(ROOT / "fdiv_ot", tmp_path / "fdiv_ot", ignore=shutil.ignore_patterns("__pycache__"))
    caches = [module.with_name("__pycache__") for module in tmp_path.rglob("__init__.py")]
    for blocker in (*caches, tmp_path / "home"):
        blocker.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    assert output_of(python(SOLVE, cwd=tmp_path, env=environment)).startswith("True True")
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork")
def test_in_a_forked_loader_worker(threads):
    threads(2)
    pairs = [clouds(1000, 1000) for _ in range(2)]
    expected = [solve(*pair).objective for pair in pairs]
    loader = torch.utils.data.DataLoader(
        pairs,
        None,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
        collate_fn=lambda pair: solve(*pair).objective,
    )
    assert_close(list(loader), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("batch", [(), (3,), (9,)])
def test_caller_threads_and_solver_threads(threads, monkeypatch, openmp, batch):
    threads(3)
    if not openmp:
        monkeypatch.setattr(kernel_threads, "_openmp", None)
    pairs = [clouds(700, 650, batch=batch) for _ in range(4)]
    expected = [solve(*pair) for pair in pairs]
    assert marginal_error(expected[0].plan) <= 1e-3
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda pair: solve(*pair).cost, pairs))
    assert_close(found, [solution.cost for solution in expected], rtol=1e-12, atol=0)


def test_without_openmp_the_threads_are_kept(threads, monkeypatch):
    threads(2)
    monkeypatch.setattr(kernel_threads, "_openmp", None)
    solve(*clouds(700, 650))
    workers = {thread for thread in threading.enumerate() if thread.name.startswith("fdiv_ot")}
    solve(*clouds(700, 650))
    assert kernel_threads.cores() == 1 or (workers and workers <= set(threading.enumerate()))


def test_ctrl_c_stops_a_long_solve():
    process = python("""
import torch, fdiv_ot
x, y = torch.rand(2, 100_000, 2)
fdiv_ot.solve(x[:300], y[:300], divergence="kl", backend="numba")
print("solving", flush=True)
try:
    fdiv_ot.solve(x, y, divergence="kl", epsilon=0.05)
except KeyboardInterrupt:
    print("stopped", flush=True)
""")
    assert process.stdout.readline() == "solving\n"
    time.sleep(2)  # into a kernel that would take many seconds more
    process.send_signal(signal.SIGINT)
    assert output_of(process, timeout=10) == "stopped"
