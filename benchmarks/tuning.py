"""A common interface for every solver, and the search for the settings that suit each best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from .check import TOLERANCE
from .timing import REPEAT_SECONDS, median_of, timed

SEARCH_SECONDS = 10.0  # After this long, a search settles for the loosest passing tolerance so far.
GIVE_UP_SECONDS = 25.0  # After this long it ends, even if nothing has passed.
SWEEP_POINTS = 7
SWEEP_SECONDS = 3.0  # A sweep ends with the first run slower than this.


@dataclass(frozen=True)
class Answer:
    """The outcome of a run that has computed its loss and gradient. Its callables are evaluated outside the timing."""

    error: Callable[[], float] | None  # The marginal error, or None if there is no plan to check.
    own_seconds: float | None = None  # The solver's own account of its time.
    cost: Callable[[], float] | None = None  # The transport cost of its plan.
    bare_pass: Callable[[], float] | None = None  # The seconds that one minimal pass over its plan's pairs takes.


@dataclass(frozen=True)
class Method:
    """One way to run a solver, already compiled, with its stopping tolerance left open."""

    settings: str  # A format string, which receives the tolerance.
    run: Callable[[float], Answer]
    ladder: Sequence[float] = ()  # Tolerances to search and to sweep, loosest first.
    tolerance: float | None = None  # If given, it is used without a search.


@dataclass(frozen=True)
class Result:
    method: Method
    tolerance: float
    seconds: float
    error: float | None
    answer: Answer

    @property
    def passed(self) -> bool:
        return self.error is not None and self.error <= TOLERANCE

    @property
    def settings(self) -> str:
        return self.method.settings.format(self.tolerance)


def ladder(middle: float, span: float = 100.0) -> list[float]:
    """Return a geometric grid of tolerances from `middle * span` down to `middle / span`."""
    return [middle * span ** (1 - rung / 15) for rung in range(31)]


def measure(method: Method, tolerance: float, *, repeat: bool = True) -> Result:
    """Time a method at one tolerance, and check its answer. A NaN error counts as infinite."""
    seconds, answer = (median_of if repeat else timed)(partial(method.run, tolerance))
    error = answer.error() if answer.error else None
    if error is not None and math.isnan(error):
        error = math.inf
    return Result(method, tolerance, seconds, error, answer)


def best_result(methods: Sequence[Method]) -> Result:
    """Tune each method, and return the quickest that passes the check or, when none does, the most accurate."""
    return min((_tune(method) for method in methods), key=_rank)


def sweep(method: Method) -> list[Result]:
    """Measure time and error from loose tolerances to tight ones."""
    results = []
    for tolerance in method.ladder[:: max(1, len(method.ladder) // (SWEEP_POINTS - 1))]:
        result = measure(method, tolerance, repeat=False)
        results.append(measure(method, tolerance) if result.seconds < REPEAT_SECONDS / 3 else result)
        if result.seconds > SWEEP_SECONDS:
            break
    return results


def _rank(result: Result) -> tuple[bool, float]:
    """Order results so that those that pass come first, by time, and the others follow, by error."""
    return (False, result.seconds) if result.passed else (True, result.error or 0.0)


def _tune(method: Method) -> Result:
    """Return the method's best result, at its fixed tolerance or at the loosest one that passes."""
    if method.tolerance is not None:
        return measure(method, method.tolerance)
    trials = _bisect(method)
    passing = [trial for trial in trials if trial.passed]
    if not passing:
        return min(trials, key=_rank)
    return min(*passing, measure(method, passing[-1].tolerance), key=_rank)


def _bisect(method: Method) -> list[Result]:
    """Search by bisection for the loosest tolerance that passes the check, and return every trial."""
    trials: list[Result] = []
    low, high = 0, len(method.ladder)
    while low < high:
        middle = (low + high) // 2
        trial = measure(method, method.ladder[middle], repeat=False)
        trials.append(trial)
        low, high = (low, middle) if trial.passed else (middle + 1, high)
        budget = SEARCH_SECONDS if high < len(method.ladder) else GIVE_UP_SECONDS
        broke_down = (trial.error or 0.0) > 1 and len(trials) == 1
        if broke_down or sum(each.seconds for each in trials) > budget:
            break
    return trials
