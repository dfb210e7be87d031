"""On an empty cache, torch serves small problems while another process builds the kernels."""

import json
import os
import time
from pathlib import Path

import pytest
import torch

from fdiv_ot.backends import background
from tests.support import output_of, python

KERNELS = background.Kernels("chi2", 1e-3, "half_sqeuclidean", 2)
PREAMBLE = """
import io, json, logging, os, time, torch, fdiv_ot
from fdiv_ot.backends import background
logging.basicConfig(stream=(trace := io.StringIO()))
logging.getLogger("fdiv_ot").setLevel("DEBUG")
x, y = torch.rand(2, 60, 2, generator=torch.Generator().manual_seed(0))

def step():
    trace.seek(0), trace.truncate()
    solution = fdiv_ot.solve(x, y)
    return "torch" if "backend=torch" in trace.getvalue() else "numba", solution.converged.item(), solution.cost.item()

def builders():
    return [process.pid for process in background._builds.values() if process]
"""


def on_an_empty_cache(code, folder):
    return python(PREAMBLE + code, env=os.environ | {"NUMBA_CACHE_DIR": str(folder)})


def has_ended(pid, seconds=60):
    for _ in range(10 * seconds):
        try:
            if Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z":
                return True
        except OSError:
            return True
        time.sleep(0.1)
    return False


def lacking_a_kernel():
    if background.refuses_to_compile.get():
        raise background.MissingKernelError
    return "waited"


@pytest.fixture
def started(monkeypatch):
    """The builds that were asked for. Each is a process that ends when its input is closed."""
    processes, start = [], background.start_python

    def start_idle(*_):
        processes.append(start("import sys; sys.stdin.read()"))
        return processes[-1]

    monkeypatch.setattr(background, "MAX_PAIRS", 100)
    monkeypatch.setattr(background, "start_python", start_idle)
    yield processes
    background._stop_builds()


def serve(pairs=100):
    return background.without_waiting(KERNELS, pairs, lacking_a_kernel, lambda: "stood in")


def test_one_build_is_started_and_what_it_left_out_is_waited_for(started):
    before = torch.get_num_threads()
    assert [serve(), serve()] == ["stood in"] * 2
    assert len(started) == 1 and torch.get_num_threads() == before
    started[0].kill()
    started[0].wait()
    assert serve() == "waited" and len(started) == 1


def test_large_and_deterministic_solves_wait(started):
    assert serve(101) == "waited"
    torch.use_deterministic_algorithms(True)
    try:
        assert serve() == "waited"
    finally:
        torch.use_deterministic_algorithms(False)
    assert not started


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="it reads /proc")
@pytest.mark.parametrize("leave", ["", "os._exit(0)"])
def test_the_build_ends_with_its_parent_even_if_a_fork_lives_on(tmp_path, leave):
    code = f"""
first, (reader, writer) = step(), os.pipe()
if not (fork := os.fork()):
    os.write(writer, json.dumps(builders()).encode())
    os.close(1), os.close(2), time.sleep(100), os._exit(0)
print(json.dumps([first, builders(), fork, json.loads(os.read(reader, 100))]), flush=True)
{leave}
"""
    (backend, converged, _), (builder,), fork, of_fork = json.loads(output_of(on_an_empty_cache(code, tmp_path)))
    try:
        assert (backend, converged, of_fork) == ("torch", True, [])
        assert has_ended(builder, 15)
        assert not list(tmp_path.rglob("*transform_part*"))  # so it did not end by finishing
    finally:
        os.kill(fork, 9)


@pytest.mark.stress
def test_a_loop_moves_on_to_the_kernels_after_an_interrupted_build(tmp_path):
    interrupted = "step()\nwhile not any('descent' in n for _, _, ns in os.walk(%r) for n in ns): time.sleep(0.01)"
    output_of(on_an_empty_cache(interrupted % str(tmp_path), tmp_path))
    code = "steps = [step()]\nwhile steps[-1][0] == 'torch': steps.append(step())\nprint(json.dumps(steps))"
    first, *_, last = json.loads(output_of(on_an_empty_cache(code, tmp_path)))
    assert (first[:2], last[:2]) == (["torch", True], ["numba", True])
    assert first[2] == pytest.approx(last[2], rel=1e-3)
