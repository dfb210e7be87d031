"""References to NamedTuples. Numba passes a tuple as all of its parts, which for a large one is slow to compile.

A reference has the attributes of its tuple. Those that are NamedTuples themselves come as references too.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from .lanes import intrinsic


class Reference(types.Type):
    """The Numba type of a pointer to a NamedTuple of the type `target`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    def member(self, name: str) -> Any:
        kind = self.target.types[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind

    @property
    def mangling_args(self) -> Any:
        return "Reference", (self.target,)


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        return kind.member(name) if name in kind.target.fields else None


@lower_getattr_generic(Reference)
def _attribute(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    return address if isinstance(kind.member(name), Reference) else builder.load(address)


@intrinsic
def reference_to(_: Any, value: Any) -> Any:
    """Return a reference to a copy of the tuple on the stack. It is valid until the calling function returns."""
    return Reference(value)(value), lambda context, builder, _, values: cgutils.alloca_once_value(builder, values[0])


@intrinsic
def dereference(_: Any, reference: Any) -> Any:
    """Return the tuple behind a reference, so that an inner loop can keep its fields in registers."""
    return reference.target(reference), lambda context, builder, _, values: builder.load(values[0])
