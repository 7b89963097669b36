"""Compiling with Numba, and keeping the machine code on disk."""

import ctypes
import hashlib
import os
import re
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.extending import is_jitted, overload, register_jitable

from fem_reserves.model import fence, harvest
from fem_reserves.runtime.arrays import Array

OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}
"""IEEE arithmetic, apart from fusing a·b + c."""
PROCESSOR = os.environ.get("NUMBA_CPU_FEATURES", llvmlite.binding.get_host_cpu_features().flatten())
intrinsic: Any = numba.extending.intrinsic

_PACKAGE = Path(__file__).parents[1]
_ALWAYS_HASHED = ("model", "solvers")
_COMPILES = re.compile(rb"runtime\.(compiled|lanes) import")
_UNUSED_SECONDS = 24 * 3600


_SOURCES = {path: path.stat().st_mtime for path in sorted(_PACKAGE.rglob("[!.]*.py"))}


def _hash_sources() -> str:
    """Of all that can reach machine code. The files are read, since importing them is slow."""
    digest = hashlib.sha256(f"{numba.__version__} {PROCESSOR}".encode())
    for path in _SOURCES:
        text, name = path.read_bytes(), path.relative_to(_PACKAGE)
        if name.parts[0] in _ALWAYS_HASHED or path.name == "compiled.py" or _COMPILES.search(text):
            digest.update(f"{name.as_posix()} {len(text)} ".encode() + text)
    return digest.hexdigest()[:16]


SOURCE_HASH = _hash_sources()
"""Part of the name of every cached file. Numba by itself notices a change only in a kernel's own
file, and not in a function or a constant that the kernel takes from another."""


def kernel(function: Callable[..., Any]) -> Any:
    """Machine code for Python to call, which releases the GIL and is kept on disk. It must always
    get the same types, since two processes could otherwise confuse their files."""
    function.__qualname__ += f"_{SOURCE_HASH}"  # Numba names the files for this.
    path = Path(function.__code__.co_filename)
    if path in _SOURCES and path.stat().st_mtime == _SOURCES[path]:  # Not upgraded while running
        with suppress(RuntimeError):  # No folder for the cache can be written.
            compiled = numba.njit(function, cache=True, nogil=True, **OPTIONS)
            _remove_stale(_folder_of(compiled))
            return compiled
    return numba.njit(function, nogil=True, **OPTIONS)


def _folder_of(compiled: Any) -> Path | None:
    """Where it is cached. Under NUMBA_DISABLE_JIT it is a plain function."""
    path = compiled.stats.cache_path if is_jitted(compiled) else None
    return Path(path) if path else None


@cache
def _remove_stale(folder: Path | None) -> None:
    """Those of other sources, and any that a crash left empty. A process that still wants one of
    these files finds it missing, and compiles."""
    for path in folder.glob("*.nb[ic]") if folder else ():
        with suppress(OSError):
            if SOURCE_HASH not in path.name or not path.stat().st_size:
                path.unlink()


def inner(function: Callable[..., Any]) -> Any:
    """Compiled into the kernels that call it. From Python it is the plain function.

    Numba optimises a callee afresh within each caller, so a kernel that calls kernels is slow to
    compile. A function that only calls kernels in turn is therefore `inner`, and Python runs it at
    some microseconds a call. It must cast a constant argument, as in `np.int64(0)`, or Numba would
    compile the callee again for that value.
    """
    return register_jitable(**OPTIONS)(function)


inner(fence.exchange)
inner(harvest.effort_factor)


def is_cached(compiled: Any) -> bool:
    """Whether a kernel need not be compiled."""
    if not is_jitted(compiled) or compiled.signatures:
        return True
    folder = _folder_of(compiled)
    return folder is not None and any(folder.glob(f"*.{compiled.py_func.__qualname__}-*.nbi"))


@kernel
def _nothing() -> None:
    """It shows where Numba keeps its cache."""


def cache_folder() -> Path | None:
    """A writable folder for modules that are generated from these sources, if there is one.

    It is within Numba's own cache. Those of other sources go once they were unused for a day,
    since a process of an earlier release may still be importing from one.
    """
    if (root := _folder_of(_nothing)) is None:
        return None
    folder = root / f"generated-{SOURCE_HASH}"
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
        os.utime(folder)
        for other in root.glob("generated-*"):
            if time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other, ignore_errors=True)
    return folder if os.access(folder, os.W_OK) else None


def pointer(function: Callable[..., Any], cached: bool) -> Any:
    """Machine code that takes a count and three arrays, and has an `address` for `call`. A kernel
    that calls it need not be compiled again for another such function."""
    signature = types.void(types.int64, types.voidptr, types.voidptr, types.voidptr)
    function.__qualname__ += f"_{SOURCE_HASH}"
    return numba.cfunc(signature, cache=cached, **OPTIONS)(function)


_POINTER = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)


def call(address: int, count: int, first: Array, second: Array, third: Array) -> None:
    """Run a `pointer` on contiguous arrays, from Python or from a kernel."""
    _POINTER(address)(count, first.ctypes.data, second.ctypes.data, third.ctypes.data)


@overload(call, jit_options=OPTIONS, strict=False)
def _compiled_call(address: Any, count: Any, first: Any, second: Any, third: Any) -> Any:
    return lambda address, count, first, second, third: _call(address, count, first, second, third)


@intrinsic
def _call(_: Any, address: Any, count: Any, first: Any, second: Any, third: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        anything = context.get_value_type(types.voidptr)
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *[anything] * 3])
        arrays = zip(signature.args[2:], args[2:], strict=True)
        data = [context.make_array(own)(context, builder, value).data for own, value in arrays]
        data = [builder.bitcast(start, anything) for start in data]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1], *data])

    return types.void(types.int64, types.int64, first, second, third), code
