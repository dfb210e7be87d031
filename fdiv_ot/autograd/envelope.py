"""The objective. At the optimum the potentials' own movement does not count, so its gradient in C is π."""

from torch import Tensor

from ..solver.measures import payoff
from ..solver.optimum import Optimum
from .functions import Smooth, Tensors, chosen, gradients_of
from .model import Model


class OfOptimum(Smooth):
    """A function of (a, b, *cost tensors) at a solution. `zeros`: a weight that takes gradients is zero."""

    def __init__(self, optimum: Optimum, zeros: bool, wanted: tuple[bool, ...] = ()) -> None:
        self.optimum, self.zeros, self.wanted = optimum, zeros, wanted

    def refuse_zero_weights(self) -> None:
        if self.zeros:
            raise NotImplementedError(
                "At a weight of exactly zero, only the objective's first derivative in the weights is supported. "
                "Mask those points, give them a small weight, or detach the weights."
            )


class Objective(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        return (self.optimum.progress.dual[:, 0].clone(),)

    def pullback(self, wanted: tuple[bool, ...]) -> Smooth:
        return ObjectiveGradient(self.optimum, self.zeros, wanted)


class ObjectiveGradient(OfOptimum):
    def value(self, *inputs: Tensor) -> Tensors:
        optimum, scale = self.optimum, inputs[-1][:, None]
        gradients = []
        for side in (0, 1):
            if self.wanted[side]:
                points = optimum.columns if side else optimum.iterate
                gradients.append(
                    scale
                    * (payoff(points.f, optimum.problem.rho[side]) - points.epsilon * points.row_conjugate)
                )
        if any(self.wanted[2:]):
            gradients += [
                scale[..., None] * gradient for gradient in chosen(optimum.cost_gradients, self.wanted[2:])
            ]
        return tuple(gradients)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        self.refuse_zero_weights()
        shifts = Model.of(self.optimum, *inputs[:-1]).shifts(self.optimum, order)
        # A partial derivative: the potentials depend on the inputs, but not on these views of them.
        views = [tensor.view_as(tensor) for tensor in inputs[:-1]]
        dual = Model.of(self.optimum, *views).dual(*shifts)
        return gradients_of((dual,), inputs[-1:], chosen(views, self.wanted))
