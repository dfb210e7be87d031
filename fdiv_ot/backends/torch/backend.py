"""The torch backend: any device, cost and divergence, in dense blocks of rows that bound the memory.

It also defines what a backend is. The others subclass it and replace operations with fused kernels.
"""

import math
import os
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from ...core.control import Aim, Course
from ...core.ranks import ALONE
from ...core.root_finding import MOST_STEPS, NO_TOP, is_solved, root_step, row_target, soft_bracket
from ...formulas import for_divergence
from ...geometry.costs import row_blocks
from ...geometry.outliers import Cloud, drawn_in
from ...geometry.problem import Entries, Field, Iterate, Links, Outcome, Problem, Pulled, Stakes
from .links import find_links

# Up to this many pairs (128 MB), a transform keeps its slopes for the Hessian products that follow it.
KEPT_PAIRS = 2**24
# What sorting a plan's entries into a sparse tensor takes at its peak.
BYTES_PER_ENTRY = 160

Same = TypeVar("Same", bound="Backend")


class Backend:
    """The operations that touch every pair of one `Problem`.

    `active` (B,) marks the items whose results are wanted. A backend may skip the others.
    """

    skips_far_pairs = False  # in few dimensions
    # Where the host has to wait for every answer, problems up to this size are solved without asking it anything.
    direct_points = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._stored: Iterate | None = None  # the last transform, whose slopes may have been kept
        self._blocks_kept: list[tuple[slice, Tensor]] = []

    def on(self: Same, problem: Problem) -> Same:
        """The same kind of backend on another problem."""
        return type(self)(problem)

    @property
    def is_direct(self) -> bool:
        return max(self.problem.cost.shape[1:]) <= self.direct_points and self.problem.ranks is ALONE

    @cached_property
    def transposed(self) -> "Backend":
        return self.on(self.problem.transposed())

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        """Algorithm 1 for every row. Items that are not active must have the g and ε of `previous`."""
        problem, phi = self.problem, self.problem.divergence
        a, b = problem.a, problem.b
        rows_out, columns_out, slopes = [], g.new_zeros(3, *g.shape), []
        for rows, cost, heights, top, best in self._heights(g, epsilon):
            guess = None if previous is None else previous.z[:, rows]
            z, p, w = self._offsets(heights, top, b.gather(1, best), epsilon, guess)
            t = heights + z[..., None]
            kept = t > problem.floor
            conjugate = phi.conjugate(t, p).where(kept, -problem.empty_price)
            mass, slope, conjugate, cost = (_dot(v, b) for v in (p, w, conjugate, (p * cost).where(kept, 0)))
            f = epsilon * (z + phi.origin) - top
            rows_out.append(torch.stack([f, top, z, mass, slope, conjugate, cost]))
            share = (a[:, rows] / (slope + epsilon / problem.rho[0] * mass)).where(slope > 0, 0)
            columns_out += torch.stack([_dot(p.mT, a[:, rows]), _dot(w.mT, a[:, rows]), _dot((w * w).mT, share)])
            if math.prod(problem.cost.shape) <= KEPT_PAIRS:
                slopes.append((rows, w))
        iterate = Iterate(epsilon, g, *torch.cat(rows_out, 2), *columns_out)
        self._stored, self._blocks_kept = iterate, slopes
        return iterate

    def transform_once(self, g: Tensor, epsilon: Tensor, rough: bool = False) -> Iterate:
        """One that nothing else on this backend follows. A `rough` one may miss a few pairs."""
        return self.transform(g, epsilon)

    def fused_descent(
        self, g: Tensor, course: Course, aim: Aim, stakes: Stakes | None, gradients: bool
    ) -> Outcome | None:
        """All of `solver.descent` in one call, or None if there is none. `gradients`: `cost_gradients` will follow."""
        return None

    def _offsets(
        self, heights: Tensor, top: Tensor, top_weight: Tensor, epsilon: Tensor, guess: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve each row's equation by Newton's method. Returns z, and the densities and slopes there."""
        problem, phi = self.problem, self.problem.divergence
        softness, lift = epsilon / problem.rho[0], (top - epsilon * phi.origin) / problem.rho[0]
        top_weight = top_weight.where(top_weight > 0, problem.masses[1])
        low, high = phi.exponent(1 / problem.masses[1]), phi.exponent(1 / top_weight)
        if problem.rho[0] < math.inf:
            low, high = for_divergence(soft_bracket, phi)(low, high, top_weight, lift, softness)
        z = high if guess is None else guess.clamp(low, high)
        improve = for_divergence(root_step, phi)
        for step in range(MOST_STEPS + 1):
            p, w = problem.densities(heights + z[..., None])
            mass, target = _dot(p, problem.b), row_target(z, lift, softness)
            moved, low, high = improve(step, z, low, high, mass, _dot(w, problem.b), target, softness)
            done = is_solved(mass, target, problem.accuracy) | (moved == z)
            if step == MOST_STEPS or done.all():
                break
            z = z.where(done, moved)
        return z, p, w

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With W the matrix of slopes φ*'': s = W v, and Wᵀ((s + offset) · scale)."""
        if self._stored is iterate and self._blocks_kept:
            slopes = iter(self._blocks_kept)
        else:
            slopes = ((rows, self.problem.densities(t)[1]) for rows, t in self._exponents(iterate))
        there, back = torch.empty_like(offset), torch.zeros_like(v)
        for rows, w in slopes:
            there[:, rows] = _dot(w, v)
            back += _dot(w.mT, (there[:, rows] + offset[:, rows]) * scale[:, rows])
        return there, back

    def fused_solve(
        self, iterate: Iterate, system: tuple[Tensor, ...], accuracy: Tensor, most_steps: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """A whole Jacobi-preconditioned solve of `solver.hessian` in one call, or None if there is none."""
        return None

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, urge: Tensor, partner_urge: Tensor) -> Links:
        """The rows' links at any f and g. A link expects the product of the urges of its row and its column."""
        blocks = []
        for rows, _, heights, top, best in self._heights(g, epsilon):
            blocks.append(
                find_links(self.problem, rows, heights, (top + f[:, rows]) / epsilon, best, urge, partner_urge)
            )
        return Links(*(torch.cat(field, 1).mT for field in zip(*blocks, strict=True)))

    @staticmethod
    def factored(ends: Tensor, weights: Tensor, ground: Tensor) -> Callable[[Tensor], Tensor]:
        """A rough solver for B graph Laplacians: edges (B, E, 2) with `weights`, and a diagonal `ground` (B, N)."""
        from ..numba.elimination import factored

        return factored(ends, weights, ground)

    @staticmethod
    def order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
        """For points (B, n, d): copies in a row and, if `spatial`, near ones together. None if any will do."""
        from ..numba.ordering import spatial_order

        return spatial_order(points, weights, spatial)

    def drawn_in(self, side: int) -> Cloud:
        """The rows' points for side 0, or the columns'."""
        problem = self.problem
        return drawn_in(problem.cost.tensors[side], (problem.a, problem.b)[side], (problem.ranks, ALONE)[side])

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        """The pairs in the plans, in pieces."""
        for rows, t in self._exponents(iterate):
            item, row, column = self._in_plan(rows, t).nonzero(as_tuple=True)
            yield Entries(item, row + rows.start, column, t[item, row, column])

    def count(self, iterate: Iterate) -> Tensor:
        """The number of entries in each plan, (B, 1)."""
        counts = [self._in_plan(rows, t).sum((1, 2)) for rows, t in self._exponents(iterate)]
        return torch.stack(counts, 1).sum(1, True).double()

    def _in_plan(self, rows: slice, t: Tensor) -> Tensor:
        return (t > self.problem.floor) & (self.problem.a[:, rows, None] > 0)

    def all_entries(self, iterate: Iterate) -> Entries:
        """`entries` in one piece, or a refusal if they would not fit in memory."""
        a, b = self.problem.a, self.problem.b
        room = _memory(a.device) // BYTES_PER_ENTRY
        if math.prod(self.problem.cost.shape) > room:
            dense = self.problem.floor == -math.inf
            count = int(((a > 0).sum(1) * (b > 0).sum(1) if dense else self.count(iterate)).sum())
            if count > room:
                raise MemoryError(
                    f"The plan has {count:,} entries, which would take {count * BYTES_PER_ENTRY / 1e9:,.1f} GB to "
                    "build. Use Solution.apply, a smaller epsilon, or divergence='chi2' for a sparse plan."
                )
        return Entries(*map(torch.cat, zip(*self.entries(iterate), strict=True)))

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        """The matrix of densities, or its transpose, times `v` (B, points, k)."""
        blocks = ((rows, self.problem.densities(t)[0]) for rows, t in self._exponents(iterate))
        result = v.new_zeros(len(v), self.problem.cost.shape[2 if transpose else 1], v.shape[2])
        for rows, p in blocks:
            if transpose:
                result += p.mT @ v[:, rows]
            else:
                result[:, rows] = p @ v
        return result

    def pull(self, iterate: Iterate, field: Field, gradients: int = 2) -> Pulled:
        """Sum a field along rows and columns, and carry it back to at least so many of the cost's tensors."""
        cost = self.problem.cost
        pulled = Pulled(
            torch.empty_like(field.u),
            torch.zeros_like(field.v),
            tuple(tensor.new_zeros(tensor.shape) for tensor in cost.tensors if gradients),
        )
        for rows, t in self._exponents(iterate):
            p, w = self.problem.densities(t)
            shift = field.u[:, rows, None] + field.v[:, None] + field.tilt[..., None] * t.where(w > 0, 0)
            values = self.problem.a[:, rows, None] * self.problem.b[:, None] * (field.plan[..., None] * p + w * shift)
            pulled.rows[:, rows] = values.sum(2)
            pulled.columns.add_(values.sum(1))
            if gradients:
                cost.pull(rows, values, pulled.gradients)
        return pulled

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        """The gradients of Σ π C in at least the first `count` of the cost's tensors, with π fixed."""
        one, f, g = torch.ones_like(iterate.epsilon), iterate.f, iterate.g
        return self.pull(iterate, Field(one, 0 * one, torch.zeros_like(f), torch.zeros_like(g)), count).gradients

    def resumed(self, iterate: Iterate) -> Iterate:
        """An equal iterate for which Hessian products are as quick as they can be."""
        return iterate if self._stored is iterate else self.transform(iterate.g, iterate.epsilon, iterate)

    def precompile(self, iterate: Iterate) -> None:
        """Take every operation once, so that its kernels are built."""
        everyone = torch.ones_like(iterate.epsilon[:, 0], dtype=torch.bool)
        self.release()
        self.round_trip(iterate, iterate.g, iterate.f, iterate.f, everyone)
        self.links(iterate.f, iterate.g, iterate.epsilon, iterate.row_mass, iterate.column_mass)
        self.factored(iterate.g.new_tensor([[[0, 1]]]), iterate.g[:1, :1], iterate.g.new_ones(1, 2))(iterate.g[:1, :2])
        self.apply(iterate, iterate.f[..., None], transpose=True)
        self.cost_gradients(iterate)
        self.all_entries(iterate)
        self.order(iterate.g[..., None], self.problem.b)

    def release(self) -> None:
        """Free what was kept to speed up Hessian products."""
        self._stored, self._blocks_kept = None, []
        self.__dict__.pop("transposed", None)

    def _heights(self, g: Tensor, epsilon: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]:
        """Per block: its rows, its costs, (g - C - top) / ε, top, and the column that attains it."""
        g = g.where(self.problem.b > 0, -math.inf)
        for rows in row_blocks(self.problem.cost):
            cost = self.problem.cost.block(rows)
            heights = g[:, None] - cost
            top, best = heights.max(2)
            top = top.where(top > -math.inf, NO_TOP)
            yield rows, cost, heights.sub_(top[..., None]).div_(epsilon[..., None]), top, best

    def _exponents(self, iterate: Iterate) -> Iterator[tuple[slice, Tensor]]:
        for rows, _, heights, _, _ in self._heights(iterate.g, iterate.epsilon):
            yield rows, heights.add_(iterate.z[:, rows, None])


@cache
def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**34
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.is_file() else ""
    return min(installed, int(limit)) if limit.isdigit() else installed


def _dot(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]
