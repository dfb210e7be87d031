"""Switch off each start, presolve and step heuristic in turn, and count the failures and the work without it.

The problems are those of the stress test with its rare cases, the benchmark's kinds of data, and a few training loops.
Each switch gets a process of its own, since kernels are compiled with the constants in them.
"""

import math
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Container, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from numba.core import event

import fdiv_ot
from fdiv_ot.solver import starts

from . import report
from .kinds import TITLES, Kinds
from .problems import Options

STRESS_CASES = 400
LARGE_CASES = 60
POINTS = 5000
# Some mechanisms only pay on many points, so the kinds of data are also solved at this size.
MANY_POINTS = 40_000
LOOP_STEPS = 8
# A solve that needs more steps than this counts as failed, which bounds the time of a run.
MAX_ITER = 600
# A pass costs about as much as this many CG iterations.
ITERATIONS_PER_PASS = 20

Run = Callable[[], list[fdiv_ot.Solution]]


def _without_start(name: str) -> dict[str, Any]:
    return {"STARTS": tuple(start for start in starts.STARTS if start.name != name)}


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
    "Slower ε-scaling for tied costs": {"TIED_SHARE": math.inf},
    "Secant steps": {"NEWTON_RATE": math.inf},
    "Scaling the links' demand": {"MIN_SECANT_SCALE": 1.0},
    "Damping empty columns": {"EMPTY_COLUMN_DAMPING": 0.0},
    "Lowering ε before the marginals are right": {"GAP_DISCOUNT": math.inf},
    "Loosening CG near the end": {"FORCING_AIM": 0.0},
    "Chebyshev lengths for averaging": {"LONG_RELAXATION": 0.5, "RELAXATION_SWING": 0.0},
    "The certificate": {"certified": lambda task, result, *_: result},
    "Restarting from g = 0": {"NEAR_COPY_SHARE": math.nan},
    "Exact transforms in a restart": {"RECOVERY_TRANSFORM_TOL": 5e-7},
    "Restarting from a large ε": {"_from_large_epsilon": lambda task, attempt, _: (task, attempt)},
}


class Count(NamedTuple):
    converged: bool
    work: float
    seconds: float


