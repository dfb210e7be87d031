"""Measure time and memory on large clouds. Each of our runs has a process to itself."""

from dataclasses import dataclass, replace
from functools import cache

from . import ours, peers, report
from .check import SAMPLED_POINTS, plan_error, potential_error, sampled_error
from .problems import Options, Problem, sphere_and_torus
from .timing import in_subprocess, median_of, peak_memory
from .tuning import best_result

WARM_UP_POINTS = 10_000  # Enough to compile the code that only large problems reach.
HEADER = ["Problem", "Time", "Error", "Sampled error", "Peak memory"]
CAPTION = (
    f"Sphere to torus. The sampled error is an estimate from the potentials, on {SAMPLED_POINTS} rows and "
    "as many columns against all points. Peak memory is the whole process's resident set, PyTorch included."
)


@dataclass(frozen=True)
class LargeRun:
    title: str
    seconds: float
    error: float  # From the potentials where the plan is too dense to store.
    sampled_error: float
    memory: int

    def row(self) -> list[str]:
        errors = report.error(self.error), f"{self.sampled_error:.1e}"
        return [self.title, report.duration(self.seconds), *errors, report.gigabytes(self.memory)]


def hundred_thousand(options: Options) -> str:
    rows = [_run(options, 100_000, "chi2", 1e-8).row()]
    return report.table(CAPTION, HEADER, rows if options.ours_only else [*rows, _geomloss_row(options)])


def million(options: Options) -> str:
    return _table(options, (100_000, "chi2", 1e-8), (1_000_000, "chi2", 1e-10))


def scaling(options: Options) -> str:
    return _table(options, (10_000, "chi2", 1e-6), (20_000, "kl", None))


def _table(options: Options, *runs: tuple[int, str, float | None]) -> str:
    return report.table(CAPTION, HEADER, [_run(options, *run).row() for run in runs])


def _geomloss_row(options: Options) -> list[str]:
    if not options.large_peer:
        return ["GeomLoss", "not run: takes minutes, pass --large-peer", "", "", ""]
    try:
        methods = peers.geomloss(Problem(*sphere_and_torus(options, 100_000), "kl", 1e-4), blur=0.01, large=True)
    except ImportError as reason:
        return ["GeomLoss", f"not run: cannot import {reason.name}", "", "", ""]
    result = best_result(methods)
    title = f"GeomLoss, {result.settings}"
    return [title, report.duration(result.seconds), "plan not built", report.error(result.error), ""]


@cache
def _run(options: Options, n: int, divergence: str, epsilon: float | None) -> LargeRun:
    return in_subprocess(_measure, options, n, divergence, epsilon)


def _measure(options: Options, n: int, divergence: str, epsilon: float | None) -> LargeRun:
    problem = Problem(*sphere_and_torus(options, n), divergence, epsilon)
    x, y = problem.x, problem.y
    ours.loss_and_gradient(replace(problem, x=x[:WARM_UP_POINTS], y=y[:WARM_UP_POINTS], epsilon=None))
    seconds, solution = median_of(lambda: ours.loss_and_gradient(problem))
    memory = peak_memory()  # Before the checks, whose memory is not the solver's.
    f, g = solution.f, solution.g
    used = float(solution.epsilon) if epsilon is None else epsilon
    return LargeRun(
        f"{n:,} points, {divergence}, ε = {used:.1e}" + (" (default)" if epsilon is None else ""),
        seconds,
        plan_error(solution.plan) if divergence == "chi2" else potential_error(x, y, f, g, divergence, used),
        sampled_error(x, y, f, g, divergence, used),
        memory,
    )
