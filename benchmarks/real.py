"""Time the defaults on every kind of data, at two sizes, and with more threads or processes than there are cores."""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

import fdiv_ot

from . import report
from .check import plan_error
from .kinds import TITLES, Input, Kinds
from .problems import Options
from .timing import in_subprocess, median_of, peak_memory, timed

POINTS = 20_000
GROWTH = 10
WARM_UP_POINTS = 3000
OVERSUBSCRIBED_RUNS = 9


class Run(NamedTuple):
    seconds: float
    passes: int
    error: float | None
    converged: bool


def kinds(options: Options) -> str:
    """Tabulate the time, passes and error for each kind of data, beside the time for two surfaces."""
    source, rows = Kinds(options.scans), []
    for name, title in TITLES.items():
        _solve(source.draw(name, WARM_UP_POINTS, options.seed))
        # The two surfaces are timed again beside each kind, since a shared machine's speed drifts.
        unit, run = (_run(source.draw(each, POINTS, options.seed)) for each in ("surfaces", name))
        rows.append(
            [
                title,
                _time(run),
                report.factor(run.seconds / unit.seconds),
                str(run.passes),
                "not checked" if run.error is None else report.error(run.error),
            ]
        )
    caption = f"{POINTS:,} points a side, at the defaults. The surfaces are {_surfaces(options)}."
    return report.table(caption, ["Data", "Time", "Over two surfaces", "Passes", "Error"], rows)


def growth(options: Options) -> str:
    """Tabulate how time and memory grow for each kind of data when it has GROWTH times the points."""
    rows = []
    for name, title in TITLES.items():
        rows.append([title, *in_subprocess(_grown, options, name)])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    caption = (
        f"From {POINTS:,} to {GROWTH * POINTS:,} points a side, at the defaults, in a process for each kind. Memory is "
        f"how far the peak rose after a small first solve. The surfaces are {_surfaces(options)}."
    )
    return report.table(caption, ["Data", "Time", "Growth", "Memory", "Growth"], rows)


def threads(options: Options) -> str:
    """Tabulate the slowdown when there are more threads than cores, and when two processes share the cores."""
    cores, rows = os.cpu_count() or 1, []
    for name in ("surfaces", "gaussians"):
        alone, many, pair = (
            _oversubscribed(options, name, *load) for load in ((1, cores), (1, 16 * cores), (2, cores))
        )
        rows.append([TITLES[name], report.factor(many / alone), report.factor(pair / alone)])
    header = ["Data", f"{16 * cores} threads", f"Two processes of {cores}, each"]
    caption = f"{POINTS:,} points a side. Each time is divided by that of one process with {cores} threads."
    return report.table(f"{caption} Times are medians of {OVERSUBSCRIBED_RUNS} runs.", header, rows)


def _solve(given: Input) -> fdiv_ot.Solution:
    with warnings.catch_warnings():  # the table says so
        warnings.simplefilter("ignore", fdiv_ot.ConvergenceWarning)
        solution = fdiv_ot.solve(given.x.detach().requires_grad_(), given.y, **given.options)
    solution.cost.backward()
    return solution


def _run(given: Input, checked: bool = True) -> Run:
    seconds, solution = median_of(partial(_solve, given))
    checked = checked and "unbalanced" not in given.options
    error = plan_error(solution.plan, given.options.get("a"), given.options.get("b")) if checked else None
    return Run(seconds, int(solution.stats["passes"]), error, bool(solution.converged))


def _grown(options: Options, name: str) -> list[str]:
    """Solve one kind at both sizes, and return the cells for time and memory with their growth."""
    source = Kinds(options.scans)
    _solve(source.draw(name, WARM_UP_POINTS, options.seed))
    before, runs, memory = peak_memory(), [], []
    for n in (POINTS, GROWTH * POINTS):
        runs.append(_run(source.draw(name, n, options.seed), checked=False))
        memory.append(peak_memory() - before)
    small, large = runs
    sizes = report.gigabytes(memory[1]), report.factor(memory[1] / max(memory[0], 1))
    return [_time(large), report.factor(large.seconds / small.seconds), *sizes]


def _oversubscribed(options: Options, name: str, processes: int, count: int) -> float:
    """Solve in several processes at once, with `count` threads each, and return the slowest one's median time."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(processes, context) as pool:
        barrier = manager.Barrier(processes)
        futures = [pool.submit(_median_seconds, options, name, count, barrier) for _ in range(processes)]
        return max(future.result() for future in futures)


def _median_seconds(options: Options, name: str, count: int, barrier: Any) -> float:
    torch.set_num_threads(count)
    solve = partial(_solve, Kinds(options.scans).draw(name, POINTS, options.seed))
    solve()
    barrier.wait()
    return median(timed(solve)[0] for _ in range(OVERSUBSCRIBED_RUNS))


def _time(run: Run) -> str:
    return report.duration(run.seconds) + ("" if run.converged else " (not converged)")


def _surfaces(options: Options) -> str:
    return "two scans" if options.scans else "a generated knot and torus"
