"""Join work that autograd cannot see into to its graph, in ways that also hold under `torch.func`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .torch_func import refuse_forward_mode, refuse_vmap

Result = TypeVar("Result")
Tensors = tuple[Tensor, ...]


def opaque(function: Callable[..., Result], *tensors: Tensor | None) -> Result:
    """Call `function` on plain, detached tensors. `torch.func` wraps tensors in a way that kernels cannot read."""
    if torch._C._are_functorch_transforms_active():
        return _Opaque.apply(function, *(None if tensor is None else tensor.detach() for tensor in tensors)).result
    with torch.no_grad():
        return function(*map(detached, tensors))


def detached(tensor: Any) -> Any:
    return tensor.detach() if tensor is not None and tensor.requires_grad else tensor


def linear(forward: Callable[..., Tensors], adjoint: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
    """Apply the fixed linear map `forward` to the tensors. Its `adjoint` makes it differentiable to any order."""
    return _Linear.apply(forward, adjoint, *tensors)


def sparse(indices: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    """Build a coalesced COO tensor. torch's own constructor silently drops part of the second derivative."""
    return _Sparse.apply(indices, values, size)


class ReverseOnly(torch.autograd.Function):
    """An autograd function that refuses `torch.vmap` and forward mode with an error that gives a remedy."""

    vmap = staticmethod(refuse_vmap)
    jvp = staticmethod(refuse_forward_mode)


class _Opaque(ReverseOnly):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return SimpleNamespace(result=function(*tensors))  # boxed, or autograd would unpack it

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass


class _Linear(ReverseOnly):
    @staticmethod
    def forward(forward: Callable[..., Tensors], adjoint: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return forward(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.maps = inputs[:2]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return None, None, *linear(ctx.maps[1], ctx.maps[0], *gradients)


class _Sparse(ReverseOnly):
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
