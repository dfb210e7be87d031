"""Join functions to autograd whose value is found quickly, and whose derivatives come from a slower model."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.autodiff import ReverseOnly, Tensors, detached

# This tells whether the running backward pass retains its graph. An older torch cannot tell, so assume that it does.
_graph_is_retained = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


class Smooth:
    """A function with a quick way to its value and a slow model of it, from which derivatives of any order follow.

    Its backward pass is again a `Smooth`, the vector-Jacobian product that `vjp` returns. For example, that of
    `Objective` is `ObjectiveVjp`, whose value is quick too. Its own is a plain `Vjp`, which differentiates the model,
    and so on to any order.
    """

    def __call__(self, *inputs: Tensor) -> Tensors:
        return _Smooth.apply(self, *inputs)

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        """Compute the outputs in torch operations, with the right derivatives up to `order`."""
        raise NotImplementedError

    def value(self, *inputs: Tensor) -> Tensors:
        """Compute the outputs from detached inputs. Subclasses override this with something quicker than the model."""
        with torch.inference_mode(False), torch.enable_grad():
            leaves = (tensor.detach().requires_grad_() for tensor in inputs)
            return tuple(output.detach() for output in self.model(0, *leaves))

    def vjp(self, wanted: tuple[bool, ...]) -> "Smooth":
        """Return the map from the inputs, followed by the outputs' cotangents, to the `wanted` inputs' gradients."""
        return Vjp(self, wanted)


class Vjp(Smooth):
    """The vector-Jacobian product of a `Smooth`, which autograd finds from its model at one order higher."""

    def __init__(self, function: Smooth, wanted: tuple[bool, ...]) -> None:
        self.function, self.wanted = function, wanted

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        count = len(self.wanted)
        outputs = self.function.model(order + 1, *inputs[:count])
        return gradients_of(outputs, inputs[count:], chosen(inputs, self.wanted))


def chosen(tensors: Any, wanted: Sequence[bool]) -> Tensors:
    """Return the tensors that `wanted` marks."""
    return tuple(tensor for tensor, keep in zip(tensors, wanted, strict=False) if keep)


def gradients_of(outputs: Tensors, cotangents: Tensors, inputs: Tensors) -> Tensors:
    """Return the differentiable gradients of Σ outputs · cotangents in `inputs`, with zeros for unused inputs."""
    total = sum((output * cotangent).sum() for output, cotangent in zip(outputs, cotangents, strict=True))
    return torch.autograd.grad(torch.as_tensor(total), inputs, create_graph=True, materialize_grads=True)


def _with_cached_signature(forward: Any) -> Any:
    """Store the signature of a `forward`. torch inspects it on every call, which takes a twentieth of a small solve."""
    forward.__signature__ = inspect.signature(forward)
    return forward


class _Smooth(ReverseOnly):
    """The autograd node of any `Smooth`."""

    @staticmethod
    @_with_cached_signature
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
        results = iter(ctx.function.vjp(wanted)(*inputs, *gradients))
        if not _graph_is_retained():
            del ctx.function  # free it with the saved tensors, or a loss that is kept would pin its whole problem
        return None, *(next(results) if keep else None for keep in wanted)