def table(options: Options) -> str:
    context, rows = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(torch.get_num_threads(), context, max_tasks_per_child=1) as pool:
        base = pool.submit(_counts, options, (), None).result()
        failed = {number for number, count in base.items() if not count.converged}
        for name, counts in zip(SWITCHES, pool.map(partial(_counts, options, failed), SWITCHES), strict=True):
            rows.append([name, *_compared(base, counts)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    caption = (
        f"{len(base) - len(failed)} problems that converge as it is, on one thread. A failure is a solve that has "
        f"not converged in {MAX_ITER} steps. Work is passes plus CG iterations / {ITERATIONS_PER_PASS}. The factors "
        "are for the problems whose work changes, taken together."
    )
    return report.table(caption, ["Without", "Problems changed", "Failures", "Work", "Time", "Work at worst"], rows)


def _compared(base: dict[int, Count], counts: dict[int, Count]) -> list[str]:
    changed = [number for number, count in counts.items() if count[:2] != base[number][:2]]
    work, seconds = (
        sum(counts[number][field] for number in changed) / sum(base[number][field] for number in changed)
        if changed
        else 1.0
        for field in (1, 2)
    )
    failures = sum(not count.converged for count in counts.values())
    worst = max((counts[number].work / base[number].work for number in changed), default=1.0)
    return [str(len(changed)), str(failures), f"{work:.2f}×", f"{seconds:.2f}×", f"{worst:.1f}×"]


def _counts(options: Options, skipped: Container[int], switch: str | None) -> dict[int, Count]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if switch is not None:
        _set_globals(SWITCHES[switch])
    return {number: _count(run) for number, run in enumerate(_problems(options)) if number not in skipped}


def _count(run: Run) -> Count:
    """Solve a problem, and do so again if the time of the first solve includes building or loading a kernel."""
    with event.install_recorder("numba:compiler_lock") as compiling:
        start = time.process_time()
        try:
            solutions = run()
        except ValueError:  # it is infeasible
            return Count(False, 0.0, 0.0)
        seconds = time.process_time() - start
    if compiling.buffer:
        start, _ = time.process_time(), run()
        seconds = time.process_time() - start
    work = sum(each.stats["passes"] + each.stats["cg_iterations"] / ITERATIONS_PER_PASS for each in solutions)
    return Count(all(each.converged for each in solutions), float(work), seconds)


def _set_globals(values: dict[str, Any]) -> None:
    """Replace the globals in every module of the package that has them."""
    import fdiv_ot.backends.numba.screening.backend  # noqa: F401

    modules = [module for name, module in sys.modules.items() if name.startswith("fdiv_ot.")]
    for name, value in values.items():
        owners = [module for module in modules if name in vars(module)]
        assert owners, f"No module has a global {name}."
        for module in owners:
            setattr(module, name, value)


def _problems(options: Options) -> Iterator[Run]:
    from tests import large_problems
    from tests.stress import cases

    for seed in sorted({*range(STRESS_CASES), *cases.RARE_SEEDS}):
        call = cases.draw(seed, cases.RARE_POINTS)[0].call
        if "debias" not in call.keywords:  # a loss has no statistics
            yield partial(_once, call)
    for seed in range(LARGE_CASES):
        yield partial(_once, fdiv_ot.solve, **large_problems.draw(seed, POINTS)[1])
    kinds = Kinds(options.scans)
    for name in TITLES:
        x, y, given = kinds.draw(name, POINTS, options.seed)
        yield partial(_once, fdiv_ot.solve, x, y, **given)
    yield from _large_problems(kinds, options.seed)
    for name in ("surfaces", "gaussians", "colours"):
        x, y, _ = kinds.draw(name, POINTS // 2, options.seed)
        for divergence, epsilon in (("chi2", None), ("chi2", 1e-3), ("kl", 1e-3), ("kl", 0.02)):
            yield partial(_once, fdiv_ot.solve, x, x, divergence=divergence, epsilon=epsilon)
            yield partial(_loop, x[::2], y[::2], divergence=divergence, epsilon=epsilon)


def _large_problems(kinds: Kinds, seed: int) -> Iterator[Run]:
    """Yield the kinds of data at MANY_POINTS, the rare cases of the large stress test, and matrices with many ties."""
    from tests import large_problems
    from tests.stress import inputs

    for name in TITLES:
        x, y, given = kinds.draw(name, MANY_POINTS, seed)
        if "cost" not in given:  # under a distance, that size would take longer than all the rest
            yield partial(_once, fdiv_ot.solve, x, y, **given)
    for rare in large_problems.RARE_SEEDS:
        yield partial(_once, fdiv_ot.solve, **large_problems.draw(rare, large_problems.RARE_POINTS)[1])
    for kind, shape in product(("labels", "clamped", "integers"), ((600, 400), (900, 900), (300, 1000))):
        yield partial(_once, fdiv_ot.solve_cost, inputs.matrix(kind, None, None, *shape, math.inf)[0])


def _once(function: Callable[..., fdiv_ot.Solution], *arguments: Any, **keywords: Any) -> list[fdiv_ot.Solution]:
    return [function(*arguments, **keywords, max_iter=MAX_ITER, backend="numba")]


def _loop(x: torch.Tensor, y: torch.Tensor, **options: Any) -> list[fdiv_ot.Solution]:
    """Move x a hundredth of the way to its targets on each step, and start each solve from the one before."""
    solutions = [fdiv_ot.solve(x, y, max_iter=MAX_ITER, **options)]
    for _ in range(LOOP_STEPS):
        x = x.lerp(solutions[-1].barycentric_map(), 0.01)
        solutions.append(fdiv_ot.solve(x, y, init=solutions[-1], max_iter=MAX_ITER, **options))
    return solutions[1:]
