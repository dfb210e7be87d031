"""Keep small problems from waiting for the compiler.

If a solve lacks a CPU kernel, the torch backend makes that solve, and another process builds all kernels for its
settings into the disk cache. Later solves load them from there as they appear.
"""

import atexit
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch

Result = TypeVar("Result")

# The torch backend takes about a second for this many pairs in a batch. Larger problems wait for their kernels.
MAX_PAIRS = 2**21
BUILD = "from fdiv_ot.precompiling import build_requested; build_requested()"

refuses_to_compile: ContextVar[bool] = ContextVar("refuses_to_compile", default=False)


class MissingKernelError(Exception):
    """A kernel is not in the cache, and `refuses_to_compile` is set."""


class Kernels(NamedTuple):
    """The arguments of `precompile` that select a set of kernels. A cost matrix has no `cost` and no `dimension`."""

    divergence: str
    tol: float
    cost: str | None
    dimension: int | None


_builds: dict[Kernels, "subprocess.Popen[bytes] | None"] = {}  # None stands for a build that has ended


def without_waiting(
    kernels: Kernels, pairs: int, compiled: Callable[[], Result], plain: Callable[[], Result]
) -> Result:
    """Return `compiled()`, or `plain()` if that lacks a kernel which another process can build meanwhile.

    Which of the two runs depends on timing, so under `torch.use_deterministic_algorithms` the caller waits instead.
    """
    _collect_ended()
    if pairs > MAX_PAIRS or torch.are_deterministic_algorithms_enabled() or _builds.get(kernels, True) is None:
        return compiled()
    token = refuses_to_compile.set(True)
    try:
        return compiled()
    except MissingKernelError:
        pass
    finally:
        refuses_to_compile.reset(token)
    if not any(_builds.values()):  # Builds take turns, since they share most of their kernels.
        _builds[kernels] = start_python(BUILD, json.dumps(kernels))
        if _builds[kernels] is None:
            return compiled()
    with _one_thread_fewer():
        return plain()


def start_python(code: str, *arguments: str) -> "subprocess.Popen[bytes] | None":
    """Run code in a silent, single-threaded Python that can import this package. Return None if none can be started."""
    if not Path(sys.executable or "").name.startswith("python"):  # The interpreter is embedded in another program.
        return None
    home, quiet = Path(__file__).parents[__name__.count(".")], subprocess.DEVNULL
    paths = os.pathsep.join([str(home), *filter(None, sys.path)])
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    with suppress(OSError):
        command = [sys.executable, "-c", code, *arguments]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, cwd=home, env=environment)
    return None


def requested_kernels() -> Kernels:
    """Return the kernels that this process was started to build, and make it end with the process that started it."""

    def exit_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # Nothing is ever written, so this returns when the pipe is closed.
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    return Kernels(*json.loads(sys.argv[1]))


@contextmanager
def _one_thread_fewer() -> Iterator[None]:
    """Leave a core to the build. torch's threads wait for each other, so one that lost its core would stall all."""
    count = torch.get_num_threads()
    torch.set_num_threads(max(1, count - 1))
    try:
        yield
    finally:
        torch.set_num_threads(count)


def _collect_ended() -> None:
    for kernels, process in list(_builds.items()):
        if process and process.poll() is not None:
            _close(process)
            _builds[kernels] = None


def _close(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin is not None
    process.stdin.close()


@atexit.register
def _stop_builds() -> None:
    """End the builds. Numba renames each file of its cache into place, so none is left half written."""
    for process in filter(None, _builds.values()):
        process.kill()
        process.wait()
        _close(process)
    _builds.clear()


def _forget_builds() -> None:
    """Let go of the parent's builds after a fork. An open copy of their pipes would keep them running."""
    for process in filter(None, _builds.values()):
        _close(process)
        process.returncode = 0  # Otherwise `Popen` would warn that a process, which is not this one's, still runs.
    _builds.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_builds)
