"""Spreading a sweep over threads or a Dask cluster, and saving it as it goes."""

from contextlib import closing

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.sweep.engines import Engine, Implicit, OneByOne
from fem_reserves.errors import InstallationError
from fem_reserves.executor import Executor
from fem_reserves.feedback import log, note, progress

CHUNK = 256
CHUNKS: dict[type, int] = {OneByOne: 1, Implicit: 8}
"""Fewer designs at a time for the slower engines."""


def evaluate(shared: tuple[Engine, int], cells: Array) -> tuple[Array, list[str]]:
    """The outcomes of a chunk. A design that raises an error is NaN, and spares the others; the
    errors come back too, since a worker's own log is never seen."""
    engine, width = shared
    try:
        return engine(cells), []
    except InstallationError:
        raise
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if len(cells) == 1:
            return np.full((1, width), np.nan), [f"{type(error).__name__}: {error}"]
    rows, errors = zip(*(evaluate(shared, row[None]) for row in cells), strict=True)
    return np.vstack(rows), [error for own in errors for error in own]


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
    try:
        with (
            Executor.of(workers, scheduler) as executor,
            progress("Simulating designs", len(cells), done.sum()) as bar,
            closing(
                executor.each(evaluate, (engine, width), [cells[k] for k in chunks])
            ) as results,
        ):
            for rows, (values, errors) in zip(chunks, results, strict=True):
                for error in errors[:1]:
                    note(f"A design failed, and not by blow-up. {error}")
                outcomes[rows] = values
                done[rows] = True
                bar.update(len(values))
                if store.due():
                    store.save("outcomes", state)
    finally:
        if done.any():
            store.save("outcomes", state)
    return outcomes
