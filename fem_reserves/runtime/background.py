"""A second Python process, for work that holds the GIL: compiling, drawing and small ODEs.

A task is a module's own function, with no effect but its value. If the second process is busy,
absent or fails, whoever wants the value computes it, so the process changes only the time taken.

The tasks and their values are pickled through two pipes, since no library's pool will do.
`multiprocessing` runs the caller's script again, or forks the caller's threads. loky leaves two
tracking processes running after it is shut down, and hands over tasks ahead of their turn, so the
first process could not take back one that waits behind a long compilation.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

from fem_reserves.runtime.context import setting

T = TypeVar("T")
_START = """import os, pickle, sys
requests = os.fdopen(os.dup(0), "rb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
sys.path[:] = pickle.load(requests)
from fem_reserves.runtime.background import serve
serve(requests)"""
"""The requests are moved off the standard input. On Windows, a library that looks at that input as
it loads would wait until the read in progress ended."""


def cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def result_of(future: Future[T]) -> T:
    """On Windows, Ctrl-C does not end a wait that has no time limit."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(0.1)
    return future.result()


class _Runner:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._queue = ThreadPoolExecutor(1)
        self._queue.submit(self._send, sys.path)

    def _send(self, value: Any) -> None:
        assert self._process.stdin is not None
        pickle.dump(value, self._process.stdin)
        self._process.stdin.flush()

    def _run(self, job: Any) -> Any:
        assert self._process.stdout is not None
        if self._process.poll() is not None:
            raise ChildProcessError
        self._send(pickle.dumps(job))
        return pickle.loads(pickle.load(self._process.stdout))

    def submit(self, *job: Any) -> Future[Any]:
        return self._queue.submit(self._run, job)

    def close(self) -> None:
        self._queue.shutdown(wait=False, cancel_futures=True)
        self._process.kill()
        self._queue.shutdown()
        with suppress(OSError), self._process:
            pass


_runner: ContextVar[_Runner | None] = ContextVar("runner", default=None)


class BackgroundTask(Generic[T]):
    """A call that starts in the second process, if there is one, when its turn comes."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._function, self._arguments, runner = function, arguments, _runner.get()
        self._future = runner.submit(function, arguments) if runner else None

    def result(self) -> T:
        if self._future is not None and not self._future.cancel():
            with suppress(Exception):  # A real error is raised again below, with its traceback.
                return result_of(self._future)
        return self._function(*self._arguments)


def gathered(tasks: Sequence[BackgroundTask[T]]) -> list[T]:
    """This process works from the last, while the second works from the first."""
    return [task.result() for task in reversed(tasks)][::-1]


def call(module: str, function: str) -> None:
    """For a task whose module the first process has no need to load."""
    getattr(import_module(module), function)()


@contextmanager
def second_process(wanted: bool = True) -> Iterator[None]:
    """There is none on one core, or in a program such as QGIS that only embeds Python."""
    runner, python = None, Path(sys.executable or "").name.lower().startswith("python")
    if wanted and python and cores() > 1 and _runner.get() is None:
        with suppress(OSError):
            runner = _Runner()
    try:
        with setting(_runner, runner or _runner.get()):
            yield
    finally:
        if runner:
            runner.close()


_thread: ContextVar[ThreadPoolExecutor | None] = ContextVar("thread", default=None)


@contextmanager
def second_thread() -> Iterator[None]:
    """For a command that is one long solve, and would otherwise leave a core idle."""
    with ThreadPoolExecutor(1) as pool, setting(_thread, pool if cores() > 1 else None):
        yield


def has_second_thread() -> bool:
    return _thread.get() is not None


def both(first: Callable[[], None], second: Callable[[], None]) -> None:
    """Two brief calls that release the GIL. This thread makes the second too, unless the
    `second_thread` has begun it by then."""
    future = pool.submit(second) if (pool := _thread.get()) else None
    first()
    if future is None or future.cancel():
        second()
    else:
        future.result()


@contextmanager
def rare_collections() -> Iterator[None]:
    """Importing, compiling and drawing make millions of objects that last, and searching them for
    cycles every few hundred takes an eighth of the time. Only for a process that is ours."""
    before = gc.get_threshold()
    gc.set_threshold(100_000, 20, 20)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@rare_collections()
def serve(requests: IO[bytes]) -> None:
    """The second process. It ends at once when the first does, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, jobs = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = b""  # It does not unpickle, which tells of the failure.
        with suppress(Exception):
            function, arguments = pickle.loads(jobs.get())
            answer = pickle.dumps(function(*arguments))
        pickle.dump(answer, answers)
        answers.flush()
