"""Numba's compiler, made to optimise and emit each function only once.

By itself Numba turns every function into machine code, and then copies it into each caller, to be
optimised and emitted again. Our kernels nest six deep, so that takes most of a first run. Here an
inner function gets machine code only inside a kernel, and kernels call each other by address.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from fem_reserves.compiler.by_reference import passed
from fem_reserves.compiler.lowering import pipeline
from fem_reserves.runtime.context import setting

_interpreting = ContextVar("interpreting", default=False)


class _Callee(NamedTuple):
    """A compiled kernel, and the symbol by which machine code refers to it."""

    module: str
    name: str
    arguments: tuple[Any, ...]
    symbol: str


def _load(callee: _Callee) -> None:
    """Runs before a caller is read from the cache. Another process may have compiled that, and
    then its symbol for the callee is not ours."""
    kernel = getattr(import_module(callee.module), callee.name)
    kernel.compile(callee.arguments)
    _publish(callee.symbol, kernel.overloads[callee.arguments])


def _publish(symbol: str, code: Any) -> None:
    llvm.add_symbol(symbol, code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


@contextmanager
def interpreted() -> Iterator[None]:
    """Inside the block, a kernel that is not yet compiled runs as plain Python."""
    with setting(_interpreting, True):
        yield


class Kernel(CPUDispatcher):
    """It must be defined at the top level of its module, where `_load` looks for it."""

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        return (
            self.py_func
            if _interpreting.get()
            else super()._compile_for_args(*arguments, **keywords)  # type: ignore[misc]
        )

    def typeof_pyval(self, value: Any) -> Any:
        return passed(super().typeof_pyval(value))

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(passed, arguments)), keywords)

    def add_overload(self, code: Any) -> None:
        super().add_overload(code)
        function, symbol = self.py_func, code.fndesc.llvm_func_name
        arguments = tuple(code.signature.args)
        code.library.kernel = _Callee(function.__module__, function.__name__, arguments, symbol)
        _publish(symbol, code)


class _KernelLibrary(JITCodeLibrary):
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: dict[_Callee, None] = {}
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        if callee := getattr(library, "kernel", None):
            self.callees[callee] = None
        else:
            self.callees |= getattr(library, "callees", {})
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module repeat these."""
        module.data_layout = self._codegen._data_layout

    def add_ir_module(self, module: Any) -> None:
        """A kernel's wrapper for Python calls it, and does not get a copy of it."""
        for function in module.functions if module.name == "wrapper" else ():
            if function.name.startswith("_ZN"):
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _InnerLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """That is done in the kernel."""

    def _finalize_final_module(self) -> None:
        """Numba goes on to set the function's environment, so only that variable is emitted."""
        whole = self._final_module
        variables = [str(one) for one in whole.global_variables if "NumbaEnv" in one.name]
        empty = str(self._codegen._create_empty_module(self.name))
        self._final_module = llvm.parse_assembly("\n".join([empty, *variables]))
        super()._finalize_final_module()
        self._emitted, self._final_module = self._final_module, whole


class KernelCompiler(Compiler):
    library: type[_KernelLibrary] = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        return [pipeline(self.state)]

    def compile_extra(self, function: Any) -> Any:
        library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library = library
        code = super().compile_extra(function)
        return code._replace(reload_init=[partial(_load, callee) for callee in library.callees])


class InnerCompiler(KernelCompiler):
    library = _InnerLibrary
