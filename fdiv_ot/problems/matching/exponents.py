"""Differentiate the exponents of a balanced plan in its cost, by the implicit function theorem on the cut equations."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...autograd.model import change
from ...autograd.smooth import Smooth, Vjp
from ...core.autodiff import Tensors, linear
from ...core.errors import REMEDY_FACTOR
from ...solver.optimum import derivative_tol, warn_inexact_derivative
from .balancing.log_masses import LogMasses
from .balancing.newton import Balance, shifted
from .tuning import DUSTBIN_RTOL_SHARE


class Exponents(Smooth):
    """The map from the cost matrix (B, n, m) to the exponents t (B, n, m) of all pairs, at a known balance."""

    def __init__(self, balance: Balance, log_masses: LogMasses, epsilon: Tensor, tol: float) -> None:
        self.t, self.cuts, self.log_masses, self.epsilon = balance.t, balance.cuts, log_masses, epsilon[..., None]
        rtol = DUSTBIN_RTOL_SHARE * derivative_tol(tol)
        self.solve = partial(_checked, self.cuts.solve, rtol, epsilon)
        self.solve_adjoint = partial(_checked, self.cuts.solve_adjoint, rtol, epsilon)

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.t.detach(),)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        """Take `order` Newton steps with the Jacobian held at the solution. Each makes one more order right."""
        logs, rates = self.log_masses.at(self.t)
        kept = logs > -math.inf
        moved = -change(inputs[0].where(kept, 0)) / self.epsilon
        for _ in range(order):
            growth = (self.log_masses.at(self.t + moved)[0] - logs).where(kept, 0).expm1()
            gaps = self.cuts.gap_change(growth if rates is None else growth / rates)
            (shift,) = linear(self.solve, self.solve_adjoint, gaps)
            moved = shifted(moved.clone(), shift)
        return (self.t + moved,)

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return ExponentsVjp(self, wanted)


class ExponentsVjp(Vjp):
    """The vector-Jacobian product of `Exponents`, by one solve with the adjoint of the cut equations' Jacobian."""

    function: Exponents

    def value(self, *inputs: Tensor) -> Tensors:
        exponents, cotangent = self.function, inputs[-1]
        (flows,) = exponents.solve_adjoint(torch.cat([cotangent.sum(2), -cotangent.sum(1)], 1))
        return (exponents.cuts.gap_change_adjoint(flows).to(cotangent).add_(cotangent).div_(-exponents.epsilon),)


def _checked(
    solve: Callable[[Tensor, float], tuple[Tensor, Tensor]], rtol: float, epsilon: Tensor, right: Tensor
) -> Tensors:
    """Run a linear solve, and warn if it falls short of `rtol`."""
    solution, solved = solve(right, rtol)
    if not solved.all():
        warn_inexact_derivative(REMEDY_FACTOR * epsilon)
    return (solution,)
