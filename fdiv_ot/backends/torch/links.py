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
    largest = largest_exponents(problem, (block.best_profit + f[:, rows])[..., None], block.epsilon, a, best_weight)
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
    exists = (keys < math.inf) & (a > 0)
    secant = Pairs(rows, nearest := nearest.where(exists, 0))
    t, partner = (block.gaps(secant) + largest).where(exists, -math.inf), secant.of_columns(problem.b)
    weights, extra_slope = secant_links(problem, t, a, demand[:, rows], partner, secant.of_columns(partner_demand))

    # The others are a systematic sample in proportion to b · slope.
    passed = running_sum(pairs.of_columns(problem.b) * slopes)
    marks = passed[..., -1:] * sample_marks(rows, a)
    sampled = torch.searchsorted(passed, marks).clamp_max(passed.shape[2] - 1)
    if pairs.columns is not None:
        sampled = pairs.columns.gather(2, sampled)

    weights = torch.cat([weights, (0.5 * a * passed[..., -1:] / SAMPLED_LINKS).expand_as(marks)], 2)
    return Links(torch.cat([nearest, sampled], 2), weights, extra_slope)


def largest_exponents(problem: Problem, excess: Tensor, epsilon: Tensor, a: Tensor, best_weight: Tensor) -> Tensor:
    """Return the rows' z, given f + best_profit. It is capped, since rounding could put it past a pole."""
    phi = problem.divergence
    return (excess / epsilon - phi.origin).minimum(phi.exponent(1 / a.minimum(best_weight)))


def secant_links(
    problem: Problem, t: Tensor, a: Tensor, demand: Tensor, partner_weight: Tensor, partner_demand: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the weights and the extra slopes of links with the exponents t (B, k, SECANT_LINKS), -inf for none."""
    shares = 0.5 ** torch.arange(SECANT_LINKS, device=a.device)
    expected = shares * demand[..., None] * partner_demand / a.maximum(partner_weight)
    both_slopes = for_divergence(link_slopes, problem.divergence)(t, problem.min_exponent, expected)
    slope, extra_slope = (part.where(t > -math.inf, 0) for part in both_slopes)
    return a * partner_weight * (0.5 * slope + extra_slope), extra_slope


def sample_marks(rows: slice, like: Tensor) -> Tensor:
    """Return evenly spaced shares (k, SAMPLED_LINKS) of each row's slopes. The first keeps clear of both ends."""
    first = 0.001 + 0.998 * (torch.arange(rows.start, rows.stop, dtype=like.dtype, device=like.device) * GOLDEN % 1)
    return (first[:, None] + torch.arange(SAMPLED_LINKS, device=like.device)) / SAMPLED_LINKS
