"""Run the paper's three experiments. Each returns its rows, and keeps them in a table of its own."""

import math
from functools import lru_cache
from itertools import product
from pathlib import Path

from .solvers import Problem, Run, ours, paper_loop
from .study import Study
from .table import Row, complete

# Tuning ends within this share of the wanted iterations, or after so many trials.
TUNING_SLACK = 0.03
TUNING_TRIALS = 20


class Experiments:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._problem = lru_cache(1)(lambda *sample: Problem(*study.clouds(*sample)))

    def problem(self, case: Row) -> Problem:
        return self._problem(case["pair"], int(case["size"]), int(case["seed"]))

    def sweep(self, solver: str) -> list[Row]:
        """Measure cost, time, share of non-zeros and marginal error against ε, for the solver "paper" or "ours"."""
        study, is_paper = self.study, solver == "paper"
        rule = {"tau": study.tau, "max_iterations": study.max_iterations} if is_paper else {"tol": study.tol}
        cases = [
            self._case(pair, size, seed, divergence) | {"epsilon": epsilon} | rule
            for size, seed, pair, divergence, epsilon in product(
                study.sizes, study.seeds, study.pairs, study.divergences, study.epsilons
            )
        ]
        run = self.loop if is_paper else self._ours
        return complete(self._table(f"sweep_{solver}"), cases, lambda case: run(case).figures())

    def push(self) -> list[Row]:
        """Measure how far one gradient step leaves the points from their exact partners, at equal iterations."""
        study = self.study
        rule = {"tau": study.tau, "max_iterations": study.push_iterations}
        cases = [
            self._case(pair, study.sizes[0], study.seeds[0], divergence) | rule
            for pair, divergence in product(study.pairs, study.divergences)
        ]
        return complete(self._table("push"), cases, self._push)

    def tolerance(self) -> list[Row]:
        """Measure the marginal error and the time of the paper's loop against τ."""
        study = self.study
        cases = [
            self._case(study.pairs[0], study.sizes[0], study.seeds[0], divergence)
            | {"epsilon": epsilon, "tau": tau, "max_iterations": study.tau_iterations}
            for (divergence, epsilon), tau in product(study.tau_epsilons.items(), study.taus)
        ]
        return complete(self._table("tolerance"), cases, lambda case: self.loop(case).figures())

    def loop(self, case: Row) -> Run:
        """Run the paper's loop with the settings of one case."""
        limit = int(case["max_iterations"])
        return paper_loop(self.problem(case), case["divergence"], case["epsilon"], case["tau"], limit)

    def _ours(self, case: Row) -> Run:
        return ours(self.problem(case), case["divergence"], case["epsilon"], case["tol"])

    def _push(self, case: Row) -> Row:
        epsilon, run = self._tuned(case)
        bias = (run.pushed() - run.problem.partners).square().sum(1).mean().sqrt()
        return {"epsilon": epsilon, "bias": float(bias)} | run.figures()

    def _tuned(self, case: Row) -> tuple[float, Run]:
        """Find an ε at which the loop meets τ just within its iterations.

        The search comes from above, since at a tiny ε f hardly moves, and the rule is met at once.
        """
        epsilon, too_small, large_enough, best = 0.1, 0.0, math.inf, None
        for _ in range(TUNING_TRIALS):
            run = self.loop(case | {"epsilon": epsilon})
            if not run.met_rule:
                too_small = epsilon
            else:
                large_enough = epsilon
                if best is None or run.iterations >= best[1].iterations:
                    best = epsilon, run
                if run.iterations >= (1 - TUNING_SLACK) * case["max_iterations"]:
                    break
            if large_enough == math.inf:
                epsilon *= 4
            else:
                epsilon = math.sqrt(too_small * large_enough) if too_small else epsilon / 4
        if best is None:
            raise ValueError(f"No ε lets the loop meet τ in {case}. Raise tau or push_iterations.")
        return best

    def _case(self, pair: str, size: int, seed: int, divergence: str) -> Row:
        return {"source": self.study.source, "pair": pair, "size": size, "seed": seed, "divergence": divergence}

    def _table(self, name: str) -> Path:
        return self.study.output / f"{name}.csv"
