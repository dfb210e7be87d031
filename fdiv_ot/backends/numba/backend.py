"""The Numba backend: each operation as a job for the kernels, and their results as tensors again."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from torch import Tensor, from_numpy

from ...costs import BLOCK_PAIRS, Matrix
from ...problem import Aim, Entries, Field, Iterate, Problem, Pulled
from ..tiled import Backend
from . import actions, descent, slopes
from .arrays import aligned, padded, plain, zeros
from .compiler import kernel
from .lanes import WIDTH
from .layout import Layout


class NumbaBackend(Backend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.layout = Layout(problem)
        self._pulled: Pulled | None = None  # of the plan, if the last transform took it along

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        wanted = self.layout.everyone if active is None or previous is None else plain(active)
        iterate = self._descend(self._job(g, None if previous is None else previous.z), epsilon, wanted, passes=1)
        if previous is not None and not wanted.all():
            for new, old in zip(iterate[2:], previous[2:], strict=True):
                np.copyto(new.numpy(), old.numpy(), where=~wanted[:, None])
        return iterate

    def head_start(self, g: Tensor, epsilon: Tensor, aim: Aim) -> tuple[Iterate, Tensor]:
        problem, layout = self.problem, self.layout
        if problem.divergence.has_pole or layout.held is None:
            return super().head_start(g, epsilon, aim)
        job = self._job(g, None)._replace(
            tol=aim.tol - 2 * problem.dropped_share,
            most_error=aim.most_error,
            gradients=aim.gradients and layout.dimension > 0,
            symmetric=aim.symmetric,
        )
        job.aims[:, [descent.LAST_EPSILON]], job.aims[:, [descent.MOST_DENSITY]] = aim.epsilon, aim.most_density
        job.aims[:, [descent.STEPS]], job.aims[:, [descent.UNIT]] = aim.steps, problem.unit
        iterate = self._descend(job, epsilon, layout.everyone, passes=5)
        return iterate, aim.steps - from_numpy(job.aims[:, [descent.STEPS]].astype(np.int64))

    def _job(self, g: Tensor, guess: Tensor | None) -> descent.Descent:
        """A descent from g that may take no step."""
        problem, layout = self.problem, self.layout
        rows, columns = aligned(7, *layout.a.shape), zeros(4, *layout.b.shape)
        rows[descent.Z], columns[descent.G, :, : layout.m] = math.inf, g.numpy()
        if guess is not None:
            rows[descent.Z, :, : layout.n] = guess.numpy()
        sums = aligned(layout.items, layout.parts, layout.width, 4)
        transform = actions.Transform(rows, sums, problem.empty_price, layout.slopes, layout.flows(), ~layout.everyone)
        aims = np.zeros((layout.items, 4))
        return descent.Descent(transform, layout.system(), layout.boards(), columns, aims, 1 / problem.rho[1])

    def _descend(self, job: descent.Descent, epsilon: Tensor, active: np.ndarray, passes: float) -> Iterate:
        layout, rows, stepping = self.layout, job.transform.rows, not self.problem.divergence.has_pole
        compiled = layout.kernel(descent.descend, action=actions.transform, SOLVING=True, STEPPING=stepping)
        cooling = epsilon.numpy().copy()  # the kernel lowers it
        sums, complete = np.zeros_like(job.columns[descent.COLUMN_MASS :]), layout.everyone
        for pairs in layout.pairs(aligned(*layout.b.shape), rows[descent.Z], cooling[:, 0]):
            layout.run(compiled, passes, pairs, layout.scratch(), active, job)
            sums, complete = sums + job.columns[descent.COLUMN_MASS :], complete & layout.slopes.complete
        layout.slopes.complete[:] = complete
        fields = cooling, job.columns[descent.G, :, : layout.m], *rows[..., : layout.n], *sums[..., : layout.m]
        self._stored = Iterate(*map(from_numpy, fields))
        self._pulled = self._gathered(job.transform.flows) if job.transform.pulling.all() else None
        return self._stored

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        layout, wanted = self.layout, plain(active)
        trip = slopes.Trip(padded(v), padded(offset), padded(scale), zeros(*layout.a.shape), layout.sums(layout.width))
        if self._has_slopes(iterate, wanted):
            layout.run(kernel(slopes.round_trips), 0.1, layout.slopes, trip, wanted)
        else:
            layout.visit(actions.round_trip, iterate, trip, wanted)
        return from_numpy(trip.there[:, : layout.n]), from_numpy(trip.back.sum(1)[:, : layout.m])

    def fused_solve(
        self, iterate: Iterate, system: tuple[Tensor, ...], accuracy: Tensor, most_steps: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        layout, unsolved = self.layout, active.numpy().copy()
        if not self._has_slopes(iterate, unsolved):
            return None
        job = layout.system()
        job.trip.scale[:], job.vectors[:] = padded(system[0]), 0
        job.vectors[: slopes.SOLUTION, :, : layout.m] = [vector.numpy() for vector in system[1:]]
        layout.run(kernel(slopes.solve_all), 2, job, plain(accuracy), most_steps, unsolved)
        return from_numpy(job.vectors[slopes.SOLUTION, :, : layout.m]), from_numpy(~unsolved)

    def _has_slopes(self, iterate: Iterate, wanted: np.ndarray) -> bool:
        return self._stored is iterate and bool(self.layout.slopes.complete[wanted].all())

    def entries(self, iterate: Iterate, share: float = 0.0, active: Tensor | None = None) -> Iterator[Entries]:
        layout = self.layout
        wanted = layout.everyone if active is None else plain(active)
        counts = self._counts(iterate, share, wanted)
        pieces = counts.reshape(layout.items, -1, WIDTH).sum((0, 2)).cumsum() // BLOCK_PAIRS
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(pieces)) + 1).tolist(), layout.groups]):
            rows = slice(start * WIDTH, stop * WIDTH)
            sizes, places = counts[:, rows].ravel(), np.empty_like(counts)
            places[:, rows] = (sizes.cumsum() - sizes).reshape(layout.items, -1)
            job = actions.Collect(share, places, np.empty(sizes.sum(), np.int64), np.empty(sizes.sum()))
            layout.visit(actions.collect, iterate, job, wanted, range(start, stop))
            item, row = np.indices(places[:, rows].shape).reshape(2, -1).repeat(sizes, 1)
            yield Entries(*map(from_numpy, (item, row + rows.start, job.columns, job.exponents)))

    def count(self, iterate: Iterate) -> int:
        return int(self._counts(iterate, 0.0, self.layout.everyone).sum())

    def _counts(self, iterate: Iterate, share: float, active: np.ndarray) -> np.ndarray:
        job = actions.Collect(share, np.zeros(self.layout.a.shape, np.int64), np.empty(0, np.int64), np.empty(0))
        self.layout.visit(actions.collect, iterate, job, active)
        return job.places

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        layout, channels = self.layout, v.shape[2]
        if transpose:
            job = actions.Apply(True, padded(v.mT), layout.sums(channels, layout.width))
        else:
            job = actions.Apply(False, aligned(layout.items, channels, layout.a.shape[1]), padded(v.mT[:, None]))
        layout.visit(actions.apply, iterate, job, layout.everyone)
        return from_numpy(job.columns.sum(1)[..., : layout.m] if transpose else job.rows[..., : layout.n]).mT

    def pull(self, iterate: Iterate, field: Field, gradients: bool = True) -> Pulled:
        layout, cost, nothing = self.layout, self.problem.cost, np.empty((0, 0, 0))
        terms = plain(field.plan[:, 0]), plain(field.tilt[:, 0]), padded(field.u), padded(field.v)
        job = actions.Pull(*terms, layout.flows(), nothing, nothing, nothing, nothing[None])
        if gradients and isinstance(cost, Matrix):
            job = job._replace(to_x=np.zeros(cost.shape))
        elif gradients and not layout.dimension:
            x, y = map(padded, cost.tensors)
            job = job._replace(x=x, y=y, to_x=zeros(*x.shape), to_y=layout.sums(*y.shape[1:]))
        layout.visit(actions.pull, iterate, job, layout.everyone)
        pulled = self._gathered(job.flows)
        if not len(job.to_x):
            return pulled
        sides = zip((job.to_x, job.to_y.sum(1)), cost.tensors, strict=False)
        return pulled._replace(gradients=tuple(from_numpy(side[..., : like.shape[2]]) for side, like in sides))

    def _gathered(self, flows: actions.Flows) -> Pulled:
        layout, axes = self.layout, slice(1, 1 + self.problem.cost.tensors[0].shape[2])
        rows = flows.rows[..., : layout.n].swapaxes(1, 2)
        columns = flows.columns.sum(1).swapaxes(1, 2).reshape(layout.items, layout.width, -1)[:, : layout.m]
        gradients = from_numpy(rows[..., axes]), from_numpy(-columns[..., axes])
        return Pulled(from_numpy(rows[..., 0]), from_numpy(columns[..., 0]), gradients)

    def cost_gradients(self, iterate: Iterate) -> tuple[Tensor, ...]:
        return self._pulled.gradients if self._stored is iterate and self._pulled else super().cost_gradients(iterate)

    def release(self) -> None:
        super().release()
        self.layout.release()
