"""The fixed-support barycenter, by gluing plans and projecting their means on the support.

The plans from the present barycenter to the k measures are *glued*: each row's mass is cut into pieces that go to one
point of every measure. The best place for such a piece is the support's nearest point to the mean of those k points.
Moving all pieces there lowers the objective. It gives the optimum in one step on a line, and for two measures up to the
rounding to the support.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import progress
from ...core.coupling import Coupling
from ...core.devices import running_sum
from ...core.indexing import scatter
from ...core.set_up import resolvable_epsilon
from ...frontend.clouds import Marginals, read_clouds
from ...frontend.potentials import transformed
from ...frontend.settings import Settings
from ...frontend.transport import Transport
from ...solution import solution_of
from .reading import Measures
from .steps import Outcome, negligible_objective, transported
from .tuning import ROUNDING_SHARE, TIE_SHARE

# A piece starts at most this far into its row, so that adding the row's index cannot round it into the next row.
LAST_START = 1 - 2**-20


class Pieces(NamedTuple):
    masses: Tensor  # (P,)
    means: Tensor  # (P, d): of the points that each piece is sent to
    rows: Tensor  # (P,): the point of the barycenter that it comes from


def fixed_support(measures: Measures, settings: Settings, steps: int) -> Outcome:
    """Take at most so many steps from the measure with the largest share. All measures have the same points."""
    support, first = measures.points[0], int(measures.shares.argmax())
    a, negligible = measures.masses[first], negligible_objective(measures)
    if (measures.masses == a).all():
        return Outcome(a, is_settled=True)
    # The first barycenter is one of the measures, so its plan to that one is the identity, which needs no solve.
    targets = Measures._make(each[(measures.masses != a).any(1)] for each in measures)
    best, least, generator = Outcome(a, is_settled=False), math.inf, torch.Generator().manual_seed(0)
    for step in range(1, steps + 1):
        progress.describe(f"barycenter step {step}")
        x, masses = support[a > 0], a[a > 0]
        transport = transported(x, masses, targets, settings)
        objective = float(targets.shares @ transport.optimum.cost)
        slack = settings.tol * objective + negligible
        if objective > least - slack:
            return Outcome(a, True, transport.failure()) if objective < least else best._replace(is_settled=True)
        best, least = Outcome(a, False, transport.failure()), objective
        direction = torch.randn(support.shape[1], generator=generator, dtype=torch.float64, device="cpu")
        pieces = _glued(transport, x, masses, targets, support @ direction.to(support.device))
        a, rounding = _projected(pieces, support, TIE_SHARE * objective + negligible, settings)
        gain = float(pieces.masses @ (pieces.means - x[pieces.rows]).square().sum(1)) / 2 - rounding
        if gain <= slack:
            return best._replace(is_settled=True)
        if len(targets.shares) == 1 and rounding <= ROUNDING_SHARE * (objective - gain):
            return best._replace(result=a, is_settled=True)
        targets = measures
    return best._replace(result=a)


def _glued(transport: Transport, x: Tensor, a: Tensor, targets: Measures, keys: Tensor) -> Pieces:
    """Glue the plans from the points x with the weights a. The shares that the `targets` lack stay at x.

    Within each row, every plan lists its columns in the order of their `keys` (m,). A piece is an interval of the
    row's mass in which no plan changes its column, so the pieces' means are a running sum over those changes.
    """
    plan, support = solution_of(transport)._coupling, targets.points[0]
    ranks = keys.argsort().argsort()
    order = (plan.lines()[0] * len(keys) + ranks[plan.column]).argsort()
    plan = Coupling(plan.item[order], plan.row[order], plan.column[order], plan.mass[order], plan.size)
    line, pulls = plan.lines()[0], targets.shares[plan.item, None] * (support[plan.column] - x[plan.row])
    shares = plan.mass / scatter(plan.mass, line, a.expand(plan.size[0], -1)).flatten()[line]
    is_first = torch.cat([line.new_ones(1, dtype=torch.bool), line[1:] != line[:-1]])
    before = running_sum(shares) - shares
    starts = plan.row + (before - before[is_first][is_first.cumsum(0) - 1]).clamp(0, LAST_START)

    starts, order = starts.sort(stable=True)
    rows, changes = plan.row[order], (pulls - pulls.roll(1, 0).masked_fill(is_first[:, None], 0))[order]
    totals = running_sum(changes.T).T
    moves = totals - (totals - changes)[torch.searchsorted(rows, rows)]  # The sum starts anew in each row.
    masses = a[rows] * (torch.cat([starts[1:], rows[-1:] + 1]).minimum(rows + 1) - starts)
    return Pieces(*(field[masses > 0] for field in (masses, x[rows] + moves, rows)))


def _projected(pieces: Pieces, support: Tensor, tie: float, settings: Settings) -> tuple[Tensor, float]:
    """Return the weights (m,) that the pieces give to their nearest points of the support, and the cost of that move.

    This is the c-transform of g = 0 under chi2, at an ε at which a row reaches at most `tie` beyond its nearest point.
    """
    plain = Settings(backend=settings.backend)
    batch = read_clouds(pieces.means, support, Marginals(pieces.masses), plain).batch()
    epsilon = resolvable_epsilon(support.new_full((1, 1), tie / (2 * len(support))), support.var(0, correction=0).sum())
    _, iterate = transformed(batch, plain, torch.zeros_like(batch.y.weights), epsilon)
    a = batch.y.restored(iterate.column_mass)[0]
    return a / a.sum(), float((batch.x.weights * iterate.row_cost).sum())
