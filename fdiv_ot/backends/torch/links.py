"""Find the links of a secant step, as `core.links` defines them, in a block of rows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.devices import running_sum
from ...core.links import GOLDEN, inactive_slope, link_slopes
from ...core.records import Links
from ...core.tuning import SAMPLED_LINKS, SECANT_LINKS
from ...formulas import for_divergence
from ...geometry.problem import Problem
from .blocks import Block, Pairs


def find_links(problem: Problem, block: Block, f: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
    """Return the links of a block's rows, with the links in the last dimension.

    A pair may be linked from both of its ends, so each gives its edge half of the pair's slope.
    """
    phi, rows, best = problem.divergence, block.rows, block.best_column
    a, best_weight = problem.a[:, rows, None], problem.b.gather(1, best)[..., None]
    largest = (block.best_profit + f[:, rows])[..., None] / block.epsilon - phi.origin
    largest = largest.minimum(phi.exponent(1 / a.minimum(best_weight)))  # Rounding could put it past a pole.
    pairs = block.pairs_above(problem.min_exponent - largest[..., 0])
    if pairs.columns is not None:
        pairs = Pairs(rows, pairs.columns.sort(2).values)
    slopes = problem.densities(block.gaps(pairs).add_(largest))[1].where(a > 0, 0)

    # The secant links go to the nearest inactive pairs. A row without weight has none.
    # The keys are `link_distance`, computed in place because they cover all pairs.
    active = slopes >= for_divergence(inactive_slope, phi)(1 / a.maximum(best_weight))
    keys = block.gaps(Pairs(rows, None)).square_().div_(problem.cost.column_separation(best).add_(1e-300))
    if pairs.columns is None:
        keys.masked_fill_(active, math.inf)
    else:
        keys.scatter_(2, pairs.columns, pairs.select(keys).masked_fill_(active, math.inf))
    if keys.shape[2] < SECANT_LINKS:
        keys = pad(keys, (0, SECANT_LINKS), value=math.inf)
    keys, nearest = keys.topk(SECANT_LINKS, largest=False)
    exists, places = (keys < math.inf) & (a > 0), torch.arange(SECANT_LINKS, device=a.device)
    secant = Pairs(rows, nearest := nearest.where(exists, 0))
    t, partner = (block.gaps(secant) + largest).where(exists, -math.inf), secant.of_columns(problem.b)
    demands = demand[:, rows, None], secant.of_columns(partner_demand)
    expected = 0.5**places * demands[0] * demands[1] / a.maximum(partner)
    both_slopes = for_divergence(link_slopes, phi)(t, problem.min_exponent, expected)
    slope, extra_slope = (part.where(t > -math.inf, 0) for part in both_slopes)

    # The others are a systematic sample in proportion to b · slope. Its first mark keeps clear of both ends.
    passed = running_sum(pairs.of_columns(problem.b) * slopes)
    spacing = passed[..., -1:] / SAMPLED_LINKS
    first = 0.001 + 0.998 * (torch.arange(rows.start, rows.stop, dtype=a.dtype, device=a.device) * GOLDEN % 1)
    marks = spacing * (first[:, None] + torch.arange(SAMPLED_LINKS, device=a.device))
    sampled = torch.searchsorted(passed, marks).clamp_max(passed.shape[2] - 1)
    if pairs.columns is not None:
        sampled = pairs.columns.gather(2, sampled)

    weights = a * partner * (0.5 * slope + extra_slope), (0.5 * a * spacing).expand_as(marks)
    return Links(torch.cat([nearest, sampled], 2), torch.cat(weights, 2), extra_slope)
