"""Ways to put work that autograd cannot see into its graph. They hold under `torch.func` too."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .torch_func import refuse_forward_mode, refuse_vmap

Result = TypeVar("Result")
Tensors = tuple[Tensor, ...]
# In a backward pass. An older torch cannot say.
_graph_is_retained = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


def opaque(function: Callable[..., Result], *tensors: Tensor | None) -> Result:
    """Call `function` on plain, detached tensors: `torch.func` wraps them in a way that kernels cannot read."""
    if torch._C._are_functorch_transforms_active():
        return _Opaque.apply(function, *(None if tensor is None else tensor.detach() for tensor in tensors)).result
    with torch.no_grad():
        return function(*map(_detached, tensors))


def _detached(tensor: Any) -> Any:
    return tensor.detach() if tensor is not None and tensor.requires_grad else tensor


def linear(forward: Callable[..., Tensors], adjoint: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
    """Apply a fixed linear map, given with its adjoint."""
    return _Linear.apply(forward, adjoint, *tensors)


def sparse(indices: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    """A coalesced COO tensor. torch's own constructor silently drops part of its second derivative."""
    return _Sparse.apply(indices, values, size)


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


def chosen(tensors: Any, wanted: tuple[bool, ...]) -> Tensors:
    return tuple(tensor for tensor, keep in zip(tensors, wanted, strict=False) if keep)


def gradients_of(outputs: Tensors, weights: Tensors, inputs: Tensors) -> Tensors:
    """The gradient of Σ outputs · weights, itself differentiable, with zeros where nothing depends."""
    total = sum((output * weight).sum() for output, weight in zip(outputs, weights, strict=True))
    return torch.autograd.grad(torch.as_tensor(total), inputs, create_graph=True, materialize_grads=True)


class _Function(torch.autograd.Function):
    vmap = staticmethod(refuse_vmap)
    jvp = staticmethod(refuse_forward_mode)


class _Opaque(_Function):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return SimpleNamespace(result=function(*tensors))  # boxed, or autograd would unpack it

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass


class _Linear(_Function):
    @staticmethod
    def forward(forward: Callable[..., Tensors], adjoint: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return forward(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.maps = inputs[:2]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return None, None, *linear(ctx.maps[1], ctx.maps[0], *gradients)


class _Sparse(_Function):
    @staticmethod
    def forward(indices: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
        return torch.sparse_coo_tensor(
            indices, values, size, device=values.device, is_coalesced=True, check_invariants=False
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.pattern = output.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if gradient.is_sparse:
            return None, gradient.coalesce().sparse_mask(ctx.pattern).values(), None
        return None, gradient[tuple(ctx.pattern.indices())], None


def _signed(forward: Any) -> Any:
    """torch inspects a `forward` on every call, which takes a small solve a twentieth of its time."""
    forward.__signature__ = inspect.signature(forward)
    return forward


class _Smooth(_Function):
    @staticmethod
    @_signed
    def forward(function: Smooth, *inputs: Tensor) -> Tensors:
        return function.value(*map(_detached, inputs))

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
