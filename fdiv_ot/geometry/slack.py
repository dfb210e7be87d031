"""The capped columns of a partial problem and their slack, on tensors. `core.partial` defines the terms."""

import math
from typing import NamedTuple

from torch import Tensor

from ..core.devices import running_sum
from ..core.partial import column_slack, error_share, is_capped
from ..core.records import Iterate
from .problem import Problem


class Deficits(NamedTuple):
    """How far the columns are from their targets. Each field is (B, m)."""

    values: Tensor  # the target less the mass and the slack, over the weight
    slack: Tensor | float = 0.0
    capped: Tensor | None = None  # None unless the transport is partial


def deficits_of(problem: Problem, iterate: Iterate) -> Deficits:
    b, g, mass = problem.b, iterate.g, iterate.column_mass
    if problem.mass is None:
        return Deficits(problem.columns.penalty.target(g) - mass)
    price = price_of(g, b)
    least = mass.where((b > 0) & (g >= price), math.inf).amin(1, True)
    capped = is_capped(b, g, mass, price, least) & (problem.spare > 0)
    room, shares = ((b * values).where(capped, 0).sum(1, True) for values in (1 - mass, error_share(mass)))
    slack = column_slack(mass, (room - problem.spare) / shares).where(capped, 0)
    return Deficits(1 - mass - slack, slack, capped)


def price_of(g: Tensor, b: Tensor) -> Tensor:
    """Return λ, (B, 1): the highest potential of a column with weight."""
    return g.where(b > 0, -math.inf).amax(1, True)


def gauge_of(problem: Problem, g: Tensor) -> Tensor | float:
    """Return the constant c (B, 1) for which g - c and f + c are the potentials of the transposed problem."""
    return 0.0 if problem.mass is None else price_of(g, problem.b)


def clipped(g: Tensor, capped: Tensor | None) -> Tensor:
    """Lower g to the potential that its `capped` columns share, in the items that have any."""
    return g if capped is None else g.minimum(g.where(capped, math.inf).amin(1, True))


def quantile(values: Tensor, weights: Tensor, mass: Tensor) -> Tensor:
    """Return the least of the values (B, n) up to which their weights add up to `mass` (B, 1)."""
    values, order = values.where(weights > 0, math.inf).sort(1)
    place = (running_sum(weights.gather(1, order)) < mass).sum(1, True)
    return values.gather(1, place.minimum((weights > 0).sum(1, True) - 1))


def with_enough_capped(problem: Problem, g: Tensor) -> Tensor:
    """Clip g until the columns at the price can hold the spare weight, which can only raise the dual."""
    if problem.mass is None or ((problem.b * (g >= price_of(g, problem.b))).sum(1, True) >= problem.spare).all():
        return g
    return g.minimum(-quantile(-g, problem.b, problem.spare))
