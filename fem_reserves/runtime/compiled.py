"""How kernels are compiled, and a vector of eight doubles for them to compute with.

Numba does not keep small fixed-size loops in registers, so `Lanes` maps straight to an LLVM
vector. LLVM splits it into whatever the processor has: AVX-512, AVX2 or NEON.
"""

import hashlib
import operator
import os
import pickle
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys
from numba.extending import models, overload, register_jitable, register_model

from fem_reserves.compiler.linking import InnerCompiler, Kernel, KernelCompiler
from fem_reserves.model import fence, harvest

WIDTH = 8
MANY_REGISTERS = "+avx512f" in os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features())
"""Whether the processor holds 32 such vectors. With AVX2 or NEON it holds 8."""
intrinsic: Any = numba.extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

_PACKAGE = Path(__file__).parents[1]
_ALWAYS_HASHED = ("model", "solvers", "compiler")
_IMPORTS_THIS = re.compile(rb"runtime\.compiled\b|import (\([^)]*|[\w, ]*)\bcompiled\b")
_UNUSED_SECONDS = 24 * 3600


def _hash_sources() -> str:
    """Of all that can reach machine code. The files are read, since importing them is slow."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for folder, folders, files in os.walk(_PACKAGE):
        folders[:] = sorted(name for name in folders if name != "__pycache__")
        for path in (Path(folder, name) for name in sorted(files) if name.endswith(".py")):
            with suppress(OSError):  # An editor's lock file may be a link to nothing.
                text, name = path.read_bytes(), path.relative_to(_PACKAGE)
                imports = b"compiled" in text and _IMPORTS_THIS.search(text)
                if name.parts[0] in _ALWAYS_HASHED or imports or path == Path(__file__):
                    digest.update(f"{name.as_posix()} {len(text)} ".encode() + text)
    return digest.hexdigest()[:16]


SOURCE_HASH = _hash_sources()
"""Part of the name of every cached file. Numba by itself notices a change only in a kernel's own
file, and not in a function or a constant that the kernel takes from another."""


class _CheckedFiles(IndexDataCacheFile):
    """Numba writes the index before the data, and reuses the names of data files. After a failed
    write, or a race, an index can thus point to the code for other types or another processor.
    So each data file says what it is for."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, self._source_stamp, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (key, self._source_stamp) else None


class _Cache(FunctionCache):
    """A file that is missing, stale or cut short by a crash only means compiling again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{SOURCE_HASH}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)
        self._in_package = _PACKAGE in Path(function.__code__.co_filename).parents

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it could need to compile, which takes longer than
        reading every kernel. Machine code needs only the memory allocator."""
        rtsys.initialize(context)
        try:
            with self._guard_against_spurious_io_errors():
                return self._load_overload(signature, context)
        except (EOFError, pickle.UnpicklingError, OSError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        if _hash_sources() != SOURCE_HASH:
            return  # Upgraded while running: this code may be a mixture of two releases.
        with suppress(EOFError, pickle.UnpicklingError, OSError):
            if self._in_package:
                _remove_stale(Path(self.cache_path))
            super().save_overload(signature, data)


def _remove_stale(folder: Path) -> None:
    """A process that still wants one of these files finds it missing, and compiles."""
    for path in folder.glob("*.nb[ic]"):
        if SOURCE_HASH not in path.name:
            with suppress(OSError):
                path.unlink()


def cache_folder() -> Path | None:
    """A writable folder for modules that are generated from these sources, if there is one.

    It is beside Numba's own cache. Those of other sources go once they were unused for a day,
    since a process of an earlier release may still be importing from one.
    """
    try:
        folder = Path(FunctionCache(cache_folder).cache_path, f"generated-{SOURCE_HASH}")
        folder.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (RuntimeError, OSError):
        return None
    with suppress(OSError):
        os.utime(folder)
        for other in folder.parent.glob("generated-*"):
            if other != folder and time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other, ignore_errors=True)
    return folder


_ALLOCATORS = {"empty", "zeros", "ones", "arange", "copy"}


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """IEEE semantics apart from fused a·b + c. Counting the references to the dozens of arrays in
    our records takes longer to compile than the arithmetic, so only allocators do it."""
    allocates = bool(_ALLOCATORS.intersection(function.__code__.co_names))
    options = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
    return options | {"_nrt": allocates}


def kernel(function: Callable[..., Any]) -> Any:
    """Machine code for Python to call, which releases the GIL and is kept on disk."""
    options = _options(function) | {"nopython": True, "nogil": True}
    compiled: Any = Kernel(function, targetoptions=options, pipeline_class=KernelCompiler)
    with suppress(RuntimeError):  # No folder for the cache can be written.
        compiled._cache = _Cache(function)
    return compiled


def is_cached(compiled: Any) -> bool:
    """Whether a kernel's machine code is in memory or on disk."""
    index = getattr(compiled._cache, "_cache_file", None)
    return bool(compiled.overloads) or (index is not None and Path(index._index_path).exists())


def inner_options(function: Callable[..., Any]) -> Any:
    """For an overload that is only ever part of a kernel."""
    return _options(function) | {"pipeline_class": InnerCompiler}


def inner(function: Callable[..., Any]) -> Any:
    """Compiled into the kernels that call it. From Python it is the plain function."""
    return register_jitable(**inner_options(function))(function)


inner(fence.exchange)
inner(harvest.effort_factor)

_POINTER = types.void(types.int64, types.voidptr, types.voidptr, types.voidptr)


def pointer(function: Callable[..., Any], cached: bool) -> Any:
    """Machine code that takes a count and three arrays, and has an `address` for `call`. A kernel
    that calls it need not be compiled again for another such function."""
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    compiled: Any = CFunc(function, (_POINTER.args, _POINTER.return_type), {}, options)
    with suppress(RuntimeError):  # No folder for the cache can be written.
        if cached:
            compiled._cache = _Cache(function)
    compiled.compile()
    return compiled


@intrinsic
def call(_: Any, address: Any, count: Any, first: Any, second: Any, third: Any) -> Any:
    """Run a `pointer` on contiguous arrays."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *[cgutils.voidptr_t] * 3])
        arrays = zip(signature.args[2:], args[2:], strict=True)
        data = [context.make_array(own)(context, builder, value).data for own, value in arrays]
        data = [builder.bitcast(start, cgutils.voidptr_t) for start in data]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1], *data])

    return types.void(types.int64, types.int64, first, second, third), code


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
        overload(symbol, jit_options=inner_options(choose))(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
