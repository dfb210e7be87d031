"""Detect the transforms of `torch.func` and `torch.compile`, and raise clear errors for what they cannot do here."""

import sys
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TRACEABLE = "the losses with a named divergence and cost, and without warm_start, group or packed clouds"
BREAKS_TAKE_A_MESSAGE = bool(torch.__version__ >= "2.8")


def layers(tensor: Tensor) -> Iterator[Tensor]:
    """Yield the tensor, and then each inner tensor that the transforms of `torch.func` have wrapped in it."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))


def is_vmapped(value: Any) -> bool:
    active = torch._C._are_functorch_transforms_active()
    return active and isinstance(value, Tensor) and any(map(_functorch.is_batchedtensor, layers(value)))


def refuse_vmap(*_: Any) -> NoReturn:
    raise NotImplementedError(
        f"In fdiv_ot, torch.vmap supports only {TRACEABLE}; jacrev and hessian are not supported. Pass a batch, "
        "or use vmap(grad(loss)) for the gradient of each item, or torch.autograd.functional.jacobian."
    )


def refuse_forward_mode(ctx: Any, *_: Any) -> NoReturn:
    raise NotImplementedError("fdiv_ot has no forward-mode derivatives, as jvp and jacfwd need. Use grad or backward.")


def outside_compile(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function run eagerly under `torch.compile`.

    Unlike `torch.compiler.disable`, this decorator does not load the compiler.
    """
    disabled = cache(partial(torch.compiler.disable, function))

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not torch.compiler.is_compiling():
            # A compiler that has given up on this frame would still trace the next one, so it is disabled if loaded.
            return (disabled() if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)
        if BREAKS_TAKE_A_MESSAGE:
            torch._dynamo.graph_break(f"Of fdiv_ot, only {TRACEABLE} fit in a graph. Leave out fullgraph=True.")
        return torch.compiler.disable(function)(*arguments, **keywords)

    return call
