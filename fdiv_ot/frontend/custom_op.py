"""The loss as a registered operator, for `torch.vmap` and for graphs that may not break.

The operator returns each item's value together with its gradients, so a backward pass only scales and adds them.
It has no second derivative, so where `torch.compile` allows a break, the loss runs between two graphs instead.
"""

import inspect
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd.smooth import chosen
from ..core.autodiff import Tensors
from ..core.ranks import ALONE
from ..core.torch_func import is_vmapped, layers, outside_compile, refuse_forward_mode
from .chunks import WarmStartCache
from .empty import nonempty_items, reduced_without_empty
from .loss import eager_loss
from .settings import OPTIONS, Unbalanced, read_options, reduced

Inputs = Sequence[Any]  # x, y, a, b, x_mask and y_mask; the last four may be None
# Each input has this many dimensions after the leading ones. The first four inputs can have gradients.
OWN_DIMENSIONS = 2, 2, 1, 1, 1, 1
# These options have a form of their own in the schema, or are applied outside the operator.
SPECIAL = "epsilon", "unbalanced", "group", "reduction", "warm_start", "mass"
# Exported programs pass the other options by position, so their order must stay. A new one goes behind `mass`.
RELEASED = "divergence cost method backend gradient value empty tol accuracy max_iter check_finite progress debias"
TYPES = {option.name: type(option.default) for option in OPTIONS if option.name not in SPECIAL}
PLAIN = {name: TYPES[name] for name in (*RELEASED.split(), *TYPES)}
# ε is a tensor, so that a schedule needs no new graph for each value.
SCHEMA = (
    "(Tensor x, Tensor y, Tensor? a, Tensor? b, Tensor? x_mask, Tensor? y_mask, Tensor? epsilon, bool[] wanted, "
    f"float[] unbalanced, {', '.join(f'{kind.__name__} {name}' for name, kind in PLAIN.items())}, float? mass=None)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)


class Call(NamedTuple):
    """The operator's arguments, by name."""

    inputs: Inputs
    epsilon: Tensor | None
    wanted: Sequence[bool]  # which of x, y, a and b take a gradient
    rho: Sequence[float]
    plain: Sequence[Any]  # the options in PLAIN, and then the mass unless it is left at its default

    @staticmethod
    def of(arguments: Sequence[Any]) -> "Call":
        epsilon, wanted, rho, *plain = arguments[len(OWN_DIMENSIONS) :]
        return Call(arguments[: len(OWN_DIMENSIONS)], epsilon, wanted, rho, plain)


def loss(inputs: Inputs, indices: Inputs, given: Mapping[str, Any], cache: WarmStartCache | None = None) -> Tensor:
    """Compute the loss, through the operator if a transform needs that and the call allows it, and else eagerly.

    The `indices` are x_batch and y_batch.
    """
    needed = _graph_must_be_whole() if torch.compiler.is_compiling() else any(map(is_vmapped, inputs))
    if not (needed and indices[0] is None and indices[1] is None and _operator_supports(inputs, given)):
        return _outside_compile((*inputs, *indices), given, cache)
    if not torch.compiler.is_compiling():
        read_options(given)  # the operator's schema would convert or refuse them in its own way
    epsilon = given["epsilon"]
    epsilon = None if epsilon is None else torch.ones((), dtype=torch.float64, device="cpu") * epsilon
    values = _values(inputs, epsilon, given["unbalanced"], [given[name] for name in (*PLAIN, "mass")])
    if given["empty"] == "ignore":
        return reduced_without_empty(values, nonempty_items(values, inputs, ALONE), given["reduction"])
    return reduced(values, given["reduction"])


_outside_compile = outside_compile(eager_loss)


def _graph_must_be_whole() -> bool:
    """Return whether the graph that is being traced may not break, as with fullgraph=True or `torch.export`.

    The compiler calls this while it traces. Only then is it sure to be loaded, so this is also where it is told to
    treat `_values` as one call.
    """
    from torch._dynamo.symbolic_convert import tls

    torch.compiler.allow_in_graph(_values)
    tracer = getattr(tls, "current_tx", None)  # torch.export has none
    return bool(getattr(tracer, "one_graph", True) or getattr(tracer, "error_on_graph_break", False))


vars(_graph_must_be_whole)["_dynamo_marked_constant"] = True  # `assume_constant_result` would load the compiler


def _values(inputs: Inputs, epsilon: Tensor | None, rho: Unbalanced, plain: list[Any]) -> Tensor:
    """Call the operator, and return each item's loss, (...)."""
    penalties = [] if rho is None else list(rho) if isinstance(rho, tuple | list) else [rho, rho]
    options = [_takes_gradient(tensor) for tensor in inputs[:4]], penalties, *plain
    if torch._C._are_functorch_transforms_active():
        return _Transformable.apply(_Boxed(options), *inputs, epsilon)[0]
    return operator(*inputs, epsilon, *options)[0]


def _operator_supports(inputs: Inputs, given: Mapping[str, Any]) -> bool:
    """Return whether the call fits the operator's schema. Malformed calls do not, and the eager path refuses them."""
    well_formed = all(
        (tensor is None and own == 1) or (isinstance(tensor, Tensor) and tensor.dim() >= own)
        for tensor, own in zip(inputs, OWN_DIMENSIONS, strict=True)
    )
    plain = all(isinstance(given[name], (int, float) if kind is float else kind) for name, kind in PLAIN.items())
    plain = plain and isinstance(given["mass"], int | float | None)
    epsilon = given["epsilon"]
    known = given["reduction"] in ("mean", "sum", "none") and not (
        isinstance(epsilon, Tensor) and epsilon.requires_grad
    )
    return well_formed and plain and known and given["group"] is None and not given.get("warm_start")


def _takes_gradient(tensor: Tensor | None) -> bool:
    return tensor is not None and torch.is_grad_enabled() and any(layer.requires_grad for layer in layers(tensor))


def _leading_shapes(inputs: Inputs) -> list[torch.Size]:
    return [tensor.shape[:-own] for tensor, own in zip(inputs, OWN_DIMENSIONS, strict=True) if tensor is not None]


def _empty_outputs(*arguments: Any) -> Tensors:
    """Allocate the operator's outputs: the losses (...), and each item's gradients in x, y, a and b.

    A gradient that is not wanted has the shape (0,). All are at least float32, or small gradients would underflow
    before a loss scale was applied.
    """
    inputs, _, wanted, *_ = Call.of(arguments)
    shape = torch.broadcast_shapes(*_leading_shapes(inputs))
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in inputs if tensor is not None], torch.float32)
    sides = zip(inputs, OWN_DIMENSIONS, wanted, strict=False)
    shapes = [(*shape, *tensor.shape[-own:]) if keep else (0,) for tensor, own, keep in sides]
    return tuple(inputs[0].new_empty(each, dtype=dtype) for each in (shape, *shapes))


