"""The Numba backend: lays tensors out for the kernels and launches them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...costs import BLOCK_PAIRS, Matrix, Points, Quadratic
from ...problem import Aim, Entries, Field, Iterate, Problem, Pulled
from ..tiled import Backend
from . import actions, boxes, descent, slopes, threads, walk
from .arrays import aligned, padded, panels, plain, whole, zeros
from .atomics import BOARD
from .compiler import kernel
from .lanes import WIDTH

# Slopes are stored for up to STORED_LANES columns of groups (450 MB) plus ROOM_PER_GROUP a group; untouched
# room costs no memory. Past that, Hessian products compute them again.
STORED_LANES = 12_500_000
ROOM_PER_GROUP = 384
# Down to this tolerance they are float32. Below, derivatives are wanted to more digits than that has.
SINGLE_TOL = 1e-6
# High-dimensional points keep their cost matrix up to this many pairs (256 MB).
HELD_PAIRS = 2**25
# A part of an item has sums of its own over all columns, so it must have this many rows to pay.
ROWS_PER_PART = 200


class NumbaBackend(Backend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        cost, cores = problem.cost, torch.get_num_threads()
        self.items, self.n, self.m = cost.shape
        self.groups, self.width = whole(self.n) // WIDTH, whole(self.m)
        self.a, self.b = padded(problem.a), padded(problem.b)
        self.stepping = not problem.divergence.has_pole  # whether plain steps are worth trying
        self.everyone = np.ones(self.items, np.bool_)
        self.parts = 1 if self.items >= 2 * cores else max(1, min(cores, self.n // ROWS_PER_PART))
        self.work = self.items * self.groups * self.width * (4 if problem.floor == -math.inf else 1)
        self.choices: dict[str, Any] = {
            "phi": problem.divergence,
            "metric": getattr(cost, "metric", Quadratic),
            "SINGLE": problem.tol >= SINGLE_TOL,
        }
        self.dimension, self.depth, self.y = 0, 0, np.empty((self.items, 0, 0))
        if isinstance(cost, Points) and cost.low_dimensional:
            self.dimension = max(3, cost.x.shape[2])  # one kernel serves lines, planes and space
            self.choices |= {"DIMENSION": self.dimension}
            self.choices |= {"QUADRATIC": cost.metric is Quadratic, "BOXED": problem.floor > -math.inf}
            self.y = zeros(self.items, self.dimension, self.width)
            self.y[:, : cost.y.shape[2], : self.m] = cost.y.numpy().swapaxes(1, 2)
            self.depth = boxes.depth_for(self.groups)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        wanted = self.everyone if active is None or previous is None else plain(active)
        iterate, _ = self._descend(g, epsilon, None, None if previous is None else previous.z, wanted)
        if previous is not None and not wanted.all():
            for new, old in zip(iterate[2:], previous[2:], strict=True):
                np.copyto(new.numpy(), old.numpy(), where=~wanted[:, None])
        return iterate

    def head_start(self, g: Tensor, epsilon: Tensor, aim: Aim) -> tuple[Iterate, Tensor]:
        usable = self._held is not None and self.stepping
        return self._descend(g, epsilon, aim if usable else None, None, self.everyone)

    def _descend(
        self, g: Tensor, epsilon: Tensor, aim: Aim | None, guess: Tensor | None, wanted: np.ndarray
    ) -> tuple[Iterate, Tensor]:
        problem, aims = self.problem, np.zeros((self.items, 4))
        rows, columns = aligned(7, *self.a.shape), zeros(4, *self.b.shape)
        rows[2], columns[0, :, : self.m] = math.inf, g.numpy()
        if guess is not None:
            rows[2, :, : self.n] = guess.numpy()
        limits = 0.0, 0.0, False, False
        if aim is not None:
            limits = (
                aim.tol - 2 * problem.dropped_share,
                aim.most_error,
                aim.gradients and self.dimension > 0,
                aim.symmetric,
            )
            for k, values in enumerate((aim.epsilon, aim.most_density, aim.steps, problem.unit)):
                aims[:, k : k + 1] = values
        allowed, scalars, sums = aims[:, descent.STEPS].copy(), self._scalars(epsilon), np.zeros(1)
        transform = actions.Transform(
            rows,
            aligned(self.items, self.parts, self.width, 4),
            problem.empty_price,
            self._slopes,
            self._flows(),
            ~self.everyone,
        )
        job = descent.Descent(transform, self._system(), columns, aims, *limits, 1 / problem.rho[1], self._boards())
        compiled = kernel(
            descent.descend, action=actions.transform, SOLVING=True, STEPPING=self.stepping, **self.choices
        )
        complete = self.everyone
        for pairs in self._pairs(aligned(*self.b.shape), rows[2], scalars):
            threads.run(
                compiled, self.items * self.parts, self.work * (5 if aim else 1), pairs, self._scratch(), wanted, job
            )
            sums, complete = sums + columns[1:], complete & self._slopes.complete
        self._slopes.complete[:] = complete
        fields = scalars[:, :1], columns[0, :, : self.m], *rows[..., : self.n], *sums[..., : self.m]
        self._stored = Iterate(*map(torch.from_numpy, fields))
        self._pulled = self._gathered(transform.flows) if transform.pulling.all() else None
        return self._stored, torch.from_numpy((allowed - aims[:, descent.STEPS]).astype(np.int64)[:, None])

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        wanted = plain(active)
        trip = slopes.Trip(padded(v), padded(offset), padded(scale), zeros(*self.a.shape), self._sums(self.width))
        if self._has_slopes(iterate, wanted):
            threads.run(kernel(slopes.round_trips), self.items * self.parts, self.work / 8, self._slopes, trip, wanted)
        else:
            self._pass(actions.round_trip, iterate, trip, wanted)
        return torch.from_numpy(trip.there[:, : self.n]), torch.from_numpy(trip.back.sum(1)[:, : self.m])

    def fused_solve(
        self, iterate: Iterate, system: tuple[Tensor, ...], accuracy: Tensor, most_steps: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        unsolved = active.numpy().copy()
        if not self._has_slopes(iterate, unsolved):
            return None
        job = self._system()
        job.trip.scale[:], job.vectors[: slopes.SOLUTION + 1] = padded(system[0]), 0
        job.vectors[: slopes.SOLUTION, :, : self.m] = system[1:]
        threads.run(
            kernel(slopes.solve_all), self.items * self.parts, self.work * 2, job, plain(accuracy), most_steps, unsolved
        )
        return torch.from_numpy(job.vectors[slopes.SOLUTION, :, : self.m]), torch.from_numpy(~unsolved)

    def entries(self, iterate: Iterate, share: float = 0.0, active: Tensor | None = None) -> Iterator[Entries]:
        collect = partial(self._collect, iterate, share, self.everyone if active is None else plain(active))
        counts = collect(np.zeros(self.a.shape, np.int64), 0).places
        piece = counts.reshape(self.items, -1, WIDTH).sum((0, 2)).cumsum() // BLOCK_PAIRS
        edges = [0, *(np.flatnonzero(np.diff(piece)) + 1).tolist(), self.groups]
        for start, stop in zip(edges, edges[1:], strict=False):
            rows = slice(start * WIDTH, stop * WIDTH)
            sizes, places = counts[:, rows].ravel(), np.empty_like(counts)
            places[:, rows] = (sizes.cumsum() - sizes).reshape(self.items, -1)
            job = collect(places, int(sizes.sum()), range(start, stop))
            item, row = np.indices(places[:, rows].shape).reshape(2, -1).repeat(sizes, 1)
            yield Entries(*map(torch.from_numpy, (item, row + rows.start, job.columns, job.exponents)))

    def count(self, iterate: Iterate) -> int:
        return int(self._collect(iterate, 0.0, self.everyone, np.zeros(self.a.shape, np.int64), 0).places.sum())

    def _collect(
        self,
        iterate: Iterate,
        share: float,
        active: np.ndarray,
        places: np.ndarray,
        size: int,
        groups: range | None = None,
    ) -> actions.Collect:
        job = actions.Collect(share, places, np.empty(size, np.int64), np.empty(size))
        self._pass(actions.collect, iterate, job, active, groups)
        return job

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        if transpose:
            job = actions.Apply(True, padded(v.mT), self._sums(v.shape[2], self.width))
        else:
            job = actions.Apply(False, aligned(self.items, v.shape[2], self.a.shape[1]), padded(v.mT[:, None]))
        self._pass(actions.apply, iterate, job)
        return torch.from_numpy(job.columns.sum(1)[..., : self.m] if transpose else job.rows[..., : self.n]).mT

    def pull(self, iterate: Iterate, field: Field, gradients: bool = True) -> Pulled:
        cost, flows, nothing = self.problem.cost, self._flows(), np.empty((0, 0, 0))
        flows.columns.fill(0)
        x = y = to_x = nothing
        to_y = nothing[None]
        if gradients and isinstance(cost, Matrix):
            to_x = np.zeros(cost.shape)
        elif gradients and not self.dimension:
            x, y = map(padded, cost.tensors)
            to_x, to_y = zeros(*x.shape), self._sums(*y.shape[1:])
        terms = plain(field.plan[:, 0]), plain(field.tilt[:, 0]), padded(field.u), padded(field.v)
        self._pass(actions.pull, iterate, actions.Pull(*terms, flows, x, y, to_x, to_y))
        pulled = self._gathered(flows)
        if not len(to_x):
            return pulled
        sides = zip((to_x, to_y.sum(1)), cost.tensors, strict=False)
        return pulled._replace(gradients=tuple(torch.from_numpy(side[..., : like.shape[2]]) for side, like in sides))

    def cost_gradients(self, iterate: Iterate) -> tuple[Tensor, ...]:
        return self._pulled.gradients if self._stored is iterate and self._pulled else super().cost_gradients(iterate)

    def release(self) -> None:
        super().release()
        self.__dict__.pop("_slopes", None)

    def _flows(self) -> actions.Flows:
        quads = self.dimension // 4 + 1
        return actions.Flows(
            aligned(self.items, 4 * quads, self.a.shape[1]), aligned(self.items, self.parts, quads, self.width, 4)
        )

    def _gathered(self, flows: actions.Flows) -> Pulled:
        rows, axes = (flows.rows[..., : self.n].swapaxes(1, 2), slice(1, 1 + self.problem.cost.tensors[0].shape[2]))
        columns = flows.columns.sum(1).swapaxes(1, 2).reshape(self.items, self.width, -1)[:, : self.m]
        gradients = torch.from_numpy(rows[..., axes]), torch.from_numpy(-columns[..., axes])
        return Pulled(torch.from_numpy(rows[..., 0]), torch.from_numpy(columns[..., 0]), gradients)

    def _pass(
        self,
        action: Callable[..., None],
        iterate: Iterate,
        job: Any,
        active: np.ndarray | None = None,
        groups: range | None = None,
    ) -> None:
        """Run `action` on some groups of rows, or all, of the active items."""
        compiled, active = (
            kernel(walk.walk, action=action, **self.choices),
            self.everyone if active is None else active,
        )
        g, z = np.where(self.b > 0, padded(iterate.g), -math.inf), padded(iterate.z, repeat=True)
        for pairs in self._pairs(g, z, self._scalars(iterate.epsilon), groups):
            threads.run(compiled, self.items * self.parts, self.work, pairs, self._scratch(), active, job)

    def _pairs(
        self, g: np.ndarray, z: np.ndarray, scalars: np.ndarray, groups: range | None = None
    ) -> Iterator[walk.Pairs]:
        """One for all the groups, unless their costs must be computed block by block."""
        problem, groups, held = self.problem, groups or range(self.groups), self._held
        limits = problem.floor, problem.least_density, 1 / problem.rho[0], problem.accuracy
        for block in self._blocks(groups) if held is None else [groups]:
            if held is None:
                x = panels(problem.cost.block(slice(block.start * WIDTH, block.stop * WIDTH)), self.width)
            else:
                x = held if self.dimension else np.ascontiguousarray(held[:, block.start : block.stop])
            yield walk.Pairs(x, self.y, self.a, self.b, g, z, scalars, *limits, block.start, block.stop, self.parts)

    def _blocks(self, groups: range) -> Iterator[range]:
        step = max(1, BLOCK_PAIRS // (self.items * self.width * WIDTH))
        return (groups[start : start + step] for start in range(0, len(groups), step))

    @cached_property
    def _held(self) -> np.ndarray | None:
        """`walk.Pairs.x` for all rows, if it may be kept."""
        cost = self.problem.cost
        if self.dimension:
            return panels(cost.tensors[0], self.dimension)
        too_large = isinstance(cost, Points) and math.prod(cost.shape) > HELD_PAIRS
        return None if too_large else panels(cost.block(slice(None)), self.width)

    @cached_property
    def _slopes(self) -> slopes.Slopes:
        room = min(self.width, ROOM_PER_GROUP + STORED_LANES // (self.items * self.groups))
        return slopes.Slopes(
            np.zeros((self.items, self.groups, 2), np.int64),
            np.empty((self.items, self.groups * room), np.uint32),
            aligned(self.items, self.groups * room * WIDTH, dtype=np.float32 if self.choices["SINGLE"] else np.float64),
            np.zeros(self.items, np.bool_),
            room,
        )

    def _has_slopes(self, iterate: Iterate, wanted: np.ndarray) -> bool:
        return self._stored is iterate and bool(self._slopes.complete[wanted].all())

    def _system(self) -> slopes.System:
        columns, rows = aligned(7, *self.b.shape), zeros(3, *self.a.shape)
        trip = slopes.Trip(columns[6], rows[0], rows[1], rows[2], aligned(self.items, self.parts, self.width))
        return slopes.System(self._slopes, trip, self.b, columns[:6], self._boards())

    def _scratch(self) -> walk.Scratch:
        cores = torch.get_num_threads()
        return walk.Scratch(
            aligned(cores, 2, self.width * WIDTH),
            np.empty((cores, self.width + 4 * WIDTH), np.uint32),
            np.empty((cores, self.depth, self.width // WIDTH), np.uint32),
            np.empty((cores, self.depth + self.dimension + WIDTH, 2)),
        )

    def _scalars(self, epsilon: Tensor) -> np.ndarray:
        return np.concatenate([epsilon.numpy(), self.problem.masses[1].numpy()], 1)

    def _boards(self) -> np.ndarray:
        return np.zeros((self.items, BOARD), np.int64)

    def _sums(self, *shape: int) -> np.ndarray:
        """Zeros for every part of every item."""
        return zeros(self.items, self.parts, *shape)
