"""Allocate what a pass works in. Python calls these functions with no arena, and a kernel compiles them with one."""

from typing import Any, NamedTuple

import numpy as np

from ....core.links import LINKS
from ....core.tuning import SECANT_LINKS
from ..runtime.arrays import allocate, allocate_zeros
from ..runtime.lanes import WIDTH
from ..tuning import ITEMS_PER_CORE, MIN_ROWS_PER_PART, PARTS_PER_CORE
from .actions import GradientTerms
from .boxes import tree_depth
from .links import LinkArrays
from .sums import BLOCK, Accumulator
from .traversal import Scratch


class Sizes(NamedTuple):
    """The sizes of a pass, as `Layout` describes them."""

    items: int
    groups: int
    width: int
    dimension: int
    parts: int
    threads: int


def part_count(rows: int, items: int, cores: int) -> int:
    """Return the number of parts that each item's rows are cut into. With enough items for all cores, it is 1."""
    is_split = cores > 1 and items < ITEMS_PER_CORE * cores
    return max(1, min(PARTS_PER_CORE * cores, rows // MIN_ROWS_PER_PART)) if is_split else 1


def new_scratch(arena: Any, sizes: Sizes) -> Scratch:
    threads, width, depth = sizes.threads, sizes.width, tree_depth(sizes.groups)
    return Scratch(
        lanes=allocate(arena, (threads, 3, (width + sizes.dimension) * WIDTH), np.float64),
        columns=allocate(arena, (threads, 2, width + 4 * WIDTH), np.uint32),
        tiles=allocate(arena, (threads, depth, width // WIDTH), np.uint32),
        boxes=allocate(arena, (threads, depth + 8, WIDTH), np.float64),  # with a gap between threads
    )


def new_accumulator(arena: Any, sizes: Sizes, channels: int) -> Accumulator:
    blocks = -(-sizes.width // BLOCK)
    return Accumulator(
        touched=allocate_zeros(arena, (sizes.items, sizes.parts, blocks), np.uint8),
        partial=allocate(arena, (sizes.items, sizes.parts, blocks * BLOCK * channels), np.float64),
        totals=allocate(arena, (sizes.items, blocks * BLOCK * channels), np.float64),
        channels=channels,
    )


def new_gradient_terms(arena: Any, sizes: Sizes) -> GradientTerms:
    channels = 4 * (sizes.dimension // 4 + 1)
    rows = allocate(arena, (sizes.items, channels, sizes.groups * WIDTH), np.float64)
    return GradientTerms(rows=rows, columns=new_accumulator(arena, sizes, channels))


def new_links(arena: Any, demand: np.ndarray, partner_demand: np.ndarray) -> LinkArrays:
    items, n = demand.shape
    return LinkArrays(
        demand=demand,
        partner_demand=partner_demand,
        partners=allocate(arena, (items, LINKS, n), np.uint32),
        weights=allocate(arena, (items, LINKS, n), np.float64),
        extra_slope=allocate(arena, (items, SECANT_LINKS, n), np.float64),
    )
