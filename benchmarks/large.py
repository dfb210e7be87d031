"""Workloads H and I, and how time and memory grow. Each of our runs has a process to itself."""

from dataclasses import dataclass, replace
from functools import cache

from . import ours, peers, report
from .check import SAMPLED_POINTS, TOLERANCE, plan_error, potential_error, sampled_error
from .problems import Options, Problem, sphere_and_torus
from .timing import best_of, in_subprocess, peak_memory
from .tuning import best_result

WARM_UP_POINTS = 10_000  # Enough to compile the code that only large problems reach.
HEADER = ["Problem", "Time", "Error", "Sampled error", "Peak memory", "Target"]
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

    def row(self, *targets: tuple[str, bool]) -> list[str]:
        passed = self.error <= TOLERANCE
        return [
            self.title,
            report.duration(self.seconds),
            report.error(self.error),
            f"{self.sampled_error:.1e}",
            report.gigabytes(self.memory),
            "; ".join(report.verdict(target, passed and met) for target, met in targets),
        ]

    def memory_under(self, gigabytes: float) -> tuple[str, bool]:
        return f"under {gigabytes:g} GB", self.memory < gigabytes * 1e9

    def growth_from(self, smaller: "LargeRun") -> tuple[str, bool]:
        growth = self.seconds / smaller.seconds
        return f"{report.factor(growth)} the time above, at most 15×", growth <= 15


def hundred_thousand(options: Options) -> str:
    us = _run(options, 100_000, "chi2", 1e-8)
    rows = [us.row(us.memory_under(1.5))]
    if not options.ours_only:
        rows.append(_geomloss_row(options, us))
    return report.table(CAPTION, HEADER, rows)


def million(options: Options) -> str:
    smaller, us = _run(options, 100_000, "chi2", 1e-8), _run(options, 1_000_000, "chi2", 1e-10)
    return report.table(CAPTION, HEADER, [smaller.row(), us.row(us.growth_from(smaller), us.memory_under(8))])


def scaling(options: Options) -> str:
    smaller, larger = _run(options, 10_000, "chi2", 1e-6), _run(options, 100_000, "chi2", 1e-8)
    dense = [_run(options, 20_000, divergence, None) for divergence in ("kl", "reverse_kl")]
    rows = [smaller.row(), larger.row(larger.growth_from(smaller))]
    return report.table(CAPTION, HEADER, rows + [run.row(run.memory_under(1.5)) for run in dense])


def _geomloss_row(options: Options, us: LargeRun) -> list[str]:
    if not options.large_peer:
        return ["GeomLoss", "not run: takes minutes, pass --large-peer", "", "", "", ""]
    try:
        methods = peers.geomloss(Problem(*sphere_and_torus(options, 100_000), "kl", 1e-4), blur=0.01, large=True)
    except ImportError as reason:
        return ["GeomLoss", f"not run: cannot import {reason.name}", "", "", "", ""]
    result = best_result(methods)
    ratio = result.seconds / us.seconds
    *_, verdict = us.row((f"{report.factor(ratio)} our time, at least 20×", ratio >= 20))
    title = f"GeomLoss, {result.settings}"
    return [title, report.duration(result.seconds), "plan not built", report.error(result.error), "", verdict]


@cache
def _run(options: Options, n: int, divergence: str, epsilon: float | None) -> LargeRun:
    return in_subprocess(_measure, options, n, divergence, epsilon)


def _measure(options: Options, n: int, divergence: str, epsilon: float | None) -> LargeRun:
    problem = Problem(*sphere_and_torus(options, n), divergence, epsilon)
    x, y = problem.x, problem.y
    ours.loss_and_gradient(replace(problem, x=x[:WARM_UP_POINTS], y=y[:WARM_UP_POINTS], epsilon=None))
    seconds, solution = best_of(lambda: ours.loss_and_gradient(problem))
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
