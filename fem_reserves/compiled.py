"""How kernels are compiled, and a vector of eight doubles for them to compute with.

Numba does not keep small fixed-size loops in registers, so `Lanes` maps straight to an LLVM
vector. LLVM splits it into whatever the processor has: AVX-512, AVX2 or NEON.
"""

import operator
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_jitable, register_model

from fem_reserves.model import fence, growth, species

WIDTH = 8
MANY_REGISTERS = "+avx512f" in os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features())
"""Whether the processor holds 32 such vectors. With AVX2 or NEON it holds 8."""
intrinsic: Any = numba.extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Cache(FunctionCache):
    """A file that a crash or a full disk has cut short only means compiling again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(EOFError, pickle.UnpicklingError, OSError):
            super().save_overload(signature, data)


_ALLOCATORS = {"empty", "zeros", "ones", "arange", "copy"}


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """IEEE semantics apart from fused a·b + c. Counting the references to the dozens of arrays in
    our records takes longer to compile than the arithmetic, so only allocators do it."""
    allocates = bool(_ALLOCATORS.intersection(function.__code__.co_names))
    options = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
    return options | {"_nrt": allocates}


def kernel(function: Callable[..., Any]) -> Any:
    """Machine code for Python to call, which releases the GIL and is kept on disk."""
    compiled: Any = numba.njit(function, nogil=True, **_options(function))
    with suppress(RuntimeError):  # No folder for the cache can be written.
        compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compiled into the kernels that call it. From Python it is the plain function."""
    return register_jitable(**_options(function))(function)


for _formula in (growth.per_capita, growth.slope, species.reaction, fence.exchange):
    inner(_formula)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind is _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    one = builder.insert_element(ir.Constant(_VECTOR, None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 8] of a contiguous array of doubles, unchecked."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, index), code


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + 8] = value, unchecked."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _vector(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=8)

    return types.void(array, index, value), code


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vector(context, builder, args[0], signature.args[0])

    return _lanes(value), code


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for half in (4, 2, 1):
            order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [k ^ half for k in range(8)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return types.float64(value), code


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            vectors = [_vector(context, builder, *pair) for pair in pairs]
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        return _lanes(left, right), code

    def choose(left: Any, right: Any) -> Any:
        def run(left: Any, right: Any) -> Any:
            return apply(left, right)

        return run if _lanes in (left, right) else None

    for symbol in symbols:
        overload(symbol)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
