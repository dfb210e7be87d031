"""Damped Newton steps on the dual as a function of g, with f always its exact transform."""

import torch
from torch import Tensor

from ..backends import Backend
from ..problem import Iterate
from .hessian import Hessian
from .measures import Progress, measure, target
from .secant import LaggedPlan

ACCURACY = 0.1
STIFF_ACCURACY = 0.001
STIFF_ABS = 0.1
MOST_PRODUCTS = 60
STIFF_PRODUCTS = 100
DAMPING = 0.01
STIFF_DAMPING = 0.001
LOCAL = 0.5
PATIENCE = 6
MOST_CUTS = 12
ARMIJO = 1e-4
VERBOSE = False
CUT = 0.4


class Newton:
    """Takes the steps for one problem, and remembers per item what the last ones showed."""

    def __init__(self, backend: Backend, scale: Tensor) -> None:
        self.backend, self.problem, self.scale = backend, backend.problem, scale
        self.lagged = LaggedPlan(backend)
        self.caution = torch.ones_like(scale)  # grows when steps are cut, and multiplies the damping
        self.stiff = torch.full_like(scale, self.problem.divergence.has_pole, dtype=torch.bool)
        self.strain = torch.zeros_like(scale)

    def step(
        self, iterate: Iterate, progress: Progress, epsilon: Tensor, stepping: Tensor, moving: Tensor
    ) -> tuple[Iterate, Progress]:
        """Step the items in `stepping`; those that are only `moving` just take on their new `epsilon`."""
        self.strain = (self.strain + 1).where(stepping, 0)
        if not stepping.any():
            iterate = self.backend.transform(iterate.g, epsilon, iterate, moving[:, 0])
            return iterate, measure(self.problem, iterate)
        direction = self._direction(iterate, progress, stepping) * iterate.epsilon
        promise = ARMIJO * (direction * progress.residual).sum(1, True)
        noise = 1e-14 * (progress.dual.abs() + iterate.epsilon + self.scale)
        length, trial = torch.ones_like(epsilon), iterate
        for cuts in range(MOST_CUTS + 1):
            trial = self.backend.transform(
                torch.addcmul(iterate.g, length, direction), epsilon, trial, moving[:, 0]
            )
            reached = measure(self.problem, trial)
            moving = stepping & ~(reached.dual >= progress.dual + length * promise - noise)
            if not moving.any():
                break
            length = (length * CUT if cuts < MOST_CUTS - 1 else length * 0).where(moving, length)
        if VERBOSE:
            print(
                self.problem.cost.shape,
                f"e {epsilon[0, 0]:.1e} err {progress.error[0, 0]:.2e} -> {reached.error[0, 0]:.2e} len {length[0, 0]:.2g} caut {self.caution[0, 0]:.2g} stiff {self.stiff[0, 0]} |d| {direction.abs().max():.1e} E {len(self.lagged.q)}",
            )
        self.caution = (
            (self.caution * (0.5 / length.clamp_min(0.02) ** 1.5))
            .clamp(1e-3, 1e6)
            .where(stepping, self.caution)
        )
        return trial, reached

    def _direction(self, iterate: Iterate, progress: Progress, stepping: Tensor) -> Tensor:
        problem = self.problem
        self.stiff = self.stiff | (self.strain > PATIENCE)
        error = progress.error.clamp_max(1)
        plain, stiff = (stepping & ~self.stiff)[:, 0], (stepping & self.stiff)[:, 0]
        v = torch.zeros_like(iterate.g)
        if plain.any():
            slope = (problem.a * iterate.row_slope).sum(1, True)
            lack = (target(iterate.g, problem.rho[1]) - iterate.column_mass).clamp_min(0)
            damping = slope * (DAMPING * self.caution * error + LOCAL * lack.square())
            accuracy = (0.5 * problem.tol / error).clamp(ACCURACY, 0.5)
            v, solved = Hessian(self.backend, iterate, damping).solve_columns(
                progress.residual, accuracy, MOST_PRODUCTS, plain
            )
            self.stiff = self.stiff | ~solved[:, None]
        if stiff.any():
            damping = STIFF_DAMPING * self.caution * error * iterate.epsilon / self.scale
            hessian = Hessian(self.backend, iterate, damping, self.lagged.edges(iterate, stiff))
            sharp, _ = hessian.solve_columns(
                progress.residual,
                (STIFF_ABS * problem.tol / error).clamp(STIFF_ACCURACY, 0.1),
                STIFF_PRODUCTS,
                stiff,
            )
            self.lagged.advance(hessian.follow(sharp, stiff), sharp)
            v = v + sharp
        return v
