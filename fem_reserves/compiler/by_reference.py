"""Kernels take their named tuples by reference.

Numba passes a tuple by value, as seven or more numbers for each array in it. A `System` comes to
some 450, which every call, assignment and wrapper then copies, and LLVM spends longer on those
copies than on the arithmetic. A reference is one pointer. The kernels read the same either way.
"""

import hashlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)


class Reference(types.Type):
    """To a named tuple that the caller owns. So it cannot be returned, though its members can."""

    def __init__(self, target: Any) -> None:
        self.target = target
        digest = hashlib.sha256(f"{target.fields} {target.name}".encode()).hexdigest()[:12]
        super().__init__(name=f"{target.instance_class.__name__}_{digest}")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None


def passed(kind: Any) -> Any:
    """The type in which a kernel receives an argument of this type."""
    return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)
        self._least_bytes = _least_bytes(kind.target)

    def from_argument(self, builder: Any, value: Any) -> Any:
        """Nothing writes to the tuple itself, so LLVM may read its members outside the loops."""
        value.add_attribute("noalias")
        value.attributes.dereferenceable = self._least_bytes
        return value


def _members(kind: Any) -> tuple[Any, ...]:
    """Their types, if it is a tuple."""
    return tuple(getattr(kind, "types", ()))


def _least_bytes(kind: Any) -> int:
    """An array is five words, and two for each axis."""
    if members := _members(kind):
        return sum(map(_least_bytes, members))
    if isinstance(kind, types.Array):
        return 8 * (5 + 2 * kind.ndim)
    return getattr(kind, "bitwidth", 8) // 8


def _member(context: Any, builder: Any, kind: Any, pointer: Any, index: int) -> Any:
    typed = builder.bitcast(pointer, context.get_value_type(kind).as_pointer())
    return cgutils.gep_inbounds(builder, typed, 0, index)


@infer_getattr
class _Members(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        fields = kind.target.fields
        return passed(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(Reference)
def _read(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    place, member = _member(context, builder, kind.target, value, index), kind.target[index]
    if isinstance(member, types.BaseNamedTuple):
        return builder.bitcast(place, cgutils.voidptr_t)
    return impl_ret_borrowed(context, builder, member, builder.load(place))


@lower_cast(types.BaseNamedTuple, Reference)
def _refer(context: Any, builder: Any, _: Any, kind: Reference, value: Any) -> Any:
    """For a tuple that was made in compiled code. It outlives the call that it is passed to."""
    return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)


@unbox(Reference)
def _unbox(kind: Reference, value: Any, c: Any) -> Any:
    with c.builder.goto_entry_block():  # Not `alloca_once`, which would first fill it with zeros.
        room = c.builder.alloca(c.context.get_value_type(kind.target))
    _fill(kind.target, value, room, c)
    return NativeValue(c.builder.bitcast(room, cgutils.voidptr_t), is_error=c.pyapi.c_api_error())


def _fill(kind: Any, value: Any, place: Any, c: Any) -> None:
    """The dispatcher has checked the types, and Python holds the arrays until the call returns.
    So they need neither a test for failure nor a count of their references."""
    if members := _members(kind):
        for index, member in enumerate(members):
            inside = _member(c.context, c.builder, kind, place, index)
            _fill(member, c.pyapi.tuple_getitem(value, index), inside, c)
    elif isinstance(kind, types.Array):
        signature = ir.FunctionType(cgutils.int32_t, [c.pyapi.pyobj, cgutils.voidptr_t])
        adapt = cgutils.get_or_insert_function(c.builder.module, signature, "numba_adapt_ndarray")
        c.builder.call(adapt, [value, c.builder.bitcast(place, cgutils.voidptr_t)])
    else:
        c.builder.store(c.unbox(kind, value).value, place)
