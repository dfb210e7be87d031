"""Differentiate the c-transform and the dual objective at potentials that are given, and need not be optimal.

The c-transform's derivative follows from the implicit function theorem on each row. The semi-dual is stationary in f,
so by the envelope theorem its first derivatives are those of the dual with f held fixed.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..backends import Backend
from ..backends.entries import all_entries
from ..backends.potentials import at_potentials
from ..core.autodiff import Tensors, opaque
from ..core.records import Cotangent, Entries, Iterate
from .envelope import weight_gradient
from .model import Model, change
from .smooth import Smooth, Vjp, chosen


class AtPotentials(Smooth):
    """A function that is evaluated at a known iterate."""

    def __init__(self, backend: Backend, iterate: Iterate) -> None:
        self.backend, self.problem, self.iterate = backend, backend.problem, iterate

    @cached_property
    def entries(self) -> Entries:
        return opaque(lambda: all_entries(self.backend, self.iterate))

    def by_column(self) -> tuple[Backend, Iterate, Tensor]:
        """Return `at_potentials` of the transposed problem, which covers the columns without weight too."""
        return at_potentials(
            self.backend.name, self.problem.transposed(), self.iterate.g, self.iterate.f, self.iterate.epsilon
        )


class Transform(AtPotentials):
    """The map from (g, b, *cost tensors) to the c-transform f, (B, n). Every row must have a weight."""

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.iterate.f.clone(),)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        model = Model(self.problem, self.iterate, self.entries, self.problem.a, *inputs[1:])
        return (self.iterate.f + model.row_shift(change(inputs[0]), order),)

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return TransformVjp(self, wanted)


class TransformVjp(Vjp):
    """With W_ij = φ*''_ij, a row's f moves by (Σ_j b_j W_ij (dC_ij - dg_j) - ε Σ_j p_ij db_j) over its pivot."""

    function: Transform

    def value(self, *inputs: Tensor) -> Tensors:
        backend, problem, iterate = self.function.backend, self.function.problem, self.function.iterate
        pivot = iterate.row_slope + problem.rows.penalty.curvature(iterate.row_mass, iterate.epsilon)
        u, zero = (inputs[-1] / pivot).where((pivot > 0) & (iterate.f < problem.ceiling), 0), 0 * iterate.epsilon
        cotangent = Cotangent(p_scale=zero, t_scale=zero, u=u / problem.a, v=torch.zeros_like(iterate.g))
        sums = backend.vjp(iterate, cotangent, _gradient_count(self.wanted[2:]))
        of_b = None
        if self.wanted[1]:
            transposed, columns, _ = self.function.by_column()
            of_b = -iterate.epsilon * transposed.apply(columns, u[..., None], False)[..., 0]
        backend.release()
        return chosen((-sums.columns, of_b, *sums.gradients), self.wanted)


class Dual(AtPotentials):
    """The map from (f, g, a, b, *cost tensors) to the dual objective, (B,). For the semi-dual, f is not read.

    Of the iterate, only the potentials, `z` and `row_conjugate` need to be right.
    """

    def __init__(self, backend: Backend, iterate: Iterate, is_semi_dual: bool) -> None:
        super().__init__(backend, iterate)
        self.is_semi_dual = is_semi_dual

    def value(self, *inputs: Tensor) -> Tensors:
        rows, columns = self.problem.rows, self.problem.columns
        of_rows = weight_gradient(self.iterate, rows.penalty).where(rows.weights > 0, 0)
        return ((rows.integrate(of_rows) + columns.integrate(columns.penalty.dual(self.iterate.g)))[:, 0],)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        model, dg = Model(self.problem, self.iterate, self.entries, *inputs[2:]), change(inputs[1])
        return (model.dual(model.row_shift(dg, order) if self.is_semi_dual else change(inputs[0]), dg),)

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return DualVjp(self, wanted)


class DualVjp(Vjp):
    """The gradient in a potential is its side's target less the plan's marginal, and that in the costs is the plan."""

    function: Dual

    def value(self, *inputs: Tensor) -> Tensors:
        backend, problem, iterate = self.function.backend, self.function.problem, self.function.iterate
        rows, columns, scale = problem.rows, problem.columns, inputs[-1][:, None]
        cotangent = Cotangent(scale, 0 * scale, torch.zeros_like(iterate.f), torch.zeros_like(iterate.g))
        sums = backend.vjp(iterate, cotangent, _gradient_count(self.wanted[4:]))
        of_f = scale * rows.weights * rows.penalty.target(iterate.f) - sums.rows
        of_g = scale * columns.weights * columns.penalty.target(iterate.g) - sums.columns
        of_a = scale * weight_gradient(iterate, rows.penalty)
        of_b = scale * weight_gradient(self.function.by_column()[1], columns.penalty) if self.wanted[3] else None
        backend.release()
        return chosen((of_f, of_g, of_a, of_b, *sums.gradients), self.wanted)


def _gradient_count(wanted: tuple[bool, ...]) -> int:
    """Return how many of `Cost.tensors` need a gradient, counting from the first."""
    return max((place for place, keep in enumerate(wanted, 1) if keep), default=0)
