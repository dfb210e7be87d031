"""Differentiate the transport cost and the potentials by the implicit function theorem.

The optimal potentials solve the equations that the plan's marginals meet their targets. The Jacobian of those equations
is the solver's own Newton system, so a derivative takes one linear solve with it.
"""

import torch
from torch import Tensor

from ..core.autodiff import Tensors
from ..core.devices import picked
from ..core.indexing import scatter
from ..core.marginal import Marginal
from ..core.records import Cotangent, Entries, Iterate
from ..geometry.problem import Problem
from .envelope import OfOptimum
from .model import Model, change
from .smooth import Smooth, Vjp, chosen


class Implicit(OfOptimum):
    """The map from (a, b, *cost tensors) to the transport cost (B,) and the potentials f (B, n) and g (B, m)."""

    def value(self, *inputs: Tensor) -> Tensors:
        return self.optimum.cost.clone(), self.optimum.iterate.f.clone(), self.optimum.iterate.g.clone()

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        self.refuse_unsupported()
        model = Model.of(self.optimum, *inputs)
        df, dg = model.shifts(self.optimum, order)
        return model.per_item(model.plan(df, dg) * model.costs), model.iterate.f + df, model.iterate.g + dg

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return ImplicitVjp(self, wanted)


class ImplicitVjp(Vjp):
    """The vector-Jacobian product of `Implicit`, by the adjoint method.

    For gradients in the cost alone, it solves one Newton system and stores no entries of the plan. Gradients in the
    weights go through the `Model`.
    """

    function: Implicit

    def value(self, *inputs: Tensor) -> Tensors:
        optimum, (of_cost, of_f, of_g) = self.function.optimum, inputs[-3:]
        problem, iterate, backend = optimum.problem, optimum.iterate, optimum.backend
        if of_f[problem.a == 0].any() or of_g[problem.b == 0].any():
            raise NotImplementedError(
                "The potential of a point with zero weight has no supported derivative. "
                "Leave those entries out, or give the points a small weight."
            )
        if any(self.wanted[:2]):
            return super().value(*inputs)
        # In Σ C dπ, write C = f + g - εt. The terms in f and g depend only on the marginals, which move only if they
        # are soft. The term in t takes one pass over the pairs.
        scale = of_cost[:, None]
        rows = of_f - scale * _marginal_term(problem.rows, iterate.f, iterate.epsilon * problem.divergence.origin)
        columns = of_g - scale * _marginal_term(problem.columns, iterate.g, 0.0)
        if scale.any():
            of_exponents = Cotangent(torch.zeros_like(scale), scale, torch.zeros_like(rows), torch.zeros_like(columns))
            sums = backend.vjp(iterate, of_exponents, gradients=0)
            rows, columns = rows - sums.rows, columns - sums.columns
        cotangent = Cotangent(scale, scale, *optimum.solve_newton_system(rows, columns))
        gradients = backend.vjp(iterate, cotangent).gradients
        backend.release()
        return chosen(gradients, self.wanted[2:])


def _marginal_term(side: Marginal, potential: Tensor, origin: Tensor | float) -> Tensor:
    """Return (potential - origin) times the rate at which the side's marginal falls as the potential rises, (B, n)."""
    return side.penalty.log_rate(side.weights * side.penalty.target(potential) * (potential - origin))


class RowShares(Smooth):
    """The map from (g, b, *cost tensors) to π_ij / Σ_k π_ik for each entry, (E,), where f is the c-transform of g."""

    def __init__(self, problem: Problem, iterate: Iterate, entries: Entries) -> None:
        self.problem, self.iterate, self.entries = problem, iterate, entries

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        model, dg = Model(self.problem, self.iterate, self.entries, self.problem.a, *inputs[1:]), change(inputs[0])
        plan = model.plan(df := model.row_shift(dg, order), dg)
        return (plan / picked(scatter(plan, model.row, df), model.row),)
