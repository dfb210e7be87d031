"""The links of a secant step, which `core.links` defines: the action that finds them, and their part in a matvec."""

from typing import NamedTuple

import numpy as np

from ....core.links import GOLDEN, inactive_slope, link_distance, link_slopes
from ....core.tuning import SAMPLED_LINKS, SECANT_LINKS
from ..runtime.lanes import WIDTH, Lanes, broadcast, gather, load, maximum, minimum, or_bits, shift_bits, store, where
from .boxes import QUADRATIC
from .traversal import DIMENSION, PassInputs, RowGroup, exponent, phi

LANE_NUMBERS = np.arange(float(WIDTH))
NO_LINK = 2.0**1000  # a `link_distance` beyond that of any pair
# The first sample lies within this share of its interval, which keeps the samples off the ends of the running sum.
SAMPLE_RANGE = 0.998


class LinkArrays(NamedTuple):
    """The arguments of `Backend.links`, and its results as in `core.records.Links`."""

    demand: np.ndarray  # (B, n)
    partner_demand: np.ndarray  # (B, m)
    partners: np.ndarray  # (B, LINKS, n)
    weights: np.ndarray  # (B, LINKS, n)
    extra_slope: np.ndarray  # (B, SECANT_LINKS, n)


def find_links(inputs: PassInputs, group: RowGroup, arrays: LinkArrays) -> None:
    """Link each row to the inactive pairs of least `link_distance`, and to active pairs drawn by b_j W_ij.

    Three of each kind are kept in registers, so SECANT_LINKS and SAMPLED_LINKS must both be 3.
    """
    item, number, b = group.item, group.number, inputs.b[group.item]
    a = load(inputs.a[item], number)
    max_slope = inactive_slope(1 / maximum(a, gather(b, group.best_column)))
    # Systematic sampling: the marks are evenly spaced along each row's running sum of slopes, from a random first one.
    spacing = group.slope / SAMPLED_LINKS
    mark = spacing * (0.5 + SAMPLE_RANGE * _signed_fraction((load(LANE_NUMBERS, 0) + number * WIDTH) * GOLDEN))
    one = two = three = broadcast(NO_LINK)  # the least distances, tagged with their places in `group.columns`
    axes = DIMENSION if QUADRATIC else 0
    y = inputs.y[item]
    best_point = group.relative_exponents[len(b) * WIDTH :]  # the best columns' points go in spare scratch
    for axis in range(axes):
        store(best_point, axis, gather(y[axis], group.best_column))
    first = second = third = running_slope = place = broadcast(0.0)  # the first three are the places of the samples
    for k, j in enumerate(group.columns):
        t, p = exponent(group, k, group.z), load(group.densities, k)
        w = where(p > 0, phi.slope(t, p), 0.0)
        first = where(running_slope < mark, place, first)
        second = where(running_slope < mark + spacing, place, second)
        third = where(running_slope < mark + 2 * spacing, place, third)
        running_slope += b[j] * w
        square = broadcast(0.0 if axes else 1.0)
        for axis in range(axes):
            square += (y[axis, j] - load(best_point, axis)) * (y[axis, j] - load(best_point, axis))
        key = _tagged(where(w < max_slope, minimum(link_distance(group.z - t, square), NO_LINK), NO_LINK), place)
        three = minimum(three, maximum(two, key))
        two = minimum(two, maximum(one, key))
        one, place = minimum(one, key), place + 1
    nearest, sampled, expected = (one, two, three), (first, second, third), 1.0
    for k in range(SECANT_LINKS):
        place = _tag_of(nearest[k])
        relative = gather(group.relative_exponents, place * WIDTH + load(LANE_NUMBERS, 0))
        t = where(nearest[k] < NO_LINK, relative + group.z, -np.inf)
        j = gather(group.columns, place)
        partner_weight = gather(b, j)
        demand, partner_demand = load(arrays.demand[item], number), gather(arrays.partner_demand[item], j)
        slope, extra_slope = link_slopes(
            t, inputs.min_exponent, expected * demand * partner_demand / maximum(a, partner_weight)
        )
        extra_slope, expected = where(a > 0, where(t > -np.inf, extra_slope, 0.0), 0.0), 0.5 * expected
        store(arrays.partners[item, k], number, j)
        weight = a * partner_weight * (where(t > -np.inf, 0.5 * slope, 0.0) + extra_slope)
        store(arrays.weights[item, k], number, weight)
        store(arrays.extra_slope[item, k], number, extra_slope)
    for k in range(SAMPLED_LINKS):
        store(arrays.partners[item, SECANT_LINKS + k], number, gather(group.columns, sampled[k]))
        store(arrays.weights[item, SECANT_LINKS + k], number, 0.5 * a * spacing)


def add_link_product(
    senders: LinkArrays, receivers: LinkArrays, item: int, values: np.ndarray, sums: np.ndarray
) -> None:
    """Add E · `values` to `sums`, where the sparse matrix E holds the extra slopes of both sides' links.

    `values` has an element for each point of the `senders`, and `sums` for each point of the `receivers`.
    """
    for k in range(SECANT_LINKS):
        partners, extra_slope = senders.partners[item, k], senders.extra_slope[item, k]
        for point in range(len(partners)):
            sums[partners[point]] += extra_slope[point] * values[point]
        partners, extra_slope = receivers.partners[item, k], receivers.extra_slope[item, k]
        for point in range(len(partners)):
            sums[point] += extra_slope[point] * values[partners[point]]


def _tagged(key: Lanes, place: Lanes) -> Lanes:
    """Return the key with `place` in its lowest 30 bits, so that the place follows it through a sort."""
    return or_bits(shift_bits(shift_bits(key, -30), 30), shift_bits(shift_bits(place + 2.0**52, 12), -12))


def _tag_of(key: Lanes) -> Lanes:
    """Return the place that `_tagged` put in a key."""
    return or_bits(shift_bits(shift_bits(key, 34), -34), 2.0**52) - 2.0**52


def _signed_fraction(value: Lanes) -> Lanes:
    """Return the value less the nearest integer."""
    return value - ((value + 2.0**52) - 2.0**52)
