"""Damped Newton steps on the dual as a function of g, with f always its exact transform.

An item starts on *plain* steps, which need only the Hessian's diagonal. It turns *stiff* when those make slow
work, and then takes the secant weights of `secant` and a factored preconditioner. Before either, a
symmetric item averages g with f, which needs no linear solve and often finishes it.
"""

import math

import torch
from torch import Tensor

from ..backends import Backend, rules
from ..problem import Iterate
from .hessian import Hessian
from .measures import Progress, measure, target
from .secant import LaggedPlan

# A stiff step is damped in units of the cost, since its slopes span too many orders to have a mean.
STIFF_DAMPING = 0.01
# Its linear solve leaves this share of `tol`, within bounds relative to the error, in so many products.
STIFF_SHARE = 0.1
STIFF_BOUNDS = 0.02, 0.1
STIFF_PRODUCTS = 100
STIFF_STAGE_TOL = 0.15


class Newton:
    """Takes the steps for one problem, and remembers per item what the last ones showed."""

    def __init__(self, backend: Backend, spread: Tensor, stiff: Tensor, symmetric: bool) -> None:
        self.backend, self.problem, self.spread = backend, backend.problem, spread
        self.stiff = stiff | self.problem.divergence.has_pole
        self.averaging, self.averages = ~stiff & symmetric, 0
        self.lagged = LaggedPlan(backend)
        self.caution = torch.full_like(spread, rules.FIRST_CAUTION)
        self.length = torch.ones_like(spread)  # of the last step
        self.strain = torch.zeros_like(spread)  # steps at the present ε

    @property
    def stage_tol(self) -> Tensor:
        """The error below which an item may cool. Near a pole, cooling hardly shows in it, so each ε gets a step."""
        stiff = torch.where(self.strain > 0, STIFF_STAGE_TOL, self.problem.tol)
        return stiff.where(self.stiff, rules.STAGE_TOL)

    def step(self, iterate: Iterate, progress: Progress, epsilon: Tensor, moving: Tensor) -> tuple[Iterate, Progress]:
        """Step the `moving` items and put them at `epsilon`. Where that stays, the dual must not fall."""
        checked = moving & (epsilon == iterate.epsilon) & ~self.averaging
        self.stiff = self.stiff | (self.strain >= rules.PATIENCE)
        # A stiff step may throw g far, so it is never taken unchecked.
        stepping = checked | (moving & (self.averaging | ~self.stiff))
        direction = (self._direction(iterate, progress, stepping) * iterate.epsilon).nan_to_num(0, 0, 0)
        self.strain = (self.strain + 1).where(checked, 0)
        length, trial = torch.ones_like(epsilon), iterate
        while moving.any():
            trial = self.backend.transform(torch.addcmul(iterate.g, length, direction), epsilon, trial, moving[:, 0])
            reached = measure(self.problem, trial)
            gain = reached.dual - progress.dual
            moving = checked & (length > 0) & ~rules.is_ascent(gain, progress.dual.abs() + epsilon + self.spread)
            length = (rules.CUT * length * (length > rules.SHORTEST)).where(moving, length)
        # A secant step is not meant to fit a parabola, so it promises nothing.
        promise = (length * (direction * progress.residual).sum(1, True)).masked_fill(self.stiff, -math.inf)
        self.caution = rules.next_caution(self.caution, length, gain, promise).where(checked, self.caution)
        self.caution = self.caution.masked_fill(epsilon > iterate.epsilon, rules.FIRST_CAUTION)
        self.length = length
        self.averaging = self.averaging & (reached.error <= rules.AVERAGING_GAIN * progress.error)
        return trial, reached

    def _direction(self, iterate: Iterate, progress: Progress, moving: Tensor) -> Tensor:
        kinds = torch.stack([self.averaging, ~self.averaging & ~self.stiff, ~self.averaging & self.stiff]) & moving
        v = torch.zeros_like(iterate.g)
        for kind in kinds.any(1).nonzero()[:, 0].tolist():
            rule = (self._average, self._plain, self._stiff)[kind]
            v = rule(iterate, progress, kinds[kind, :, 0]).where(kinds[kind], v)
        return v

    def _average(self, iterate: Iterate, progress: Progress, active: Tensor) -> Tensor:
        self.averages += 1
        return rules.relaxation(self.averages - 1) * (iterate.f - iterate.g) / iterate.epsilon

    def _plain(self, iterate: Iterate, progress: Progress, active: Tensor) -> Tensor:
        problem = self.problem
        slope = problem.over_rows(iterate.row_slope) / problem.unit
        lack = target(iterate.g, problem.rho[1]) - iterate.column_mass
        hessian = Hessian(self.backend, iterate, rules.damping(slope, self.caution, progress.error, lack))
        accuracy = rules.forcing(problem.tol, progress.error)
        return hessian.solve_columns(progress.residual, accuracy, rules.MOST_PRODUCTS, active)[0]

    def _stiff(self, iterate: Iterate, progress: Progress, active: Tensor) -> Tensor:
        error = progress.error.clamp_max(1)
        damping = STIFF_DAMPING * self.caution * error * iterate.epsilon / self.spread
        hessian = Hessian(self.backend, iterate, damping, self.lagged.edges(iterate, active))
        accuracy = (STIFF_SHARE * self.problem.tol / error).clamp(*STIFF_BOUNDS)
        v, _ = hessian.solve_columns(progress.residual, accuracy, STIFF_PRODUCTS, active)
        self.lagged.advance(hessian.follow(v, active), v, self.length)
        return v
