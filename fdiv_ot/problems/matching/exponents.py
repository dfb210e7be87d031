"""The exponents of all pairs of a balanced plan, as a function of its cost matrix."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...autograd.model import change
from ...autograd.smooth import Pullback, Smooth
from ...core.autodiff import Tensors, linear
from ...core.errors import warn
from ...solver.optimum import INEXACT_DERIVATIVE, derivative_tol
from .balancing.logarithms import Logarithms
from .balancing.newton import Balance, shifted

# A bin makes up most of a right-hand side, so the other points need a finer solve than usual.
BIN_ALLOWANCE = 0.05


class Exponents(Smooth):
    def __init__(self, balance: Balance, logarithms: Logarithms, epsilon: Tensor, tol: float) -> None:
        self.t, self.cuts, self.logarithms, self.epsilon = balance.t, balance.cuts, logarithms, epsilon[..., None]
        accuracy = BIN_ALLOWANCE * derivative_tol(tol)
        self.solve = partial(_checked, self.cuts.solve, accuracy)
        self.solve_adjoint = partial(_checked, self.cuts.solve_adjoint, accuracy)

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.t.detach(),)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        """Each Newton step with the solution's own system makes one more order right."""
        logs, rates = self.logarithms.at(self.t)
        kept = logs > -math.inf
        moved = -change(inputs[0].where(kept, 0)) / self.epsilon
        for _ in range(order):
            growth = (self.logarithms.at(self.t + moved)[0] - logs).where(kept, 0).expm1()
            gaps = self.cuts.opened(growth if rates is None else growth / rates)
            (shift,) = linear(self.solve, self.solve_adjoint, gaps)
            moved = shifted(moved.clone(), shift)
        return (self.t + moved,)

    def pullback(self, wanted: tuple[bool, ...]) -> Smooth:
        return ExponentsGradient(self, wanted)


class ExponentsGradient(Pullback):
    function: Exponents

    def value(self, *inputs: Tensor) -> Tensors:
        exponents, gradient = self.function, inputs[-1]
        (flows,) = exponents.solve_adjoint(torch.cat([gradient.sum(2), -gradient.sum(1)], 1))
        return (exponents.cuts.opened_adjoint(flows).to(gradient).add_(gradient).div_(-exponents.epsilon),)


def _checked(solve: Callable[[Tensor, float], tuple[Tensor, Tensor]], accuracy: float, right: Tensor) -> Tensors:
    solution, solved = solve(right, accuracy)
    if not solved.all():
        warn(INEXACT_DERIVATIVE)
    return (solution,)
