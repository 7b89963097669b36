"""Running independent solves side by side. The compiled kernels release the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

from fem_reserves.errands import cores
from fem_reserves.feedback import progress, quiet, waiting

_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


@contextmanager
def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int | None = None
) -> Iterator[Iterator[Any]]:
    """`function` of each item, in order, without bars. Leaving the block stops what is left."""
    left, pool = threading.Event(), ThreadPoolExecutor(workers or cores())
    with quiet():
        context = copy_context()
    context.run(_abandoned.set, (*_abandoned.get(), left))
    try:
        yield pool.map(lambda item: context.copy().run(function, item), items)
    finally:
        left.set()
        pool.shutdown(cancel_futures=True)


def each(
    function: Callable[[Any], Any], items: Sequence[Any], label: str, workers: int | None = None
) -> list[Any]:
    """`function` of each item, with one bar for them all."""
    results = []
    with progress(label, len(items)) as bar, in_threads(function, items, workers) as done:
        for result in done:
            results.append(result)
            bar.update()
    return results


def from_both_ends(jobs: Sequence[Callable[[], Any]], label: str, workers: int | None) -> None:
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

    with in_threads(work, [left.pop] * ((workers or cores()) > 1), 1) as other:
        work(left.popleft)
        with waiting(label):
            list(other)


def stop_if_abandoned() -> None:
    """End a long solve in a thread whose result is no longer wanted, as after Ctrl-C."""
    if any(event.is_set() for event in _abandoned.get()):
        raise KeyboardInterrupt
