"""Lists of the pairs that may matter at some potential, for points in many dimensions.

A matrix product in float32, less the most that it can have rounded, bounds every cost from below. Each row lists its
highest pairs by that bound, and each column a few more, so that none is out of reach.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.nn.functional import pad

from ...geometry.points import Points
from . import sieve, threads
from .arrays import aligned, padded, whole
from .lanes import WIDTH
from .layout import Layout
from .lists import Listed

# The products are kept up to this many pairs (128 MB), and else made again in blocks of at most so many rows.
HELD_PAIRS = 2**25
BLOCK_ROWS = 256
BLOCK_PAIRS = 2**23
# A row is noisy if rounding may be this share of its list's depth. So large a share of the rows may be.
MOST_NOISE = 0.2
MOST_NOISY = 0.01


class Screen:
    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        cost = cast(Points, layout.problem.cost)  # no other cost has a kernel metric
        self.layout, self.dtype = layout, dtype
        (x, y), squares = cost.centred, [2 * half for half in cost.half_squares]
        self.unit = squares[0].amax(1, True) + squares[1].amax(1, True) + 1e-300
        share = 2 * (x.shape[2] + 6) * torch.finfo(dtype).eps  # twice the worst case
        self.slack = [share * square / self.unit + 1e-30 for square in squares]
        ends = [square / self.unit - slack for square, slack in zip(squares, self.slack, strict=True)]
        self.x = self._factor(x, self.unit.rsqrt(), ends[0], 1.0, layout.n)
        self.y = self._factor(y, -2 * self.unit.rsqrt(), 1.0, ends[1], layout.width)
        self._held: Tensor | None = None
        self.is_sharp = True  # whether the last picks stood out from the rounding

    def _factor(self, points: Tensor, scale: Tensor, one: Tensor | float, other: Tensor | float, size: int) -> Tensor:
        items, count, d = points.shape
        factor = torch.empty(items, size, d + 2, dtype=self.dtype, device="cpu")
        torch.mul(points, scale[..., None], out=factor[:, :count, :d])
        factor[:, :count, d], factor[:, :count, d + 1], factor[:, count:] = one, other, 0
        return factor

    @cached_property
    def is_sound(self) -> bool:
        """Whether torch's products are as precise as their dtype: its flags may let them round to bfloat16."""
        _, block = next(self._blocks())
        exact = self.x[:, :WIDTH].double() @ self.y[:, :WIDTH].double().mT
        allowed = self.slack[0][:, :WIDTH, None] + self.slack[1][:, None, :WIDTH]
        return bool(((block[:, :WIDTH, :WIDTH] - exact).abs() <= allowed).all())

    def picks(self, g: Tensor, room: np.ndarray, bars: np.ndarray) -> tuple[Listed, Tensor]:
        """With `room` (B, n) for each row. `bars` are as in `Sieve`, and are raised in place.

        Also returns how far each column may rise before other pairs matter.
        """
        layout, (items, n), m = self.layout, room.shape, self.layout.width
        starts = np.concatenate([[0], room.cumsum()])
        size = starts[-1] + items * sieve.SETS * m
        picks = Listed(np.zeros(size, np.uint32), np.zeros(size, np.uint32), np.full(size, math.inf))
        scores, best = np.full((items, sieve.SETS, m), -math.inf), np.zeros((items, sieve.SETS, m))
        job = sieve.Sieve(
            self.unit[:, 0].numpy(),
            padded(self.slack[0]),
            padded(self.slack[1]),
            layout.a,
            np.where(layout.b > 0, padded(g), -math.inf),
            starts,
            bars,
            picks,
            np.zeros((items, n)),
            np.zeros((items, n)),
            scores,
            best,
            aligned(layout.cores, 2, m),
            np.empty((layout.cores, m), np.int64),
            np.empty((layout.cores, m + WIDTH), np.uint32),
        )
        sift = layout.variant.kernel(sieve.sift)
        for first, block in self._blocks():
            threads.run(sift, layout.cores, block.numel() / WIDTH, block.numpy(), first, job)

        item, theirs = np.arange(items)[:, None, None], slice(starts[-1], None)
        picks.rows[theirs] = (item * n + best).ravel()
        picks.columns[theirs] = np.broadcast_to(item * m + np.arange(m), best.shape).ravel()
        picks.costs[theirs] = np.where(scores > -math.inf, math.nan, math.inf).ravel()
        x, y = self._points
        threads.run(layout.variant.kernel(sieve.price), layout.cores, size * x.shape[1] / WIDTH / 4, x, y, picks)
        self.is_sharp = np.mean(job.noise > MOST_NOISE * job.depths) <= MOST_NOISY
        holes = -scores.max(1)[:, : layout.m]
        return picks, from_numpy(np.median(job.depths[:, : layout.n], 1, keepdims=True) + holes)

    def _blocks(self) -> Iterator[tuple[int, Tensor]]:
        items, n, m = self.layout.items, self.layout.n, self.layout.width
        if items * n * m <= HELD_PAIRS:
            if self._held is None:
                self._held = torch.bmm(self.x, self.y.mT, out=self.x.new_empty(items, n, m))  # which autocast leaves
            yield 0, self._held
            return
        step = min(BLOCK_ROWS, whole(2 * self.x.shape[2]), max(WIDTH, BLOCK_PAIRS // (items * m)))
        room = self.x.new_empty(items * step * m)
        for first in range(0, n, step):
            x = self.x[:, first : first + step]
            yield first, torch.bmm(x, self.y.mT, out=room[: items * x.shape[1] * m].view(items, -1, m))

    @cached_property
    def _points(self) -> list[np.ndarray]:
        """Numbered through the batch, in whole lanes."""
        sides = (from_numpy(padded(side)) for side in self.layout.problem.cost.tensors)
        filled = (pad(side, (0, 0, 0, -side.shape[1] % WIDTH)) if side.shape[1] % WIDTH else side for side in sides)
        return [side.flatten(0, 1).numpy() for side in filled]
