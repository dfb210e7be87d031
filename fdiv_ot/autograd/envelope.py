"""The objective. At the optimum the potentials' own movement does not count, so its gradient in C is π."""

from torch import Tensor

from ..core.autodiff import Tensors
from ..core.penalty import MarginalPenalty
from ..core.records import Iterate
from ..solver.optimum import Optimum
from .model import Model
from .smooth import Smooth, chosen, gradients_of


class OfOptimum(Smooth):
    """A function of (a, b, *cost tensors) at a solution. `zeros`: a weight that takes gradients is zero."""

    def __init__(self, optimum: Optimum, zeros: bool, wanted: tuple[bool, ...] = ()) -> None:
        self.optimum, self.zeros, self.wanted = optimum, zeros, wanted

    def refuse_unsupported(self) -> None:
        if self.optimum.problem.is_shared:
            raise NotImplementedError("With group, only first derivatives are supported. Leave group out.")
        if self.zeros:
            raise NotImplementedError(
                "At a weight of exactly zero, only the objective's first derivative in the weights is "
                "supported. Mask those points, give them a small weight, or detach the weights."
            )


class Objective(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        return (self.optimum.residuals.dual[:, 0].clone(),)

    def pullback(self, wanted: tuple[bool, ...]) -> Smooth:
        return ObjectiveGradient(self.optimum, self.zeros, wanted)


class ObjectiveGradient(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        optimum, scale = self.optimum, inputs[-1][:, None]
        problem, gradients = optimum.problem, []
        if self.wanted[0]:
            gradients.append(scale * _weight_gradient(optimum.iterate, problem.rows.penalty))
        if self.wanted[1]:  # every rank has all the columns, and so a share in their gradient
            gradients.append(scale * _weight_gradient(optimum.columns, problem.columns.penalty) / problem.process_count)
        if any(self.wanted[2:]):
            of_cost = optimum.cost_gradients(2 if self.wanted[-1] else 1)
            gradients += [scale[..., None] * gradient for gradient in chosen(of_cost, self.wanted[2:])]
        return tuple(gradients)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        self.refuse_unsupported()
        shifts = Model.of(self.optimum, *inputs[:-1]).shifts(self.optimum, order)
        # A partial derivative: the potentials depend on the inputs, but not on these views of them.
        views = [tensor.view_as(tensor) for tensor in inputs[:-1]]
        dual = Model.of(self.optimum, *views).dual(*shifts)
        return gradients_of((dual,), inputs[-1:], chosen(views, self.wanted))


def _weight_gradient(rows: Iterate, penalty: MarginalPenalty) -> Tensor:
    """The objective's derivative in the rows' weights."""
    return penalty.dual(rows.f) - rows.epsilon * rows.row_conjugate
