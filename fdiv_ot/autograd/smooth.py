"""Functions whose value is found quickly, and whose derivatives of any order come from a slower model."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.autodiff import ReverseOnly, Tensors, detached

# In a backward pass. An older torch cannot say.
_graph_is_retained = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


class Smooth:
    """A function with a quick way to its value and a slow model of it, from which any derivative follows.

    Its backward pass is again a `Smooth`, its `pullback`. So `Objective` hands on to `ObjectiveGradient`, whose
    value is quick too. That hands on to a plain `Pullback`, which differentiates its model, and so on to any order.
    """

    def __call__(self, *inputs: Tensor) -> Tensors:
        return _Smooth.apply(self, *inputs)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        """The function in torch operations, with the right derivatives up to `order`."""
        raise NotImplementedError

    def value(self, *inputs: Tensor) -> Tensors:
        with torch.inference_mode(False), torch.enable_grad():
            leaves = (tensor.detach().requires_grad_() for tensor in inputs)
            return tuple(output.detach() for output in self.model(0, *leaves))

    def pullback(self, wanted: tuple[bool, ...]) -> "Smooth":
        """Takes the inputs and then the outputs' gradients to the gradients of the `wanted` inputs."""
        return Pullback(self, wanted)


class Pullback(Smooth):
    def __init__(self, function: Smooth, wanted: tuple[bool, ...]) -> None:
        self.function, self.wanted = function, wanted

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        count = len(self.wanted)
        outputs = self.function.model(order + 1, *inputs[:count])
        return gradients_of(outputs, inputs[count:], chosen(inputs, self.wanted))


def chosen(tensors: Any, wanted: Sequence[bool]) -> Tensors:
    return tuple(tensor for tensor, keep in zip(tensors, wanted, strict=False) if keep)


def gradients_of(outputs: Tensors, weights: Tensors, inputs: Tensors) -> Tensors:
    """The gradient of Σ outputs · weights, itself differentiable, with zeros where nothing depends."""
    total = sum((output * weight).sum() for output, weight in zip(outputs, weights, strict=True))
    return torch.autograd.grad(torch.as_tensor(total), inputs, create_graph=True, materialize_grads=True)


def _signed(forward: Any) -> Any:
    """torch inspects a `forward` on every call, which takes a small solve a twentieth of its time."""
    forward.__signature__ = inspect.signature(forward)
    return forward


class _Smooth(ReverseOnly):
    @staticmethod
    @_signed
    def forward(function: Smooth, *inputs: Tensor) -> Tensors:
        return function.value(*map(detached, inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        wanted = tuple(ctx.needs_input_grad[1:])
        inputs = ctx.saved_tensors
        results = iter(ctx.function.pullback(wanted)(*inputs, *gradients))
        if not _graph_is_retained():
            del ctx.function  # with the saved tensors, or a loss that is kept would pin its whole problem
        return None, *(next(results) if keep else None for keep in wanted)
