"""Machine code for a model's reactions, generated once and kept on disk.

A `Structure` holds no name and no number of the user's, only places in arrays. So no text of theirs
can reach the code, and a changed number compiles nothing.
"""

import hashlib
import sys
import threading
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

from fem_reserves.model.structure import Function, Structure
from fem_reserves.runtime.compiled import cache_folder, pointer
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.files import atomic

_compiled: dict[tuple[Structure, Function], Any] = {}
_compiling = threading.Lock()


def machine_code(structure: Structure, function: Function) -> Any:
    """A `compiled.pointer`. It is never dropped, since kernels hold only its address."""
    if (structure, function) not in _compiled:
        with _compiling:
            if (structure, function) not in _compiled:
                _compiled[structure, function] = _load(structure, function)
    return _compiled[structure, function]


def _load(structure: Structure, function: Function) -> Any:
    """The source is kept too, since SymPy takes longer to load than most solves take. Its file is
    named for the structure, in a folder that is named for the package's own sources."""
    name = f"fem_reserves_{function}_{hashlib.sha256(repr(structure).encode()).hexdigest()[:32]}"
    folder, source = cache_folder(), None
    path = folder and folder / f"{name}.py"
    with suppress(OSError, UnicodeError):
        source = path and path.read_text("ascii")
    if not source or source != _signed(source.partition("\n")[2]):
        source = _signed(import_module("fem_reserves.model.symbolic").source(structure, function))
        try:
            if path:
                with atomic(path) as file:
                    file.write(source.encode("ascii"))
        except (OSError, InputError):
            path = None
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, str(path or f"<{name}>"), "exec"), vars(module))
    return pointer(getattr(module, function), cached=path is not None)


def _signed(source: str) -> str:
    """With a digest, which shows up a file that was cut short."""
    return f"# {hashlib.sha256(source.encode()).hexdigest()}\n{source}"
