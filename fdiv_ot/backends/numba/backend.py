"""The Numba backend: lays tensors out for the kernels and launches them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...costs import BLOCK_PAIRS, Points, Quadratic, row_blocks
from ...problem import Entries, Field, Iterate, Problem, Pulled
from ..tiled import Backend
from . import actions, slopes, threads, walk
from .compiler import kernel
from .lanes import WIDTH

# Slopes are stored in up to STORED_TILES tiles (450 MB) plus ROOM_PER_ROW a row; untouched room costs
# no memory. Past that, Hessian products compute them again.
STORED_TILES = 12_500_000
ROOM_PER_ROW = 48
# Down to this tolerance they are float32. Below, derivatives are wanted to more digits than that has.
SINGLE_TOL = 1e-6
# High-dimensional points keep their cost matrix up to this many pairs (256 MB).
HELD_PAIRS = 2**25
# Above this many stored tiles, one item's solve is spread over threads, product by product.
FUSED_TILES = 150_000


def _aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An empty array that starts on a cache line, as vector loads like it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % 64)


def _zeros(*shape: int) -> np.ndarray:
    array = _aligned(shape)
    array.fill(0)
    return array


def _whole_tiles(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _padded(tensor: Tensor) -> np.ndarray:
    """The values, with zeros added to fill the last tile."""
    if tensor.shape[-1] % WIDTH == 0 and tensor.is_contiguous():
        return tensor.numpy()
    array = _zeros(*tensor.shape[:-1], _whole_tiles(tensor.shape[-1]))
    array[..., : tensor.shape[-1]] = tensor.numpy()
    return array


def _plain(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy())


class NumbaBackend(Backend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        cost = problem.cost
        self.items, self.n, self.m = cost.shape
        self.width = _whole_tiles(self.m)
        self.a, self.b, self.mass = _plain(problem.a), _padded(problem.b), _plain(problem.masses[1])
        self.everyone = np.ones(self.items, np.bool_)
        # Tasks per item. Each has sums of its own, so a batch that can keep all threads busy is not cut.
        self.parts = 1 if self.items >= 2 * torch.get_num_threads() else torch.get_num_threads()
        self.work = self.items * self.n * self.width // WIDTH  # tiles in a pass, until one has been counted
        self.choices: dict[str, Any] = {"phi": problem.divergence, "SINGLE": problem.tol >= SINGLE_TOL}
        self.dimension, self.depth = 0, 0
        if isinstance(cost, Points) and cost.low_dimensional:
            self.dimension = max(3, cost.x.shape[2])  # one kernel serves lines, planes and space
            self.choices |= {
                "DIMENSION": self.dimension,
                "metric": cost.metric,
                "QUADRATIC": cost.metric is Quadratic,
            }
            self.x, self.y = self._coordinates(cost.x), self._coordinates(cost.y)
            if problem.floor > -math.inf and self.m > 16 * WIDTH:
                self.depth = max(
                    1, math.ceil((math.log2(self.n / self.parts) - walk.LEAF_BITS - 1) / walk.BRANCH_BITS)
                )
        else:
            self.y = np.empty((self.items, 0, 0))

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        wanted = self.everyone if active is None or previous is None else _plain(active)
        rows, columns = np.empty((8, self.items, self.n)), self._sums(3)
        rows[2] = np.inf if previous is None else previous.z.numpy()
        self._slopes.complete[wanted] = True
        job = actions.Transform(
            rows, columns, self.mass, self.problem.accuracy, self.problem.empty_price, self._slopes
        )
        self._pass(actions.transform, g, epsilon, wanted, job)
        fields = [*rows, *self._gathered(columns).swapaxes(0, 1)]
        if previous is not None and not wanted.all():
            for new, old in zip(fields, previous[2:], strict=True):
                np.copyto(new, old.numpy(), where=~wanted[:, None])
        self._stored = Iterate(epsilon, g, *map(torch.from_numpy, fields))
        spans = self._slopes.spans[wanted]
        if self._slopes.complete.all():
            self.work = int(spans[..., 1].sum() - spans[..., 0].sum())
        return self._stored

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        there, back, wanted = np.zeros((self.items, self.n)), self._sums(), _plain(active)
        vectors = _padded(v), _plain(offset), _plain(scale), there
        if self._has_slopes(iterate, wanted):
            parted = back.reshape(self.items, self.parts, -1)
            threads.run(
                kernel(slopes.round_trips), len(back), self.work / 4, self._slopes, wanted, *vectors, parted
            )
        else:
            job = actions.RoundTrip(_plain(iterate.z), *vectors, back)
            self._pass(actions.round_trip, iterate.g, iterate.epsilon, wanted, job)
        return torch.from_numpy(there), torch.from_numpy(self._gathered(back))

    def fused_solve(
        self, iterate: Iterate, system: tuple[Tensor, ...], accuracy: Tensor, most_steps: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        wanted = _plain(active)
        if not self._has_slopes(iterate, wanted) or (self.parts > 1 and self.work > FUSED_TILES):
            return None
        scale, *columns = system
        vectors, solved = _zeros(self.items, 8, self.width), self.everyone.copy()
        for k, vector in enumerate((self.problem.b, *columns)):
            vectors[:, k, : self.m] = vector.numpy()
        arguments = self._slopes, wanted, _plain(scale), vectors, _plain(accuracy), most_steps, solved
        threads.run(kernel(slopes.solve), self.items, self.work * 2, *arguments)
        return torch.from_numpy(vectors[:, 4, : self.m]), torch.from_numpy(solved)

    def entries(
        self, iterate: Iterate, share: float = 0.0, active: Tensor | None = None
    ) -> Iterator[Entries]:
        collect = partial(self._collect, iterate, share, self.everyone if active is None else _plain(active))
        counts = collect(np.zeros((self.items, self.n), np.int64), 0).places
        piece = counts.sum(0).cumsum() // BLOCK_PAIRS
        edges = [0, *(np.flatnonzero(np.diff(piece)) + 1).tolist(), self.n]
        for start, stop in zip(edges, edges[1:], strict=False):
            sizes, places = counts[:, start:stop].ravel(), np.empty_like(counts)
            places[:, start:stop] = (sizes.cumsum() - sizes).reshape(self.items, -1)
            job = collect(places, int(sizes.sum()), slice(start, stop))
            item, row = np.indices((self.items, stop - start)).reshape(2, -1).repeat(sizes, 1)
            yield Entries(*map(torch.from_numpy, (item, row + start, job.columns, job.exponents)))

    def count(self, iterate: Iterate) -> int:
        return int(
            self._collect(
                iterate, 0.0, self.everyone, np.zeros((self.items, self.n), np.int64), 0
            ).places.sum()
        )

    def _collect(
        self,
        iterate: Iterate,
        share: float,
        active: np.ndarray,
        places: np.ndarray,
        size: int,
        rows: slice | None = None,
    ) -> actions.Collect:
        job = actions.Collect(_plain(iterate.z), share, places, np.empty(size, np.int64), np.empty(size))
        self._pass(actions.collect, iterate.g, iterate.epsilon, active, job, rows)
        return job

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        if transpose:
            job = actions.Apply(_plain(iterate.z), True, _plain(v.mT), self._sums(v.shape[2]))
        else:
            job = actions.Apply(
                _plain(iterate.z), False, np.empty((self.items, v.shape[2], self.n)), _padded(v.mT)
            )
        self._pass(actions.apply, iterate.g, iterate.epsilon, self.everyone, job)
        return torch.from_numpy(self._gathered(job.columns) if transpose else job.rows).mT

    def pull(self, iterate: Iterate, field: Field, gradients: bool = True) -> Pulled:
        if not self.dimension:
            return super().pull(iterate, field, gradients)
        rows = np.empty((self.items, self.n, 1 + self.dimension))
        job = self._pull_job(iterate, field, rows)
        self._pass(actions.pull, iterate.g, iterate.epsilon, self.everyone, job)
        sides = torch.from_numpy(rows), torch.from_numpy(self._gathered(job.columns)).mT
        d = self.problem.cost.tensors[0].shape[2]
        return Pulled(sides[0][..., 0], sides[1][..., 0], tuple(side[..., 1 : 1 + d] for side in sides))

    def release(self) -> None:
        super().release()
        self.__dict__.pop("_slopes", None)

    def _field_blocks(self, iterate: Iterate, field: Field) -> Iterator[tuple[slice, Tensor]]:
        for rows in row_blocks(self.problem.cost):
            job = self._pull_job(iterate, field, _zeros(self.items, rows.stop - rows.start, self.width))
            self._pass(actions.pull, iterate.g, iterate.epsilon, self.everyone, job, rows)
            yield rows, torch.from_numpy(job.rows[..., : self.m])

    def _pull_job(self, iterate: Iterate, field: Field, rows: np.ndarray) -> actions.Pull:
        scalars = _plain(field.plan[:, 0]), _plain(field.tilt[:, 0])
        columns = self._sums(1 + self.dimension)
        return actions.Pull(_plain(iterate.z), *scalars, _plain(field.u), _padded(field.v), rows, columns)

    def _pass(
        self,
        action: Callable[..., None],
        g: Tensor,
        epsilon: Tensor,
        active: np.ndarray,
        job: Any,
        rows: slice | None = None,
    ) -> None:
        """Run `action` on some rows, or all, of the active items."""
        compiled = kernel(walk.walk, action=action, **self.choices)
        count = torch.get_num_threads()
        scratch = walk.Scratch(
            _aligned((count, 3, self.width)),
            np.empty((count, self.depth + 2, self.width // WIDTH + 16), np.uint32),
            np.empty((count, self.depth + 1), np.int64),
            np.empty((count, 16, 2)),
        )
        masked = _aligned(self.b.shape)
        masked[:, : self.m] = g.numpy()
        masked[self._absent] = -np.inf
        for block, x in self._blocks(rows):
            size = block.stop - block.start
            part_rows = -(-size // self.parts)
            pairs = walk.Pairs(
                x, self.y, self.a, self.b, masked, _plain(epsilon)[:, 0].copy(), active,
                self.problem.floor, 1 / self.problem.rho[0], block.start, block.stop, part_rows,
            )  # fmt: skip
            threads.run(compiled, self.items * self.parts, self.work * size / self.n, pairs, scratch, job)

    def _blocks(self, rows: slice | None) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows, each with what `walk.Pairs.x` must hold for it."""
        cost, everything = self.problem.cost, slice(0, self.n)
        if self.dimension:
            yield rows or everything, self.x
        elif not isinstance(cost, Points) or math.prod(cost.shape) <= HELD_PAIRS:
            yield rows or everything, np.ascontiguousarray(self._matrix[:, rows or everything])
        else:
            whole = rows or everything
            for block in row_blocks(cost):
                block = slice(max(block.start, whole.start), min(block.stop, whole.stop))
                if block.start < block.stop:
                    yield block, _padded(cost.block(block))

    @cached_property
    def _absent(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(self.b == 0)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return _padded(self.problem.cost.block(slice(None)))

    @cached_property
    def _slopes(self) -> slopes.Slopes:
        room = min(self.width // WIDTH, ROOM_PER_ROW + STORED_TILES // (self.items * self.n))
        return slopes.Slopes(
            np.zeros((self.items, self.n, 2), np.int64),
            np.empty((self.items, self.n * room), np.uint32),
            _aligned(
                (self.items, self.n * room * WIDTH), np.float32 if self.choices["SINGLE"] else np.float64
            ),
            np.zeros(self.items, np.bool_),
            room,
        )

    def _has_slopes(self, iterate: Iterate, wanted: np.ndarray) -> bool:
        return self._stored is iterate and bool(self._slopes.complete[wanted].all())

    def _coordinates(self, points: Tensor) -> np.ndarray:
        """(B, dimension, count), with the last point repeated to fill its tile."""
        count, d = points.shape[1:]
        array = _zeros(self.items, self.dimension, _whole_tiles(count))
        array[:, :d, :count] = points.numpy().swapaxes(1, 2)
        array[..., count:] = array[..., count - 1 : count]
        return array

    def _sums(self, *channels: int) -> np.ndarray:
        """Zeros over the columns for every task."""
        return _zeros(self.items * self.parts, *channels, self.width)

    def _gathered(self, sums: np.ndarray) -> np.ndarray:
        """Add up each item's tasks and drop the padding."""
        if self.parts > 1:
            sums = sums.reshape(self.items, self.parts, *sums.shape[1:]).sum(1)
        return sums[..., : self.m]
