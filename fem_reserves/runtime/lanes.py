"""A vector of eight doubles, for kernels to compute with.

Numba does not keep small fixed-size loops in registers, so `Lanes` maps straight to an LLVM
vector. LLVM splits it into whatever the processor has: AVX-512, AVX2 or NEON.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from fem_reserves.runtime.compiled import OPTIONS, PROCESSOR, intrinsic

WIDTH = 8
MANY_REGISTERS = "+avx512f" in PROCESSOR
"""Whether the processor holds 32 such vectors. With AVX2 or NEON it holds 8."""
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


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
    one = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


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
def between(_: Any, value: Any, low: Any, high: Any) -> Any:
    """The lanes from `low` up to but not including `high`, and 0 in the others, even for NaN."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(_VECTOR, [float(k) for k in range(WIDTH)])
        low, high = (_vector(context, builder, args[k], signature.args[k]) for k in (1, 2))
        above, below = (
            builder.fcmp_ordered(*test) for test in ((">=", lanes, low), ("<", lanes, high))
        )
        return builder.select(builder.and_(above, below), args[0], ir.Constant(_VECTOR, None))

    return _lanes(value, low, high), code


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for half in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INDEX, WIDTH), [k ^ half for k in range(8)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(value), code


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of the lanes of each of four vectors, in half the shuffles of four `total`s."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def halved(left: Any, right: Any, low: list[int], apart: int) -> Any:
            orders = (
                ir.Constant(ir.VectorType(_INDEX, len(low)), [k + x for k in low])
                for x in (0, apart)
            )
            return builder.fadd(*(builder.shuffle_vector(left, right, order) for order in orders))

        even = [0, 8, 2, 10, 4, 12, 6, 14]
        first, second = halved(args[0], args[1], even, 1), halved(args[2], args[3], even, 1)
        both = halved(first, second, [0, 1, 8, 9, 4, 5, 12, 13], 2)
        sums = halved(both, both, [0, 1, 2, 3], 4)
        found = [builder.extract_element(sums, _INDEX(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(types.float64, 4)(a, b, c, d), code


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
        overload(symbol, jit_options=OPTIONS)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
