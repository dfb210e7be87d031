"""Notice the items that have stopped improving."""

import math

import torch
from torch import Tensor

# A step is idle if it leaves the error above nine tenths of its best at this ε. After IDLE_STEPS in a row, an item
# is reheated and must then cool from STRICTER times that error. Out of reheats, it has stalled after STALL_STEPS.
IDLE_STEPS = 12
MOST_REHEATS = 3
STRICTER = 0.2
STALL_STEPS = 60
# An item that a kernel left stuck above this error is reheated at once.
HASTY_ERROR = 0.02


class Watch:
    def __init__(self, error: Tensor, stuck: Tensor) -> None:
        self.best, self.reheats = error, torch.zeros_like(error)
        self.stage_tol = torch.full_like(error, math.inf)  # a bound on the error from which an item may cool
        self.idle = IDLE_STEPS * (stuck & (error > HASTY_ERROR))

    def note(self, error: Tensor, moved: Tensor, new_stage: Tensor) -> None:
        improved = new_stage | (error < 0.9 * self.best)
        self.best, self.idle = error.where(improved, self.best), (self.idle + moved).masked_fill(improved, 0)

    def is_worried(self) -> bool:
        return bool((self.idle >= IDLE_STEPS).any())

    def verdicts(self, unresolved: Tensor) -> tuple[Tensor, Tensor]:
        """Which items have stalled, and which are to be reheated now. Rounding is what stops the `unresolved`."""
        idle = self.idle >= IDLE_STEPS
        reheating = idle & ~unresolved & (self.reheats < MOST_REHEATS)
        self.reheats = self.reheats + reheating
        self.stage_tol = (STRICTER * self.best).where(reheating, self.stage_tol)
        return (idle & unresolved) | (self.idle >= STALL_STEPS), reheating
