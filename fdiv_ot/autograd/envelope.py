"""The objective. At the optimum the potentials' own movement does not count, so its gradient in C is π."""

from torch import Tensor

from ..core.autodiff import Smooth, Tensors, chosen, gradients_of
from ..geometry.problem import Iterate
from ..solver.optimum import Optimum
from ..solver.residuals import payoff
from .model import Model


class OfOptimum(Smooth):
    """A function of (a, b, *cost tensors) at a solution. `zeros`: a weight that takes gradients is zero."""

    def __init__(self, optimum: Optimum, zeros: bool, wanted: tuple[bool, ...] = ()) -> None:
        self.optimum, self.zeros, self.wanted = optimum, zeros, wanted

    def refuse_unsupported(self) -> None:
        if self.optimum.problem.ranks.count > 1:
            raise NotImplementedError("With group, only first derivatives are supported. Leave group out.")
        if self.zeros:
            raise NotImplementedError(
                "At a weight of exactly zero, only the objective's first derivative in the weights is "
                "supported. Mask those points, give them a small weight, or detach the weights."
            )


class Objective(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        return (self.optimum.found.dual[:, 0].clone(),)

    def pullback(self, wanted: tuple[bool, ...]) -> Smooth:
        return ObjectiveGradient(self.optimum, self.zeros, wanted)


class ObjectiveGradient(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        optimum, scale = self.optimum, inputs[-1][:, None]
        rho, gradients = optimum.problem.rho, []
        if self.wanted[0]:
            gradients.append(scale * _worth(optimum.iterate, rho[0]))
        if self.wanted[1]:  # every rank has all the columns, and so a share in their gradient
            gradients.append(scale * _worth(optimum.columns, rho[1]) / optimum.problem.ranks.count)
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


def _worth(rows: Iterate, rho: float) -> Tensor:
    """The objective's derivative in the rows' weights."""
    return payoff(rows.f, rho) - rows.epsilon * rows.row_conjugate
