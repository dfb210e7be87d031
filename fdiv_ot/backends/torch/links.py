"""Find the links of a secant step, as `core.links` defines them, in a dense block of rows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.devices import running_sum
from ...core.links import GOLDEN, inactive_slope, link_distance, link_slopes
from ...core.records import Links
from ...core.tuning import SAMPLED_LINKS, SECANT_LINKS
from ...formulas import for_divergence
from ...geometry.problem import Problem


def find_links(
    problem: Problem, rows: slice, gaps: Tensor, largest: Tensor, best: Tensor, demand: Tensor, partner_demand: Tensor
) -> Links:
    """Return the links of k rows, with the links in the last dimension.

    `gaps` (B, k, m) are the exponents less each row's largest, which lies at the column `best` (B, k). `largest` is
    (best_profit + f) / ε. A pair may be linked from both of its ends, so each gives its edge half of the pair's slope.
    """
    phi, a, b = problem.divergence, problem.a[:, rows, None], problem.b[:, None].expand_as(gaps)
    best_weight = b.gather(2, best[..., None])
    # Rounding could put an exponent past a pole.
    t = gaps + (largest[..., None] - phi.origin).minimum(phi.exponent(1 / a.minimum(best_weight)))
    slopes = problem.densities(t)[1].where(a > 0, 0)

    # The secant links go to the nearest inactive pairs.
    inactive = (slopes < for_divergence(inactive_slope, phi)(1 / a.maximum(best_weight))) & (a > 0)
    keys = link_distance(-gaps, problem.cost.column_separation(best)).where(inactive, math.inf)
    keys, nearest = pad(keys, (0, SECANT_LINKS), value=math.inf).topk(SECANT_LINKS, largest=False)
    nearest, places = nearest.where(keys < math.inf, 0), torch.arange(SECANT_LINKS, device=a.device)
    t, partner = t.gather(2, nearest).where(keys < math.inf, -math.inf), b.gather(2, nearest)
    demands = demand[:, rows, None], partner_demand[:, None].expand_as(b).gather(2, nearest)
    expected = 0.5**places * demands[0] * demands[1] / a.maximum(partner)
    both_slopes = for_divergence(link_slopes, phi)(t, problem.min_exponent, expected)
    slope, extra_slope = (part.where(t > -math.inf, 0) for part in both_slopes)

    # The others are a systematic sample in proportion to b · slope. Its first mark keeps clear of both ends.
    passed = running_sum(b * slopes)
    spacing = passed[..., -1:] / SAMPLED_LINKS
    first = 0.001 + 0.998 * (torch.arange(rows.start, rows.stop, dtype=a.dtype, device=a.device) * GOLDEN % 1)
    marks = spacing * (first[:, None] + torch.arange(SAMPLED_LINKS, device=a.device))
    sampled = torch.searchsorted(passed, marks).clamp_max(passed.shape[2] - 1)

    weights = a * partner * (0.5 * slope + extra_slope), (0.5 * a * spacing).expand_as(marks)
    return Links(torch.cat([nearest, sampled], 2), torch.cat(weights, 2), extra_slope)
