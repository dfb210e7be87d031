"""The outer loop, for any problem that can linearise its energy."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import progress
from ...core.indexing import along
from ...frontend.batch import Batch
from ...frontend.prepared import PreparedProblem
from ...frontend.settings import ACCURACY, Settings
from ...frontend.transport import Transport
from ...solver.warm import WarmStart
from .tuning import ZERO_ENERGY


class Quadratic(ABC):
    """A batch of B Gromov-Wasserstein problems.

    A coupling enters the gradient of the energy only through a linear function of it, its *summary* (B, ...).
    """

    @abstractmethod
    def linearised(self, summary: Tensor, settings: Settings) -> Batch:
        """Return the linear problems whose costs are the energy's gradient, up to terms of one row or one column."""

    @abstractmethod
    def measured(self, transport: Transport) -> tuple[Tensor, Tensor]:
        """Return the summary and the energy (B,) of a solved plan. The energy is differentiable with the plan fixed."""

    @property
    @abstractmethod
    def size(self) -> Tensor:
        """The mean squared dissimilarity within the two sides, (B,)."""

    def model_error(self, summary: Tensor, following: Tensor) -> Tensor | float:
        """Return by how much the energy at `following` lies below its linearisation at `summary`, or inf."""
        return math.inf


class Outcome(NamedTuple):
    transport: Transport  # the last linear solve
    summary: Tensor  # of its plan
    objective: Tensor  # (B,): its energy, plus its regulariser if ε was given
    iterations: Tensor  # (B,)
    settled: Tensor  # (B,): whether a further step would have gained less than `tol` of the objective


def descend(
    problem: Quadratic, summary: Tensor, settings: Settings, steps: int, start: WarmStart | None = None
) -> Outcome:
    """Take at most so many steps from a summary. An item that has settled keeps its linear problem."""
    running = torch.ones(len(summary), dtype=torch.bool, device=summary.device)
    best, earlier, iterations = (
        torch.full_like(problem.size, math.inf),
        summary,
        torch.zeros_like(running, dtype=torch.int64),
    )
    for step in range(1, steps + 1):
        progress.describe(f"Gromov-Wasserstein step {step}")
        transport = PreparedProblem(problem.linearised(summary, settings), settings).solve_silently(start)
        following, objective = problem.measured(transport)
        if settings.epsilon is not None:
            objective = objective + transport.optimum.residuals.dual[:, 0] - transport.optimum.cost
        slack = settings.tol * objective.abs() + ZERO_ENERGY * problem.size
        # Between matrices a step can raise the energy. It is then taken back, by solving the problem before it again.
        is_worse = running & (objective > best + slack + min(settings.accuracy, ACCURACY) * objective.abs())
        iterations += running
        running = running & (objective < best - slack) & (problem.model_error(summary, following) > slack)
        if step == steps or not (running | is_worse).any():
            break
        moved = following.where(along(running, summary), earlier.where(along(is_worse, summary), summary))
        earlier, summary, best, start = summary, moved, objective, transport.start
    return Outcome(transport, following, objective, iterations, ~(running | is_worse))
