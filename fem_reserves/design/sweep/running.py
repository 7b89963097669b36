"""Spreading a sweep over threads or a Dask cluster, and saving it as it goes."""

from collections.abc import Generator
from contextlib import AbstractContextManager, closing
from itertools import islice
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.crew import connect
from fem_reserves.design.sweep.engines import Engine, Implicit, OneByOne
from fem_reserves.errors import ComputationError, optional_module
from fem_reserves.feedback import log, progress
from fem_reserves.parallel import in_threads

CHUNK = 256
CHUNKS: dict[type, int] = {OneByOne: 1, Implicit: 8}
"""Fewer designs at a time for the slower engines."""
_IN_FLIGHT = 256


def evaluate(engine: Engine, cells: Array, width: int) -> Array:
    """The outcomes of a chunk. A design that raises an error is NaN, and spares the others."""
    try:
        return engine(cells)
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if len(cells) > 1:
            return np.vstack([evaluate(engine, row[None], width) for row in cells])
        log.warning("The design %s failed: %s", cells[0].tolist(), error)
        return np.full((1, width), np.nan)


def sweep(
    engine: Engine,
    cells: Array,
    store: Checkpoints | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    width: int = 2,
    chunk: int | None = None,
) -> Array:
    """The `width` outcomes of every design. Chunks are fixed, so the workers change nothing."""
    store, size = store or Checkpoints(), chunk or CHUNKS.get(type(engine), CHUNK)
    fresh = {"outcomes": np.full((len(cells), width), np.nan), "done": np.zeros(len(cells), bool)}
    state = store.load("outcomes") or fresh
    outcomes, done = state["outcomes"], state["done"]
    if done.any() and (chunk is None or not done.all()):
        log.info("Resuming: %s of %s designs are done.", f"{done.sum():,}", f"{len(done):,}")
    chunks = [
        slice(k, k + size) for k in range(0, len(cells), size) if not done[k : k + size].all()
    ]
    running: AbstractContextManager[Any]
    if scheduler is None:
        running = in_threads(
            lambda rows: (rows, evaluate(engine, cells[rows], width)), chunks, workers
        )
    else:
        running = closing(_on_dask(engine, cells, chunks, scheduler, width))
    try:
        with running as results, progress("Simulating designs", len(cells), done.sum()) as bar:
            for rows, values in results:
                outcomes[rows] = values
                done[rows] = True
                bar.update(len(values))
                if store.due():
                    store.save("outcomes", state)
    finally:
        if done.any():
            store.save("outcomes", state)
    return outcomes


def _same(value: Any) -> Any:
    return value


def _on_dask(
    engine: Engine, cells: Array, chunks: list[slice], scheduler: str, width: int
) -> Generator[Any]:
    with connect(scheduler) as client:
        if not client.scheduler_info()["workers"]:
            log.warning("The scheduler has no workers yet. Waiting for one.")
        # As a task's result, not scattered data, the engine outlives any worker.
        shared, waiting, pending = client.submit(_same, engine, pure=False), iter(chunks), {}
        finished = optional_module("distributed", "dask", "--scheduler").as_completed(
            loop=client.loop
        )

        def submit(count: int) -> None:
            for rows in islice(waiting, count):
                future = client.submit(evaluate, shared, cells[rows], width, pure=False, retries=2)
                pending[future.key] = rows
                finished.add(future)

        submit(_IN_FLIGHT)
        for future in finished:
            try:
                values = future.result()
            except Exception as error:  # Whatever a worker or the connection raised
                raise ComputationError(
                    f"The cluster failed: {error!r}. Check that every worker has this release of "
                    "fem-reserves. The same command resumes the sweep."
                ) from error
            yield pending.pop(future.key), values
            submit(1)
