"""Run fdiv_ot and its peers on one problem, and set the times side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from . import ours, report
from .problems import Problem
from .tuning import Method, Result, best_result

US = "fdiv_ot"


@dataclass(frozen=True)
class Peer:
    """A rival, and the least ratio of its time to ours that we aim for."""

    name: str
    methods: Callable[[Problem], list[Method]]
    target: float | None = None
    own_clock_target: float | None = None  # The same, against the time that the peer reports itself.
    capped: bool = False  # We stop it early, so a ratio under the target decides nothing.


@dataclass(frozen=True)
class Race:
    clouds: str
    problem: Problem
    peers: Sequence[Peer]
    target_over_fastest: float | None = None  # Applies to the quickest peer that passes the check.


@dataclass(frozen=True)
class Outcome:
    race: Race
    results: dict[str, Result]  # By solver, ours first.
    missing: dict[str, str]  # Why a peer did not run.


def run(race: Race, *, ours_only: bool) -> Outcome:
    results = {US: best_result([ours.default_solver(race.problem)])}
    missing = {}
    for peer in () if ours_only else race.peers:
        try:
            results[peer.name] = best_result(peer.methods(race.problem))
        except ImportError as reason:
            missing[peer.name] = f"not run: cannot import {reason.name}"
    return Outcome(race, results, missing)


def table(outcomes: Sequence[Outcome]) -> str:
    header = ["Problem", "Solver", "Settings", "Time", "Error", "Ratio", "Target"]
    return report.table(f"{outcomes[0].race.clouds}.", header, [row for o in outcomes for row in _rows(o)])


def label(problem: Problem) -> str:
    return f"{problem.divergence}, ε = {problem.epsilon:.1e}"


def _rows(outcome: Outcome) -> list[list[str]]:
    race, results = outcome.race, outcome.results
    us = results[US]
    rows = [[label(race.problem), US, us.settings, report.duration(us.seconds), report.error(us.error), "", ""]]
    passing = [name for name, result in results.items() if name != US and result.passed]
    fastest = min(passing, key=lambda name: results[name].seconds, default=None)
    for peer in race.peers:
        if peer.name in outcome.missing:
            rows.append(["", peer.name, outcome.missing[peer.name], "", "", "", ""])
        if (result := results.get(peer.name)) is None:
            continue
        target = peer.target or (race.target_over_fastest if peer.name == fastest else None)
        rows.append(["", peer.name, result.settings, *_compare(us, peer, result, result.seconds, target)])
        if result.own_seconds is not None:
            cells = _compare(us, peer, result, result.own_seconds, peer.own_clock_target)
            rows.append(["", peer.name, "the same run, by its own clock", *cells])
    return rows


def _compare(us: Result, peer: Peer, result: Result, seconds: float, target: float | None) -> list[str]:
    """The cells for time, error, ratio and target."""
    ratio = seconds / us.seconds
    unfinished = result.error is not None and not result.passed
    if target is None:
        verdict = ""
    elif us.passed and peer.capped and unfinished and ratio < target:
        verdict = f"{target:g}×: undecided, raise --cap"
    else:
        verdict = report.verdict(f"{target:g}×", us.passed and ratio >= target)
    bound = "≥ " if unfinished else ""
    return [report.duration(seconds), report.error(result.error), bound + report.factor(ratio), verdict]
