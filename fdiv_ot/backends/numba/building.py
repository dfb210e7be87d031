"""The loop and its tasks, built as they are first needed."""

import os
import pickle
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from ...divergences import find_divergence
from . import actions, descent, links, system, tasks, threads
from .compiler import address, kernel, prepare
from .crew import task_signature
from .job import (
    ADDING_COLUMNS,
    ADDING_PRODUCT,
    BEGIN,
    LINKING,
    MULTIPLYING,
    RECOMPUTING,
    STEPPING,
    STEPPING_CAREFULLY,
    TRANSFORMING,
    Job,
)
from .layout import Variant

# Each task's function, whether it is built for the variant, and its own choices.
TASKS: dict[int, tuple[Any, bool, dict[str, Any]]] = {
    TRANSFORMING: (tasks.transform_part, True, {"action": actions.transform, "SOLVING": True}),
    ADDING_COLUMNS: (tasks.add_columns, False, {}),
    MULTIPLYING: (tasks.multiply_part, False, {}),
    ADDING_PRODUCT: (tasks.add_product, False, {}),
    STEPPING: (system.find_step, False, {}),
    RECOMPUTING: (tasks.recompute_part, True, {"action": actions.schur_matvec}),
    LINKING: (tasks.link_part, True, {"action": links.find, "LINKING": True}),
    STEPPING_CAREFULLY: (system.find_step, False, {"LOOKING_AHEAD": True}),
}
# While the loop compiles, a second process builds these into the disk cache. That halves a first call.
BUILT_ASIDE = range(STEPPING)


def loop(variant: Variant, job: Job) -> Any:
    compiled = _loop(variant.single)
    with global_compiler_lock:
        if not compiled.overloads:
            with ExitStack() as stack:
                stack.enter_context(event.install_listener("numba:compile", _Aside(stack, compiled, variant, job)))
                prepare(compiled, 0, threads.new_tickets(), job, BEGIN, job.solved, 0, False)
                compiled.disable_compile()  # tasks are built for just these types
                addresses(variant, range(STEPPING, RECOMPUTING))
    return compiled


@cache
def addresses(variant: Variant, places: range) -> list[int]:
    """Of the tasks in these places."""
    _, tickets, job, *_ = _loop(variant.single).signatures[0]
    return [address(_task(variant, place), task_signature(job, tickets)) for place in places]


@cache
def _loop(single: bool) -> Any:
    return kernel(descent.run, SINGLE_SLOPES=single)


def _task(variant: Variant, place: int) -> Any:
    function, varies, choices = TASKS[place]
    return variant.kernel(function, **choices) if varies else kernel(function, SINGLE_SLOPES=variant.single, **choices)


class _Aside(event.Listener):
    """Starts the second process if the loop is not in the cache. Whatever that fails to build is built here later."""

    def __init__(self, stack: ExitStack, compiled: Any, variant: Variant, job: Job) -> None:
        self.stack, self.compiled, self.variant, self.job = stack, compiled, variant, job

    def on_start(self, compile: Any) -> None:
        possible = self.compiled.stats.cache_path and Path(sys.executable or "").name.startswith("python")
        if compile.data["dispatcher"] is not self.compiled or not possible or threads.cores() == 1:
            return
        signature = task_signature(numba.typeof(self.job), numba.typeof(threads.new_tickets()))
        order = pickle.dumps((self.variant.phi.name, self.variant[1:], signature))
        command = [sys.executable, "-c", f"from {__name__} import build_aside; build_aside()"]
        home, quiet = Path(__file__).parents[3], subprocess.DEVNULL
        paths = {"PYTHONPATH": os.pathsep.join([str(home), *filter(None, sys.path)])}
        with suppress(OSError):
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, cwd=home, env=os.environ | paths
            )
            self.stack.push(self._finish)
            assert self.process.stdin is not None
            with self.process.stdin as pipe:
                pipe.write(order)

    def on_end(self, compile: Any) -> None:
        pass

    def _finish(self, error: object, *_: object) -> None:
        try:
            if error is None:
                self.process.wait()
        finally:
            self.process.kill()
            self.process.wait()


def build_aside() -> None:
    name, rest, signature = pickle.load(sys.stdin.buffer)
    for place in BUILT_ASIDE:
        address(_task(Variant(find_divergence(name), *rest), place), signature)