def _compute(*arguments: Any) -> Tensors:
    """Run the operator: compute the losses eagerly, and differentiate them in a copy of the inputs for each item."""
    tensors, epsilon, wanted, rho, plain = Call.of(arguments)
    inputs = list(tensors)
    given = dict(zip((*PLAIN, "mass"), plain, strict=False), reduction="none", group=None, epsilon=epsilon)
    given["unbalanced"] = tuple(rho) or None
    outputs = _empty_outputs(*arguments)
    # An operator is dispatched below autograd, so autograd has to be switched on again.
    autograd = torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradFunctionality, False)
    with torch.inference_mode(False), autograd, torch.enable_grad():
        for k, tensor in enumerate(inputs):
            inputs[k] = None if tensor is None else tensor.detach()
            if k < len(wanted) and wanted[k]:
                inputs[k] = torch.empty_like(outputs[k + 1]).copy_(inputs[k]).requires_grad_()
        values = eager_loss((*inputs, None, None), given)
        gradients = torch.autograd.grad(values.sum(), chosen(inputs, wanted)) if any(wanted) else ()
    for output, result in zip(chosen(outputs, (True, *wanted)), (values.detach(), *gradients), strict=True):
        output.copy_(result)
    return outputs


def _vmap_rule(_: Any, dimensions: Sequence[int | None], *arguments: Any) -> tuple[Tensors, tuple[int | None, ...]]:
    """Apply the operator under `torch.vmap`, by making the mapped dimension the first leading one."""
    call = Call.of(arguments)
    places = list(zip(call.inputs, dimensions, OWN_DIMENSIONS, strict=False))
    rank = max(tensor.dim() - own - (at is not None) for tensor, at, own in places if tensor is not None)
    inputs = [
        tensor if at is None else tensor.movedim(at, 0)[(slice(None), *[None] * (rank + own + 1 - tensor.dim()))]
        for tensor, at, own in places
    ]
    outputs = operator(*inputs, call.epsilon, call.wanted, call.rho, *call.plain)
    return outputs, (0, *(0 if keep else None for keep in call.wanted))


