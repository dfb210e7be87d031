"""Compile the descent's kernel and its tasks as they are first needed, with the help of a second process."""

import pickle
import sys
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from ....divergences import find_divergence
from ...background import start_python
from ..compiler import address, kernel, prepare
from ..passes import actions, links
from ..passes.layout import Variant
from ..runtime import threads
from ..runtime.pool import task_signature
from . import descent, system, tasks
from .job import (
    BEGIN,
    DESCENT_TASK,
    LINK_TASK,
    MATVEC_TASK,
    NEWTON_STEP_TASK,
    RECOMPUTED_MATVEC_TASK,
    REDUCE_COLUMNS_TASK,
    REDUCE_MATVEC_TASK,
    SECANT_STEP_TASK,
    TRANSFORM_TASK,
    Job,
)

# Each task has a function, a flag that says whether it depends on the whole `Variant`, and choices of its own.
TASKS: dict[int, tuple[Any, bool, dict[str, Any]]] = {
    TRANSFORM_TASK: (tasks.transform_part, True, {"action": actions.transform, "FINDING_Z": True}),
    REDUCE_COLUMNS_TASK: (tasks.reduce_columns, False, {}),
    MATVEC_TASK: (tasks.matvec_part, False, {}),
    REDUCE_MATVEC_TASK: (tasks.reduce_matvec, False, {}),
    NEWTON_STEP_TASK: (system.find_step, False, {}),
    DESCENT_TASK: (descent.descend, False, {}),
    RECOMPUTED_MATVEC_TASK: (tasks.recomputed_matvec_part, True, {"action": actions.schur_matvec}),
    LINK_TASK: (tasks.link_part, True, {"action": links.find_links, "LINKING": True}),
    SECANT_STEP_TASK: (system.find_step, False, {"SECANT_STEP": True}),
}
# While the descent compiles, a second process builds these tasks into the disk cache. That halves a first call.
BACKGROUND_TASKS = range(NEWTON_STEP_TASK)


def descent_kernel(variant: Variant, job: Job) -> Any:
    """Return the compiled `descent.run` for the types in `job`."""
    compiled = _dispatcher(variant.single)
    with global_compiler_lock:
        if not compiled.overloads:
            with ExitStack() as stack:
                listener = _BackgroundBuild(stack, compiled, variant, job)
                stack.enter_context(event.install_listener("numba:compile", listener))
                prepare(compiled, 0, threads.new_counters(), job, BEGIN, job.solved, 0, False)
                compiled.disable_compile()  # tasks are built for just these types
                task_addresses(variant, range(NEWTON_STEP_TASK, RECOMPUTED_MATVEC_TASK))
    return compiled


@cache
def task_addresses(variant: Variant, indices: range) -> list[int]:
    """Compile the tasks with these indices, and return their addresses."""
    _, counters, job, *_ = _dispatcher(variant.single).signatures[0]
    return [address(_task(variant, index), task_signature(job, counters)) for index in indices]


@cache
def _dispatcher(single: bool) -> Any:
    """Return the descent's kernel. Nothing reads the choice, which only keeps the two dtypes of slopes apart."""
    return kernel(descent.run, SINGLE_SLOPES=single)


def _task(variant: Variant, index: int) -> Any:
    function, varies, choices = TASKS[index]
    return variant.kernel(function, **choices) if varies else kernel(function, SINGLE_SLOPES=variant.single, **choices)


class _BackgroundBuild(event.Listener):
    """Starts the second process if the descent is not in the cache. What that fails to build is built here later."""

    def __init__(self, stack: ExitStack, compiled: Any, variant: Variant, job: Job) -> None:
        self.stack, self.compiled, self.variant, self.job = stack, compiled, variant, job

    def on_start(self, compile: Any) -> None:
        if (
            compile.data["dispatcher"] is not self.compiled
            or not self.compiled.stats.cache_path
            or threads.cores() == 1
        ):
            return
        signature = task_signature(numba.typeof(self.job), numba.typeof(threads.new_counters()))
        request = pickle.dumps((self.variant.phi.name, self.variant[1:], signature))
        if process := start_python(f"from {__name__} import build_in_background; build_in_background()"):
            self.process = process
            self.stack.push(self._finish)
            assert process.stdin is not None
            with suppress(OSError), process.stdin as pipe:
                pipe.write(request)

    def on_end(self, compile: Any) -> None:
        pass

    def _finish(self, error: object, *_: object) -> None:
        """Wait for the second process, or kill it if this one has failed or been interrupted."""
        try:
            if error is None:
                self.process.wait()
        finally:
            self.process.kill()
            self.process.wait()


def build_in_background() -> None:
    """Build the BACKGROUND_TASKS for the variant and signature on standard input. The second process runs this."""
    name, rest, signature = pickle.load(sys.stdin.buffer)
    for index in BACKGROUND_TASKS:
        address(_task(Variant(find_divergence(name), *rest), index), signature)
