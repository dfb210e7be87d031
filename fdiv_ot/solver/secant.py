"""Primal-dual Newton weights, for plans so sharp that φ*'' says little about the next step.

Near a pole or a kink, a small step changes a pair's density p by orders of magnitude. So the heavy pairs
also carry a density q that follows the linear model, as the primal variable of an interior-point method
does, and their weight is the slope of the secant from p to q. For reverse_kl that is the textbook p · q.
"""

import torch
from torch import Tensor

from ..backends import Backend
from ..problem import Iterate
from .hessian import Edges

# A pair is heavy if it is among its row's first few, or carries this share of the lighter of its points.
HEAVY_SHARE = 0.02
# It is followed until it carries less than this share of `tol`, again relative to that point.
FORGOTTEN_SHARE = 0.01
# In one step q falls to no less than this share of itself, and it never lags p by more than the second.
LEAST_KEPT = 0.3
LEAST_OF_DENSITY = 0.02


def heavy_edges(backend: Backend, iterate: Iterate, active: Tensor) -> Edges:
    """The heavy pairs with their true slopes."""
    return LaggedPlan(backend).edges(iterate, active)


class LaggedPlan:
    """The densities q of the heavy pairs, kept from step to step and from stage to stage."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.keys = backend.problem.a.new_zeros(0, dtype=torch.int64)  # (item · n + row) · m + column
        self.q = backend.problem.a.new_zeros(0)

    def edges(self, iterate: Iterate, active: Tensor) -> Edges:
        """The secant slopes of the active items' heavy pairs. `advance` must follow."""
        problem = self.backend.problem
        _, n, m = problem.cost.shape
        moving = active[self.keys // (n * m)]
        self._resting = self.keys[~moving], self.q[~moving]
        old_keys, old_q = self.keys[moving], self.q[moving]
        heavy = self.backend.all_entries(iterate, HEAVY_SHARE, active)
        keys, places = torch.cat([old_keys, (heavy.item * n + heavy.row) * m + heavy.column]).unique(
            return_inverse=True
        )
        item, row = keys // (n * m), keys // m
        column = item * m + keys % m

        # The backend's exponents are exact where it matters. Those of pairs that turned light are redone.
        height = iterate.g.take(column) - problem.cost.at(item, row % n, column % m) - iterate.top.take(row)
        t = height.clamp_max(0) / iterate.epsilon.take(item) + iterate.z.take(row)
        t[places[len(old_keys) :]] = heavy.t
        p, slope = problem.densities(t)
        q = p.index_put((places[: len(old_keys)],), old_q).maximum(LEAST_OF_DENSITY * p)
        secant = ((q - p) / (problem.divergence.exponent(q) - t)).where((q - p).abs() > 1e-3 * p, slope)

        edges = Edges(row, column, secant, secant - slope)
        self._moving = keys, edges, p, q
        return edges

    def advance(self, u: Tensor, v: Tensor, length: Tensor) -> None:
        """Move q by the full Newton step, and forget the pairs that it leaves light.

        After a step that was cut to `length`, q falls more slowly, or a stuck item would lose all its edges.
        """
        problem = self.backend.problem
        keys, (row, column, slope, _), p, q = self._moving
        q = (p + slope * (u.take(row) + v.take(column))).maximum(LEAST_KEPT ** length.take(row // u.shape[1]) * q)
        mass = problem.a.take(row).maximum(problem.b.take(column))
        heavy = q * mass > FORGOTTEN_SHARE * problem.tol
        self.keys, self.q = (torch.cat([self._resting[0], keys[heavy]]), torch.cat([self._resting[1], q[heavy]]))
