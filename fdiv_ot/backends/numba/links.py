"""The links of a careful step: finding each row's, and their part in a Hessian product."""

from typing import NamedTuple

import numpy as np

from ...core.links import GOLDEN, inactive_slope, link_distance, link_headroom, link_slopes
from ...core.tuning import SAMPLED_LINKS, SECANT_LINKS
from .boxes import QUADRATIC
from .lanes import WIDTH, Lanes, gather, join_bits, load, maximum, minimum, shift_bits, spread, store, where
from .walk import DIMENSION, Group, Pairs, exponent, phi

LANE_NUMBERS = np.arange(float(WIDTH))
NO_LINK = 2.0**1000


class Links(NamedTuple):
    """The arguments and the results of `Backend.links`."""

    demand: np.ndarray  # (B, n)
    partner_demand: np.ndarray  # (B, m)
    partners: np.ndarray  # (B, LINKS, n)
    weights: np.ndarray  # (B, LINKS, n)
    extra_slope: np.ndarray  # (B, AHEAD, n)
    room: np.ndarray  # (B, AHEAD, n)


def find(pairs: Pairs, group: Group, job: Links) -> None:
    """The action behind `Backend.links`. It keeps three of each kind in registers, as AHEAD and DRAWN say."""
    item, number, b = group.item, group.number, pairs.b[group.item]
    a = load(pairs.a[item], number)
    light = inactive_slope(1 / maximum(a, gather(b, group.best)))
    # Evenly spaced marks along each row's slopes, from a random first one.
    spacing = group.slope / SAMPLED_LINKS
    mark = spacing * (0.5 + 0.998 * _signed_fraction((load(LANE_NUMBERS, 0) + number * WIDTH) * GOLDEN))
    one = two = three = spread(NO_LINK)  # their remoteness, tagged with their places in the group's list
    axes = DIMENSION if QUADRATIC else 0
    y, centre = pairs.y[item], group.depths[len(b) * WIDTH :]  # the best columns' points, in spare room
    for axis in range(axes):
        store(centre, axis, gather(y[axis], group.best))
    first = second = third = passed = place = spread(0.0)
    for k, j in enumerate(group.columns):
        t, p = exponent(group, k, group.z), load(group.densities, k)
        w = where(p > 0, phi.slope(t, p), 0.0)
        first = where(passed < mark, place, first)
        second = where(passed < mark + spacing, place, second)
        third = where(passed < mark + 2 * spacing, place, third)
        passed += b[j] * w
        square = spread(0.0 if axes else 1.0)
        for axis in range(axes):
            square += (y[axis, j] - load(centre, axis)) * (y[axis, j] - load(centre, axis))
        key = _tagged(where(w < light, minimum(link_distance(group.z - t, square), NO_LINK), NO_LINK), place)
        three = minimum(three, maximum(two, key))
        two = minimum(two, maximum(one, key))
        one, place = minimum(one, key), place + 1
    ahead, drawn, expected = (one, two, three), (first, second, third), 1.0
    for k in range(SECANT_LINKS):
        place = _tag(ahead[k])
        t = where(ahead[k] < NO_LINK, gather(group.depths, place * WIDTH + load(LANE_NUMBERS, 0)) + group.z, -np.inf)
        j = gather(group.columns, place)
        partner = gather(b, j)
        demand, partner_demand = load(job.demand[item], number), gather(job.partner_demand[item], j)
        slope, extra_slope = link_slopes(
            t, pairs.min_exponent, expected * demand * partner_demand / maximum(a, partner)
        )
        extra_slope, expected = where(a > 0, where(t > -np.inf, extra_slope, 0.0), 0.0), 0.5 * expected
        store(job.partners[item, k], number, j)
        store(job.weights[item, k], number, a * partner * (where(t > -np.inf, 0.5 * slope, 0.0) + extra_slope))
        store(job.extra_slope[item, k], number, extra_slope)
        store(
            job.room[item, k], number, where(t > -np.inf, link_headroom(t, a, partner, demand, partner_demand), np.inf)
        )
    for k in range(SAMPLED_LINKS):
        store(job.partners[item, SECANT_LINKS + k], number, gather(group.columns, drawn[k]))
        store(job.weights[item, SECANT_LINKS + k], number, 0.5 * a * spacing)


def carry(senders: Links, receivers: Links, item: int, values: np.ndarray, sums: np.ndarray) -> None:
    """Add one side's `values` to the other's `sums`, times what the links of both add to the slopes."""
    for k in range(SECANT_LINKS):
        partners, extra_slope = senders.partners[item, k], senders.extra_slope[item, k]
        for point in range(len(partners)):
            sums[partners[point]] += extra_slope[point] * values[point]
        partners, extra_slope = receivers.partners[item, k], receivers.extra_slope[item, k]
        for point in range(len(partners)):
            sums[point] += extra_slope[point] * values[partners[point]]


def _tagged(key: Lanes, place: Lanes) -> Lanes:
    """With the place in its last 30 bits, so that it takes that along through a sort."""
    return join_bits(shift_bits(shift_bits(key, -30), 30), shift_bits(shift_bits(place + 2.0**52, 12), -12))


def _tag(key: Lanes) -> Lanes:
    return join_bits(shift_bits(shift_bits(key, 34), -34), 2.0**52) - 2.0**52


def _signed_fraction(value: Lanes) -> Lanes:
    """The distance from the nearest integer."""
    return value - ((value + 2.0**52) - 2.0**52)
