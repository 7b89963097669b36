"""Running independent solves side by side, on threads or a Dask cluster, and resuming them."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import Any

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.background import cores, result_of
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import (
    ComputationError,
    InputError,
    InstallationError,
    optional_module,
)
from fem_reserves.runtime.feedback import log, progress, quiet, waiting, without_notes
from fem_reserves.version import __version__

Task = Callable[[Any, Any], Any]
"""Takes what is shared, and an item. On a cluster it must be a module's own function."""

_PREPARED = 8
"""How many inputs `Executor.resumed` prepares at a time, unless there are more threads."""

_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A client of the user's Dask scheduler, whose workers have this release."""
    distributed = optional_module("distributed", "dask", "--scheduler")
    with _without_tracebacks():
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: cannot reach a Dask scheduler there ({error}). Start "
                "one with `dask scheduler`, and give the address that it prints."
            ) from error
        try:
            _check_releases(client)
            yield client
        finally:
            with suppress(Exception):  # It may have lost its scheduler, which was reported.
                client.close(timeout=5)


def _check_releases(client: Any) -> None:
    def release() -> str:  # It travels by value, since a worker may lack this module.
        try:
            return str(__import__("fem_reserves").__version__)
        except ImportError:
            return "none"

    for address, found in client.run(release, on_error="ignore").items():
        if found != __version__:
            raise InputError(
                f"The Dask worker at {address} has release {found} of fem-reserves. Install "
                f"{__version__} there, or stop that worker."
            )


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """When a scheduler goes, Dask's event loop logs pages that say no more than our one line."""

    def plain(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR and not record.exc_info

    names = ("asyncio", "tornado.application", "distributed.client", "distributed.batched")
    loggers = list(map(logging.getLogger, names))
    for logger in loggers:
        logger.addFilter(plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(plain)


def _same(value: Any) -> Any:
    return value


def _on_worker(release: str, task: Task, shared: Any, item: Any) -> Any:
    if release != __version__:
        raise ComputationError(f"A worker has fem-reserves {__version__}. Give it {release}.")
    with quiet(), without_notes():  # Nobody reads a worker's log.
        return task(shared, item)


@contextmanager
def _as_failure_of_the_cluster() -> Iterator[None]:
    try:
        yield
    except InstallationError as error:
        raise InstallationError(f"On a worker of the cluster: {error}") from None
    except (ComputationError, InputError):
        raise
    except Exception as error:  # Whatever a worker or the connection raised
        first = str(error).partition("\n")[0]
        raise ComputationError(
            f"The cluster failed: {type(error).__name__}: {first} "
            "Check the scheduler and the workers. The same command resumes."
        ) from error


class Executor:
    """Runs independent pieces of work side by side, on `workers` threads or on a Dask cluster.

    The compiled kernels release the GIL, so threads do run at once. `each`, `all` and `resumed` go
    to the cluster if there is one; the other methods take any function, and always use threads.
    Results come in the order of the items, so the number of workers changes no number.
    """

    def __init__(self, workers: int | None = None, client: Any = None) -> None:
        self.workers, self._client = workers, client
        self._sent: tuple[Any, Any] = (None, None)

    @classmethod
    @contextmanager
    def of(cls, workers: int | None, scheduler: str | None) -> Iterator["Executor"]:
        """Connected to the Dask scheduler at an address, if one is given."""
        if scheduler is None:
            yield cls(workers)
            return
        with connect(scheduler) as client:
            if not client.scheduler_info()["workers"]:
                log.warning("The scheduler has no workers yet. Waiting for one.")
            yield cls(workers, client)

    def _threads(self) -> int:
        if self._client is None:
            return self.workers or cores()
        with _as_failure_of_the_cluster():
            return int(sum(self._client.nthreads().values()))

    def local(self) -> "Executor":
        """The same threads without the cluster, for work too brief to be worth sending."""
        return Executor(self.workers)

    def at_most(self, threads: int) -> "Executor":
        """The same cluster or else fewer threads, for work that holds the GIL or much memory."""
        return Executor(min(threads, self.workers or cores()), self._client)

    @contextmanager
    def started(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[Iterator[Any]]:
        """`function` of each item, without bars. Leaving the block stops what is left."""
        left, pool = threading.Event(), ThreadPoolExecutor(self.workers or cores())
        with quiet():
            context = copy_context()
        context.run(_abandoned.set, (*_abandoned.get(), left))
        try:
            futures = deque(pool.submit(context.copy().run, function, item) for item in items)
            yield (result_of(futures.popleft()) for _ in range(len(futures)))
        finally:
            left.set()
            pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], label: str) -> list[Any]:
        """`function` of each item, with one bar for them all."""
        results = []
        with progress(label, len(items)) as bar, self.started(function, items) as done:
            for result in done:
                results.append(result)
                bar.update()
        return results

    def from_both_ends(self, jobs: Sequence[Callable[[], Any]], label: str) -> None:
        """This thread does jobs from the first, with their own bars, and another from the last."""
        left = deque(jobs)

        def work(take: Callable[[], Callable[[], Any]]) -> None:
            while True:
                stop_if_abandoned()
                try:
                    job = take()
                except IndexError:
                    return
                job()

        with self.started(work, [left.pop] if (self.workers or cores()) > 1 else []) as other:
            work(left.popleft)
            with waiting(label):
                list(other)

    def each(self, task: Task, shared: Any, items: Sequence[Any]) -> Generator[Any, None, None]:
        if self._client is None:
            with self.started(lambda item: task(shared, item), items) as results:
                yield from results
            return
        if self._sent[0] is not shared:
            # As a task's result, not scattered data, it outlives any worker.
            self._sent = shared, self._client.submit(_same, shared, pure=False)
        futures = [
            self._client.submit(
                _on_worker, __version__, task, self._sent[1], item, pure=False, retries=2
            )
            for item in items
        ]
        while futures:
            with _as_failure_of_the_cluster():
                yield result_of(futures.pop(0))

    def all(self, task: Task, shared: Any, items: Sequence[Any]) -> list[Any]:
        return list(self.each(task, shared, items))

    def resumed(
        self,
        task: Task,
        shared: Any,
        items: Sequence[Any] | Array,
        store: Checkpoints,
        label: str,
        *,
        chunk: int | None = None,
        prepare: Callable[[Any], Any] | None = None,
        receive: Callable[[Any], Any] = _same,
        announce: bool = False,
    ) -> Array:
        """One row for each item. Rows are saved as they come, and saved ones are not redone.

        With `chunk`, the task takes that many items at a time and returns a row for each. The
        chunks are fixed, so the number of workers changes no number. `prepare` turns an item into
        the task's input, only a few items ahead, for inputs too large to hold all at once.
        `receive` turns the task's result into its rows. Both run in the calling thread. With
        `announce`, the log mentions saved work even if none is left to do.
        """
        (rows, done), size = _saved_rows(store, len(items)), chunk or 1
        if done.any() and (announce or not done.all()):
            log.info("Resuming: %s of %s are done.", f"{done.sum():,}", f"{len(done):,}")
        left = [k for k in range(0, len(items), size) if not done[k : k + size].all()]

        def results() -> Generator[Any, None, None]:
            ahead = max(_PREPARED, self._threads()) if prepare else max(len(left), 1)
            for first in range(0, len(left), ahead):
                own = [items[k : k + size] if chunk else items[k] for k in left[first:][:ahead]]
                yield from self.each(task, shared, list(map(prepare or _same, own)))

        def save() -> None:
            store.save("outcomes", {"outcomes": rows, "done": done})

        try:
            with progress(label, len(items), done.sum()) as bar, closing(results()) as found:
                for k, result in zip(left, found, strict=True):
                    new = np.asarray(receive(result) if chunk else [receive(result)])
                    if not done.any():
                        rows = np.zeros((len(items), *new.shape[1:]), new.dtype)
                    rows = rows.astype(np.result_type(rows, new), copy=False)
                    rows[k : k + size], done[k : k + size] = new, True
                    bar.update(len(new))
                    if store.due():
                        save()
        finally:
            if done.any():
                save()
        return rows


def _saved_rows(store: Checkpoints, count: int) -> tuple[Array, Array]:
    """A row for each item, and which of them are done."""
    saved = store.load("outcomes") or {"outcomes": np.zeros(count), "done": np.zeros(count, bool)}
    return saved["outcomes"], saved["done"]


def stop_if_abandoned() -> None:
    """End a long solve in a thread whose result is no longer wanted, as after Ctrl-C."""
    if any(event.is_set() for event in _abandoned.get()):
        raise KeyboardInterrupt
