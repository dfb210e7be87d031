"""The links of a careful step, found in a dense block of rows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.devices import running_sum
from ...core.newton import AHEAD, DRAWN, GOLDEN, light_slope, link_room, link_slopes, remoteness
from ...formulas import for_divergence
from ...geometry.costs import Cost, Points, Quadratic
from ...geometry.problem import Links, Problem


def find_links(
    problem: Problem, rows: slice, heights: Tensor, level: Tensor, best: Tensor, urge: Tensor, partner_urge: Tensor
) -> Links:
    """From `heights` (B, rows, m) under the top, (top + f) / ε, and the top's column. Links are the last dimension."""
    phi, a, b = problem.divergence, problem.a[:, rows, None], problem.b[:, None].expand_as(heights)
    top_weight = b.gather(2, best[..., None])
    # Rounding could put an exponent past a pole.
    t = heights + (level[..., None] - phi.origin).minimum(phi.exponent(1 / a.minimum(top_weight)))
    slopes = problem.densities(t)[1].where(a > 0, 0)

    light = (slopes < for_divergence(light_slope, phi)(1 / a.maximum(top_weight))) & (a > 0)
    keys = remoteness(-heights, _squares_from(problem.cost, best)).where(light, math.inf)
    keys, ahead = pad(keys, (0, AHEAD), value=math.inf).topk(AHEAD, largest=False)
    ahead, ranks = ahead.where(keys < math.inf, 0), torch.arange(AHEAD, device=a.device)
    t = t.gather(2, ahead).where(keys < math.inf, -math.inf)
    partner, urges = b.gather(2, ahead), (urge[:, rows, None], partner_urge[:, None].expand_as(b).gather(2, ahead))
    found = for_divergence(link_slopes, phi)(t, problem.floor, 0.5**ranks * urges[0] * urges[1] / a.maximum(partner))
    slope, steeper = (part.where(t > -math.inf, 0) for part in found)
    room = for_divergence(link_room, phi)(t, a, partner, *urges).where(t > -math.inf, math.inf)

    # Evenly spaced marks along each row's slopes, from a random first one.
    passed = running_sum(b * slopes)
    spacing = passed[..., -1:] / DRAWN
    first = 0.001 + 0.998 * (torch.arange(rows.start, rows.stop, dtype=a.dtype, device=a.device) * GOLDEN % 1)
    marks = spacing * (first[:, None] + torch.arange(DRAWN, device=a.device))
    drawn = torch.searchsorted(passed, marks).clamp_max(passed.shape[2] - 1)

    weights = a * partner * (0.5 * slope + steeper), (0.5 * a * spacing).expand_as(marks)
    return Links(torch.cat([ahead, drawn], 2), torch.cat(weights, 2), steeper, room)


def _squares_from(cost: Cost, best: Tensor) -> Tensor:
    """The squared distances from each row's best column to all columns, where `remoteness` takes them."""
    if not (isinstance(cost, Points) and cost.low_dimensional and cost.metric is Quadratic):
        return cost.tensors[0].new_ones(())
    return 2 * Points(cost.y.take_along_dim(best[..., None], 1), cost.y, Quadratic).block(slice(None))
