"""Differentiate the objective by the envelope theorem.

The dual is stationary in the potentials at the optimum, so their movement does not count to first order. The gradient
of the objective is therefore the partial derivative of the dual, which is π for the cost matrix.
"""

from torch import Tensor

from ..core.autodiff import Tensors
from ..core.penalty import MarginalPenalty
from ..core.records import Iterate
from ..solver.optimum import Optimum
from .model import Model
from .smooth import Smooth, chosen, gradients_of


class OfOptimum(Smooth):
    """A function of (a, b, *cost tensors) that is evaluated at a known solution.

    `has_zero_weights` says whether weights that require a gradient are zero on a real point. In a vector-Jacobian
    product, `wanted` marks the inputs whose gradients it returns.
    """

    def __init__(self, optimum: Optimum, has_zero_weights: bool, wanted: tuple[bool, ...] = ()) -> None:
        self.optimum, self.has_zero_weights, self.wanted = optimum, has_zero_weights, wanted

    def refuse_unsupported(self) -> None:
        """Raise if a `Model` cannot give the derivatives of this solution."""
        if self.optimum.problem.is_shared:
            raise NotImplementedError("With group, only first derivatives are supported. Leave group out.")
        if self.has_zero_weights:
            raise NotImplementedError(
                "At a weight of exactly zero, only the objective's first derivative in the weights is "
                "supported. Mask those points, give them a small weight, or detach the weights."
            )


class Objective(OfOptimum):
    """The map from (a, b, *cost tensors) to the objective OT(a, b), (B,)."""

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.optimum.residuals.dual[:, 0].clone(),)

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return ObjectiveVjp(self.optimum, self.has_zero_weights, wanted)


class ObjectiveVjp(OfOptimum):
    """The map from (a, b, *cost tensors, cotangent (B,)) to the `wanted` gradients of Σ cotangent · objective."""

    def value(self, *inputs: Tensor) -> Tensors:
        optimum, scale = self.optimum, inputs[-1]
        problem, gradients = optimum.problem, []
        if self.wanted[0]:
            gradients.append(scale[:, None] * weight_gradient(optimum.iterate, problem.rows.penalty))
        if self.wanted[1]:  # every rank has all the columns, so each takes an equal share of their gradient
            of_columns = weight_gradient(optimum.columns, problem.columns.penalty)
            gradients.append(scale[:, None] * of_columns / problem.process_count)
        if any(self.wanted[2:]):
            of_cost = optimum.cost_gradients(2 if self.wanted[-1] else 1)
            gradients += [problem.cost.per_item(scale) * gradient for gradient in chosen(of_cost, self.wanted[2:])]
        return tuple(gradients)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        self.refuse_unsupported()
        shifts = Model.of(self.optimum, *inputs[:-1]).shifts(self.optimum, order)
        # The gradient in these views is a partial derivative, since the potentials do not depend on them.
        views = [tensor.view_as(tensor) for tensor in inputs[:-1]]
        dual = Model.of(self.optimum, *views).dual(*shifts)
        return gradients_of((dual,), inputs[-1:], chosen(views, self.wanted))


def weight_gradient(rows: Iterate, penalty: MarginalPenalty) -> Tensor:
    """Return the objective's derivative in the rows' weights, dual(f_i) - ε Σ_j b_j φ*_ij, (B, n)."""
    return penalty.dual(rows.f) - rows.epsilon * rows.row_conjugate
