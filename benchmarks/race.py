"""Run fdiv_ot and its peers on one problem, and set the times side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from . import ours, report
from .problems import Problem
from .tuning import Method, Result, best_result
from .yardsticks import exact_cost

US = "fdiv_ot"


@dataclass(frozen=True)
class Peer:
    name: str
    methods: Callable[[Problem], list[Method]]


@dataclass(frozen=True)
class Race:
    """One problem, and the peers that fdiv_ot is timed against on it."""

    clouds: str
    problem: Problem
    peers: Sequence[Peer]
    title: str = ""  # In place of the divergence and ε.
    us: Callable[[Problem], Method] = ours.default_solver
    has_exact: bool = True  # Whether to compute exact transport, which can be slow.


@dataclass(frozen=True)
class Outcome:
    race: Race
    results: dict[str, Result]  # By solver, ours first.
    missing: dict[str, str]  # Why a peer did not run.


def run(race: Race, *, ours_only: bool) -> Outcome:
    results = {US: best_result([race.us(race.problem)])}
    missing = {}
    for peer in () if ours_only else race.peers:
        try:
            results[peer.name] = best_result(peer.methods(race.problem))
        except ImportError as reason:
            missing[peer.name] = f"not run: cannot import {reason.name}"
    return Outcome(race, results, missing)


def table(outcomes: Sequence[Outcome]) -> str:
    header = ["Problem", "Solver", "Settings", "Time", "Error", "Above exact", "Bare passes", "Ratio"]
    clouds = "; ".join(dict.fromkeys(outcome.race.clouds for outcome in outcomes))
    return report.table(f"{clouds}.", header, [row for outcome in outcomes for row in _rows(outcome)])


def label(problem: Problem) -> str:
    return f"{problem.divergence}, " + ("default ε" if problem.epsilon is None else f"ε = {problem.epsilon:.1e}")


def _rows(outcome: Outcome) -> list[list[str]]:
    """Return the table's rows for one race, ours first."""
    race, results = outcome.race, outcome.results
    us, exact = results[US], exact_cost(race.problem) if race.has_exact else None
    passes = "" if us.answer.bare_pass is None else f"{us.seconds / us.answer.bare_pass():,.0f}"
    rows = [[race.title or label(race.problem), US, us.settings, *_figures(us, us.seconds, exact), passes, ""]]
    for peer in race.peers:
        if peer.name in outcome.missing:
            rows.append(["", peer.name, outcome.missing[peer.name], *[""] * 5])
        if (result := results.get(peer.name)) is None:
            continue
        clocks = {result.settings: result.seconds, "the same run, by its own clock": result.answer.own_seconds}
        sign = "≥ " if result.error is not None and not result.passed else ""
        for settings, seconds in clocks.items():
            if seconds is not None:
                ratio = sign + report.factor(seconds / us.seconds)
                rows.append(["", peer.name, settings, *_figures(result, seconds, exact), "", ratio])
    return rows


def _figures(result: Result, seconds: float, exact: float | None) -> list[str]:
    """Return the cells for time, error and excess cost."""
    excess = "" if exact is None or result.answer.cost is None else report.percent(result.answer.cost() / exact - 1)
    return [report.duration(seconds), report.error(result.error), excess]