def _save_gradients(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
    """Save the operator's gradients for the backward pass, with the shapes and dtypes of x, y, a and b."""
    ctx.save_for_backward(*output[1:])
    ctx.forms = [None if tensor is None else (tensor.shape, tensor.dtype) for tensor in inputs[:4]]
    ctx.set_materialize_grads(False)


def _scaled_gradients(ctx: Any, needed: Sequence[bool], scale: Tensor | None) -> list[Tensor | None]:
    """Return the gradients of Σ scale · loss in x, y, a and b, summed over the dimensions that were broadcast."""
    return [
        (scale[(..., *[None] * own)] * gradient).sum_to_size(form[0]).to(form[1])
        if keep and scale is not None
        else None
        for gradient, form, own, keep in zip(ctx.saved_tensors, ctx.forms, OWN_DIMENSIONS, needed, strict=False)
    ]


def _refuse_second_derivative(transform: str) -> None:
    raise NotImplementedError(f"Under {transform}, the loss has first derivatives only. Do without {transform}.")


def _setup_context(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
    _save_gradients(ctx, inputs, output)
    ctx.mark_non_differentiable(*output[1:])


def _backward(ctx: Any, scale: Tensor | None, *_: Any) -> tuple[Any, ...]:
    if torch.is_grad_enabled():
        _refuse_second_derivative("fullgraph=True")
    return *_scaled_gradients(ctx, ctx.needs_input_grad[:4], scale), *[None] * (len(ctx.needs_input_grad) - 4)


# The operator waits for the device, so mode="reduce-overhead" must leave it out of its CUDA graphs.
_tags: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe") and "tags" in inspect.signature(torch.library.custom_op).parameters:
    _tags["tags"] = (torch.Tag.cudagraph_unsafe,)
operator = torch.library.custom_op("fdiv_ot::loss", _compute, mutates_args=(), schema=SCHEMA, **_tags)
operator.register_fake(_empty_outputs)
operator.register_autograd(_backward, setup_context=_setup_context)
if hasattr(operator, "register_vmap"):  # from torch 2.5 on
    operator.register_vmap(_vmap_rule)


class _Boxed:
    """A box that hides the options from the transforms of `torch.func`, which would look into their lists."""

    def __init__(self, options: Sequence[Any]) -> None:
        self.options = options


class _Transformable(torch.autograd.Function):
    """The operator with its derivative in the form that `torch.func.grad` takes."""

    generate_vmap_rule = True
    jvp = staticmethod(refuse_forward_mode)

    @staticmethod
    def forward(boxed: _Boxed, *tensors: Tensor | None) -> Tensors:
        return operator(*tensors, *boxed.options)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensors) -> None:
        _save_gradients(ctx, inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, scale: Tensor | None, *of_gradients: Tensor | None) -> Any:
        if any(gradient is not None for gradient in of_gradients):
            _refuse_second_derivative("torch.vmap")
        return None, *_scaled_gradients(ctx, ctx.needs_input_grad[1:5], scale), None, None, None
