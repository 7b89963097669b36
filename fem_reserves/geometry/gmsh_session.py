"""Starting and ending Gmsh, without a trace in the caller's process or on the disk."""

import ctypes
import importlib
import inspect
import itertools
import locale
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fem_reserves.runtime.errors import ComputationError, InstallationError

_SYSTEM_PACKAGES = "/usr/lib/python3/dist-packages"
_APART = """import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from fem_reserves.geometry.gmsh_session import in_session
pickle.dump(in_session(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"""
_NOBODY, _PR_GET_DUMPABLE, _PR_SET_DUMPABLE = 65534, 3, 4
_lock = threading.Lock()


def in_session(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work` takes Gmsh, a geometry of pygmsh's, and the arguments. pygmsh's own context would let
    Gmsh keep SIGINT, and read the user's Gmsh settings."""
    with _lock, _process_kept():
        gmsh, pygmsh = _load()
        if getattr(gmsh, "isInitialized", bool)():
            return _apart(work, arguments)
        polite = "interruptible" in inspect.signature(gmsh.initialize).parameters
        with _without_home(), _without_root():
            gmsh.initialize(
                [], readConfigFiles=False, **({"interruptible": False} if polite else {})
            )
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Geometry.AutoCoherence", 0)
            gmsh.model.add("landscape")
            return work(gmsh, pygmsh.geo.Geometry(), *arguments)
        finally:
            gmsh.finalize()


def _apart(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Do the work in another process. Gmsh has one set of options in a process, and the caller is
    using it."""
    message = pickle.dumps(sys.path) + pickle.dumps((work, *arguments))
    run = subprocess.run([sys.executable, "-c", _APART], input=message, capture_output=True)
    if run.returncode:
        last = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ComputationError(f"Meshing beside your own Gmsh session failed: {last}")
    return pickle.loads(run.stdout)


@contextmanager
def _without_home() -> Iterator[None]:
    """As Gmsh starts, its window library FLTK rewrites ~/.fltk and /etc/fltk, and no option stops
    that. It goes on quietly if it cannot. Gmsh also notes the home folder then, to delete
    .gmsh-tmp from it at the end."""
    os.putenv("HOME", os.devnull)
    try:
        yield
    finally:
        if "HOME" in os.environ:
            os.putenv("HOME", os.environ["HOME"])
        else:
            os.unsetenv("HOME")


@contextmanager
def _without_root() -> Iterator[None]:
    """Give this thread only an ordinary user's rights to files, since FLTK's path under /etc is
    fixed. Linux then bars core dumps and debuggers, so that setting is restored too."""
    if sys.platform != "linux" or os.geteuid():
        yield
        return
    libc = ctypes.CDLL(None)
    dumpable, user = libc.prctl(_PR_GET_DUMPABLE), libc.setfsuid(_NOBODY)
    try:
        yield
    finally:
        libc.setfsuid(user)
        libc.prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(dumpable))


@contextmanager
def _process_kept() -> Iterator[None]:
    """Restore the locale, the environment and the handler of SIGPIPE, which Gmsh changes without
    Python's knowledge."""
    setting = locale.setlocale(locale.LC_ALL)
    libc = ctypes.CDLL(None) if os.name == "posix" else None
    action, before = ctypes.create_string_buffer(512), _environment(libc)
    if libc:
        libc.sigaction(signal.SIGPIPE, None, action)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, setting)
        if libc:
            libc.sigaction(signal.SIGPIPE, action, None)
        for name, value in _environment(libc).items():
            if name not in before:
                os.unsetenv(name)
            elif value != before[name]:
                os.putenv(name, before[name])


def _environment(libc: Any) -> dict[bytes, bytes]:
    if not libc:
        return {}
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(libc, "environ")
    lines = itertools.takewhile(bool, (entries[k] for k in itertools.count()))
    return dict(line.partition(b"=")[::2] for line in lines)


def _load() -> tuple[Any, Any]:
    sys.path.append(_SYSTEM_PACKAGES)
    try:
        try:
            gmsh = importlib.import_module("gmsh")
        finally:
            sys.path.pop()
        return gmsh, importlib.import_module("pygmsh")
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"Gmsh did not load ({error}). On Debian or Ubuntu, run:\n"
            "  apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1\n"
            "On Linux for ARM, where PyPI has no Gmsh, run instead:\n"
            "  apt-get install python3-gmsh && pip install --no-deps pygmsh"
        ) from error
