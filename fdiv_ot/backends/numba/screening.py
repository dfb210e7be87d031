"""The Numba backend with a way for sparse plans in many dimensions, where no box helps: steps on listed pairs alone.

It goes in rounds: list the pairs at the present g, and take some steps on them, with the columns on a leash. It ends
when fresh lists need no step and provably hold the whole plan, so the result is that of a pass over all pairs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.control import SolverState
from ...core.records import DescentResult, Iterate, Sensitivity
from ...core.stopping import StopCriteria
from ...geometry.problem import Problem
from .actions import ENTRIES
from .arrays import padded
from .backend import NumbaBackend
from .lanes import WIDTH
from .screen import Screen

# Counting a pair as its dimension plus PAIR_WORK, an item with less work is solved sooner on all pairs.
PAIR_WORK = 100
LEAST_WORK = 2**29
# A row has room for ROOM pairs at first, or four times that with an exponential tail. Then it has SPARE times its
# entries, if that is more, and GROWTH times what it had if that proved too little.
ROOM = 48
SPARE = 4
GROWTH = 4
# Costs are exact for the pairs in the plan, and for those short of it by this share of their row's range.
MARGIN = 0.25
STEPS_PER_ROUND = 12
# At first, a column expects all its mass of unlisted rows if it rises FIRST_TRUST times the lists' depth. That grows
# by up to LOOSEN in each round whose error fresh lists confirm, give or take NO_SURPRISE.
FIRST_TRUST = 5.0
LOOSEN = 20.0
NO_SURPRISE = 0.01
# A rough descent ends on this error, unconfirmed.
ROUGH_ERROR = 0.05
# Steps that end above this error are dropped with their lists.
ASTRAY = 0.5
# Lists are given up after so many rounds, or once they take this share of all pairs, or this many more than at first.
MOST_ROUNDS = 25
MOST_SHARE = 0.25
MOST_LISTED = 2**24


class ScreeningBackend(NumbaBackend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        work = math.prod(problem.cost.shape[1:]) * (problem.cost.tensors[0].shape[2] + PAIR_WORK)
        self.screens = _can_screen(problem) and work >= LEAST_WORK
        self._screen: Screen | None = None
        self._first_room = ROOM if problem.divergence.tail == "zero" else 4 * ROOM
        self._room = np.full(self.layout.a.shape if self.screens else 0, self._first_room)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        while self.screens and self._list(g, bars := np.full(self._room.shape, -math.inf)) is not None:
            iterate = super().transform(g, epsilon, previous)
            if self._is_whole(iterate, bars):
                return iterate
        return super().transform(g, epsilon, previous, active)

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        if self.screens and approximate:
            self._list(g, np.full(self._room.shape, math.inf))
            self.screens = False  # and so it keeps these lists
        return super().transform_once(g, epsilon)

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        if not self.screens:
            return super().fused_descent(g, state, criteria, sensitivity, gradients)
        bars, trust = np.full(self._room.shape, math.inf), torch.full_like(self.problem.unit_mass, FIRST_TRUST)
        work, sensitivity, start = torch.zeros(2, dtype=torch.int64), sensitivity or Sensitivity(), (g, state)
        last: DescentResult | None = None
        for _ in range(MOST_ROUNDS):
            if (depths := self._list(g, bars)) is None:
                break
            if last is not None:
                error = self._error(super().transform(g, state.epsilon))
                surprise = (error + last.residuals.error) / (self._error(last.iterate) + NO_SURPRISE)
                trust = trust * (LOOSEN / surprise.clamp_min(1) ** 3).clamp_min(0.1)
            steps, proximal_weight = 0 * trust + state.steps, (1 / (trust * depths)).nan_to_num(0, 0, 0)
            brief = criteria._replace(max_steps=(steps + STEPS_PER_ROUND).clamp_max(criteria.max_steps))
            last = self.descent(g, state, brief, sensitivity._replace(proximal_weight=proximal_weight), gradients)
            iterate, expected, work = last.iterate, self._error(last.iterate), work + last.work
            stayed = torch.equal(last.state.steps, steps)
            if (criteria.is_coarse and (expected < ROUGH_ERROR).all()) or (stayed and self._is_whole(iterate, bars)):
                return last._replace(work=work)
            self._make_room()
            g, bars = iterate.g, padded(iterate.best_profit - (1 + MARGIN) * self._span(iterate))
            state = SolverState(iterate.epsilon, last.state.step_type, steps=last.state.steps)
        self._give_up()
        if last is not None and (self._error(last.iterate) > ASTRAY).any():
            g, state = start
        return super().fused_descent(g, state, criteria, sensitivity, gradients)

    def build_kernels(self, iterate: Iterate) -> None:
        super().build_kernels(iterate)
        if _can_screen(self.problem):
            for dtype in (torch.float32, torch.float64):
                room = np.full(self.layout.a.shape, WIDTH)
                picks, _ = Screen(self.layout, dtype).picks(iterate.g, room, np.zeros(room.shape))
                picks.by_rows(self.layout.items, self.layout.groups * WIDTH, self.layout.width)

    def release(self) -> None:
        super().release()
        self._screen = None

    def _list(self, g: Tensor, bars: np.ndarray) -> Tensor | None:
        """Returns how far each column may rise before unlisted pairs matter; or None if lists no longer pay."""
        layout, room = self.layout, np.minimum(self._room, self.layout.width)
        if room.mean() > min(MOST_SHARE * layout.width, self._first_room + MOST_LISTED / room.size):
            self._give_up()
            return None
        self._screen = self._screen or Screen(layout, torch.float32)
        asked = bars.copy()
        picks, depths = self._screen.picks(g, room, bars)
        if self._screen.dtype == torch.float32 and not (self._screen.is_sharp and self._screen.is_sound):
            self._screen, bars[:] = Screen(layout, torch.float64), asked
            picks, depths = self._screen.picks(g, room, bars)
        layout.take(picks)
        return depths

    def _is_whole(self, iterate: Iterate, bars: np.ndarray) -> bool:
        """Whether its plan lies wholly above the `bars`. If not, the next lists will be longer."""
        short = bars[:, : self.layout.n] > (iterate.best_profit - self._span(iterate)).numpy()
        if not short.any():
            self.layout.listed_for = iterate.g, iterate.epsilon
        elif (bars < math.inf).all():
            self._room[:, : self.layout.n][short] *= GROWTH
        return not short.any()

    def _make_room(self) -> None:
        entries = self.workspace.job.transform.rows[ENTRIES].astype(np.int64)
        self._room = np.maximum(self._room, SPARE * entries // WIDTH * WIDTH)

    def _give_up(self) -> None:
        self.screens, self._screen = False, None
        self.layout.take(None)

    def _error(self, iterate: Iterate) -> Tensor:
        """Of the columns, without what their leashes lend."""
        deficit = self.problem.columns.penalty.target(iterate.g) - iterate.column_mass
        return (self.problem.b * deficit.abs()).sum(1, True) / self.problem.unit_mass

    def _span(self, iterate: Iterate) -> Tensor:
        """How far below its top each row's plan reaches."""
        return iterate.epsilon * (iterate.z - self.problem.min_exponent).clamp_min(0)


def _can_screen(problem: Problem) -> bool:
    metric = problem.cost.kernel_metric
    return bool(metric and metric.sums_squares) and not problem.cost.low_dimensional and problem.has_sparse_plan
