"""Which items may step in float32. It is decided on the device, item by item.

float32 only ever brings an item nearer. A transform that might meet `tol` is done again in float64, so
convergence is never declared on float32 sums.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Iterate, Problem
from ...rules.root import row_target

ROUNDING = 2.0**-24
# The relative error that float32 may leave in a row's mass.
SINGLE_ACCURACY = 1e-5
# float32 is not trusted at all once rounding moves this share of the mass.
MOST_BLUR = 1e-2
# Nor after this many transforms at one ε.
PATIENCE = 20


class Precision(NamedTuple):
    """The state of a descent, each (B,)."""

    single: Tensor  # whether the item is in float32
    age: Tensor  # its transforms at the present ε; it stays at PATIENCE once there

    def advanced(self, cooled: Tensor, active: Tensor) -> "Precision":
        """For the next transform. A new ε earns float32 another try, unless the item has been slow."""
        age = (self.age + active).masked_fill(cooled & (self.age < PATIENCE), 0)
        return Precision(((self.single | cooled) & (age < PATIENCE)).where(active, self.single), age)


def first_precision(problem: Problem) -> Precision | None:
    """None stands for float64 throughout, which a pole needs: its slopes outgrow float32.

    So does a part of the rows, whose sums cannot tell how far the solution is.
    """
    if problem.divergence.has_pole or problem.ranks.count > 1:
        return None
    age = problem.a.new_zeros(len(problem.a), dtype=torch.int64)
    return Precision(age == 0, age)


def single_suffices(problem: Problem, iterate: Iterate) -> Tensor:
    """The items (B,) whose float32 transform is sound, and too far from the solution for rounding to matter.

    Rounding g and the costs moves a share `blur` of the mass. A step gains about error² on the same scale,
    so below error = √blur the line search could not tell a gain from noise.
    """
    a, b = problem.a / problem.unit, problem.b / problem.unit
    rows = (a * (row_target(iterate.f, 0.0, 1 / problem.rho[0]) - iterate.row_mass).abs()).sum(1)
    error = (b * (row_target(iterate.g, 0.0, 1 / problem.rho[1]) - iterate.column_mass).abs()).sum(1)
    size = (a * iterate.row_slope * iterate.top.abs()).sum(1) + (b * iterate.column_slope * iterate.g.abs()).sum(1)
    blur = ROUNDING * (1 + size / iterate.epsilon[:, 0])
    finite = torch.cat(iterate[2:], 1).sum(1).isfinite()
    return finite & (rows + blur < MOST_BLUR) & (error > (rows + blur.sqrt()).clamp_min(2 * problem.tol))
