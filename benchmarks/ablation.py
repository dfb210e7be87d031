"""Switch off each start, presolve and step heuristic in turn, and count the failures and the work without it.

The problems are those of the stress test under chi2 and kl, the benchmark's kinds of data, and a few training loops.
Each switch gets a process of its own, since kernels are compiled with the constants in them.
"""

import math
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, islice
from statistics import geometric_mean
from typing import Any, NamedTuple

import torch

import fdiv_ot
from fdiv_ot.solver import starts

from . import report
from .kinds import TITLES, Kinds
from .problems import Options

STRESS_CASES = 200
LARGE_CASES = 40
POINTS = 4000
LOOP_STEPS = 8
# A solve that needs more steps than this counts as failed, which bounds the time of a run.
MAX_ITER = 400
# A pass costs about as much as this many CG iterations.
ITERATIONS_PER_PASS = 20


def _without_start(name: str) -> dict[str, Any]:
    return {"STARTS": tuple(start for start in starts.STARTS if start.name != name)}


def _unclipped(move: Any, limits: Any) -> Any:
    return move


# Each mechanism, and the values of the package's globals that switch it off.
SWITCHES: dict[str, dict[str, Any]] = {
    "Start `transposed`": _without_start("transposed"),
    "Start `pruned`": _without_start("pruned"),
    "Start `warm`": _without_start("warm"),
    "Start `symmetric`": _without_start("symmetric"),
    "Start `multiscale`": {"COARSEST_POINTS": math.inf, "COARSEST_FEATURES": math.inf},
    "Merging duplicates": {"deduplicated": lambda backend, g=None: backend},
    "Extrapolating a warm start": {"EXTRAPOLATION": (0, 0)},
    "Coarse levels for a symmetric problem": {"SYMMETRIC_ROW_ENTRIES": math.inf},
    "Keeping wide runs unmerged": {"MAX_UNMERGED": 0.0},
    "Prolonging again without overloaded rows": {"PROLONGATIONS": 1},
    "Thinning a coarse level's plan": {"COARSE_ENTRIES": math.inf},
    "Capping soft potentials": {"VANISHING_POTENTIAL": math.inf},
    "Secant steps": {"NEWTON_RATE": math.inf},
    "Scaling the links' demand": {"MIN_SECANT_SCALE": 1.0},
    "Clipping a secant step": {"clip_move": _unclipped},
    "Damping empty columns": {"EMPTY_COLUMN_DAMPING": 0.0},
    "Rejecting steps that raise the error": {"MAX_ERROR_GROWTH": math.inf},
    "Lowering ε before the marginals are right": {"GAP_DISCOUNT": math.inf},
    "Loosening CG near the end": {"FORCING_AIM": 0.0},
    "Chebyshev lengths for averaging": {"LONG_RELAXATION": 0.5, "RELAXATION_SWING": 0.0},
}


class Count(NamedTuple):
    converged: bool
    work: float


def table(options: Options) -> str:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(torch.get_num_threads(), context, max_tasks_per_child=1) as pool:
        runs, rows = pool.map(partial(_counts, options), [None, *SWITCHES]), []
        base = next(runs)
        for name, counts in zip(SWITCHES, runs, strict=True):
            pairs = list(zip(base, counts, strict=True))
            failures = sum(own.converged - other.converged for own, other in pairs)
            ratios = [other.work / own.work for own, other in pairs if own.converged and other.work != own.work]
            factors = (geometric_mean(ratios or [1]), max(ratios, default=1))
            rows.append([name, str(len(ratios)), str(failures), *map(report.factor, factors)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    caption = (
        f"{len(base)} problems on one thread, of which {sum(not each.converged for each in base)} fail as it is. "
        f"Work is passes plus CG iterations / {ITERATIONS_PER_PASS}, and its growth is the geometric mean over the "
        f"problems that a switch affects. A failure is a solve that has not converged in {MAX_ITER} steps."
    )
    return report.table(caption, ["Without", "Problems affected", "More failures", "Work", "At worst"], rows)


def _counts(options: Options, switch: str | None) -> list[Count]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if switch is not None:
        _set_globals(SWITCHES[switch])
    counts = []
    for problem in _problems(options):
        solutions = problem()
        work = sum(each.stats["passes"] + each.stats["cg_iterations"] / ITERATIONS_PER_PASS for each in solutions)
        counts.append(Count(all(each.converged for each in solutions), float(work)))
    return counts


def _set_globals(values: dict[str, Any]) -> None:
    """Replace the globals in every module of the package that has them."""
    import fdiv_ot.backends.numba.screening.backend  # noqa: F401

    modules = [module for name, module in sys.modules.items() if name.startswith("fdiv_ot.")]
    for name, value in values.items():
        owners = [module for module in modules if name in vars(module)]
        assert owners, f"No module has a global {name}."
        for module in owners:
            setattr(module, name, value)


def _problems(options: Options) -> Iterator[Callable[[], list[fdiv_ot.Solution]]]:
    from tests import large_problems
    from tests.stress.cases import first_solve

    def once(function: Callable[..., fdiv_ot.Solution], *arguments: Any, **keywords: Any) -> list[fdiv_ot.Solution]:
        return [function(*arguments, **keywords, max_iter=MAX_ITER)]

    calls = (first_solve(seed, max_points=1000) for seed in count() if seed % 8 < 2)
    for call in islice(filter(None, calls), STRESS_CASES):
        yield partial(once, call)
    for seed in range(LARGE_CASES):
        yield partial(once, fdiv_ot.solve, **large_problems.draw(seed, POINTS)[1])
    kinds = Kinds(options.scans)
    for name in TITLES:
        x, y, given = kinds.draw(name, POINTS, options.seed)
        yield partial(once, fdiv_ot.solve, x, y, **given)
    for name in ("surfaces", "gaussians", "colours"):
        x, y, _ = kinds.draw(name, POINTS // 2, options.seed)
        for divergence, epsilon in (("chi2", None), ("chi2", 1e-3), ("kl", 1e-3), ("kl", 0.02)):
            yield partial(once, fdiv_ot.solve, x, x, divergence=divergence, epsilon=epsilon)
            yield partial(_loop, x[::2], y[::2], divergence=divergence, epsilon=epsilon)


def _loop(x: torch.Tensor, y: torch.Tensor, **options: Any) -> list[fdiv_ot.Solution]:
    """Move x a hundredth of the way to its targets on each step, and start each solve from the one before."""
    solutions = [fdiv_ot.solve(x, y, max_iter=MAX_ITER, **options)]
    for _ in range(LOOP_STEPS):
        x = x.lerp(solutions[-1].barycentric_map(), 0.01)
        solutions.append(fdiv_ot.solve(x, y, init=solutions[-1], max_iter=MAX_ITER, **options))
    return solutions[1:]
