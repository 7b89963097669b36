"""A shorter way from a kernel's source to LLVM's code, since compiling is most of a first run.

Kernels are plain loops over arrays. So they skip Numba's passes for array expressions and the
like, and an array's element is reached without the machinery for slices and fancy indices.
"""

from types import CodeType
from typing import Any

from numba import types
from numba.core.compiler import DefaultPassBuilder, Flags
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering

_SKIPPED = {
    "with_lifting",
    "inline_closure_likes",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


def _is_element(array: Any, index: Any) -> bool:
    """Whether this picks one number from a contiguous array."""
    axes = getattr(index, "types", [index])
    return (
        isinstance(array, types.Array)
        and isinstance(array.dtype, types.Number | types.Boolean)
        and (array.layout, array.aligned, array.ndim) == ("C", True, len(axes))
        and all(isinstance(axis, types.Integer) for axis in axes)
    )


class _Lower(Lower):
    def _element(self, array: Any, index: Any) -> Any:
        """Its address, or None if the index picks anything else or its bounds are to be checked."""
        kind, axes, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        if self.context.enable_boundscheck or not _is_element(kind, axes):
            return None
        whole, given = self.loadvar(array.name), self.loadvar(index.name)
        field = self.context.data_model_manager[kind].get_field_position
        several, offset = isinstance(axes, types.BaseTuple), None
        for k, axis in enumerate(axes if several else [axes]):
            at = builder.extract_value(given, k) if several else given
            at = self.context.cast(builder, at, axis, types.intp if axis.signed else types.uintp)
            size = builder.extract_value(whole, [field("shape"), k])
            if axis.signed:  # A negative index counts from the end.
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at
                )
            offset = at if offset is None else builder.add(builder.mul(offset, size), at)
        return builder.gep(builder.extract_value(whole, field("data")), [offset])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name).dtype
        number = self.context.unpack_value(self.builder, kind, address)
        return self.context.cast(self.builder, number, kind, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        kind, number = self.typeof(target.name).dtype, self.loadvar(value.name)
        number = self.context.cast(self.builder, number, self.typeof(value.name), kind)
        return self.context.pack_value(self.builder, kind, number, address)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "fem_reserves_lowering"
    lowering_class = _Lower


class _SharedFlags(Flags):
    """Numba compiles a callee such as `max` again for each set of its callers' options, and
    compares the options one by one at every call. To a callee ours differ only in `nrt`."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__


_shared: dict[bool, _SharedFlags] = {}


class _Passes(PassManager):
    def run(self, state: Any) -> None:
        with ConfigStack().enter(_shared.setdefault(state.flags.nrt, _SharedFlags(state.flags))):
            super().run(state)


def pipeline(state: Any) -> PassManager:
    """A function with another inside it gets all of Numba's passes."""
    passes = _Passes("kernel")
    nests = any(isinstance(one, CodeType) for one in state.func_id.code.co_consts)
    for step, purpose in DefaultPassBuilder.define_nopython_pipeline(state).passes:
        if nests or step.name() not in _SKIPPED:
            passes.add_pass(_Lowering if step is NativeLowering else step, purpose)
    passes.finalize()
    return passes
