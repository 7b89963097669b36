"""Threads or a Dask cluster, for many tasks that share one large object."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.errors import ComputationError, InputError, optional_module
from fem_reserves.feedback import log, progress, quiet
from fem_reserves.parallel import in_threads
from fem_reserves.version import __version__

Task = Callable[[Any, Any], Any]
"""Takes what is shared, and an item. On a cluster it must be a module's own function."""


def connect(scheduler: str) -> Any:
    """A client of the user's Dask scheduler."""
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: cannot reach a Dask scheduler there ({error}). Start one "
            "with `dask scheduler`, and give the address that it prints."
        ) from error


def _same(value: Any) -> Any:
    return value


def _on_worker(release: str, task: Task, shared: Any, item: Any) -> Any:
    if release != __version__:
        raise ComputationError(f"A worker has fem-reserves {__version__}. Give it {release}.")
    with quiet():
        return task(shared, item)


class Crew:
    """Results come in the order of the items, so the workers change nothing."""

    def __init__(self, workers: int | None = None, client: Any = None) -> None:
        self.workers, self._client = workers, client
        self._sent: tuple[Any, Any] = (None, None)

    def each(self, task: Task, shared: Any, items: Sequence[Any]) -> Iterator[Any]:
        if self._client is None:
            with in_threads(lambda item: task(shared, item), items, self.workers) as results:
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
            try:
                yield futures.pop(0).result()
            except ComputationError:
                raise
            except Exception as error:  # Whatever a worker or the connection raised
                raise ComputationError(
                    f"The cluster failed: {error!r}. Check that every worker has this release of "
                    "fem-reserves. The same command resumes."
                ) from error

    def all(self, task: Task, shared: Any, items: Sequence[Any]) -> list[Any]:
        return list(self.each(task, shared, items))

    def resumed(
        self, task: Task, shared: Any, items: Sequence[Any], store: Checkpoints, label: str
    ) -> Array:
        """For a task whose results are arrays of one shape. They are saved as they come."""
        rows = list((store.load("done") or {}).get("rows", ()))
        if 0 < len(rows) < len(items):
            log.info("Resuming: %s of %s are done.", len(rows), len(items))
        try:
            with progress(label, len(items), len(rows)) as bar:
                for row in self.each(task, shared, items[len(rows) :]):
                    rows.append(row)
                    bar.update()
                    if store.due():
                        store.save("done", {"rows": rows})
        finally:
            if rows:
                store.save("done", {"rows": rows})
        return np.array(rows)


@contextmanager
def hired(workers: int | None, scheduler: str | None) -> Iterator[Crew]:
    if scheduler is None:
        yield Crew(workers)
        return
    with connect(scheduler) as client:
        if not client.scheduler_info()["workers"]:
            log.warning("The scheduler has no workers yet. Waiting for one.")
        yield Crew(workers, client)
