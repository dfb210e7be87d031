"""What the driver hands to each start, and what it gets back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.control import NEAR_ZERO, SolverState
from ..core.records import DescentResult
from ..core.stopping import StopCriteria
from ..geometry.scales import Scales
from .criteria import Request
from .descent import descend


class Guess(NamedTuple):
    """A potential to start from, with the work that it took to find."""

    g: Tensor  # (B, m)
    epsilon: Tensor  # (B, 1): the ε that it is for
    steps: Tensor | int = 0
    work: Tensor | int = 0
    levels: int = 1

    @staticmethod
    def after(result: DescentResult) -> "Guess":
        return Guess(result.iterate.g, result.iterate.epsilon, result.state.steps, result.work, result.levels)


class Attempt(NamedTuple):
    """A descent on the problem itself, and the facts about it that the host decides on."""

    result: DescentResult
    all_converged: bool
    above_epsilon: bool  # whether an item has ended above the ε that was asked
    near_zero: bool  # whether all items have converged, and some as NEAR_ZERO


@dataclass(frozen=True)
class Task:
    """One request on one problem."""

    backend: Backend
    request: Request
    scales: Scales
    criteria: StopCriteria
    guess: Guess | None  # from the user's warm start

    @property
    def epsilon(self) -> Tensor:
        """The ε that was asked for, or else the default. The criteria's target is never below what float64 resolves."""
        return self.criteria.epsilon if self.request.epsilon is None else self.request.epsilon

    def descend(
        self, guess: Guess, state: SolverState, criteria: StopCriteria | None = None, gradients: bool = True
    ) -> Attempt:
        """Descend from the guess, under the task's own criteria unless others are given, and add up the work."""
        gradients = gradients and self.request.gradients
        result = descend(self.backend, guess.g, state, criteria or self.criteria, self.scales.sensitivity, gradients)
        work = result.work + guess.work if isinstance(guess.work, Tensor) else result.work
        return self.judged(result._replace(work=work, levels=guess.levels))

    def judged(self, result: DescentResult) -> Attempt:
        """Read all facts from the device as one number, which takes one wait."""
        above = (result.iterate.epsilon > self.epsilon).any()
        is_above, least = divmod(float(torch.add(result.state.converged.min(), above, alpha=2)), 2)
        return Attempt(result, all_converged=least > 0, above_epsilon=is_above > 0, near_zero=least == NEAR_ZERO)
