"""Listing every set of units that a budget can buy."""

import math
from collections.abc import Iterator

import numpy as np

from fem_reserves.runtime.arrays import Array

_BLOCK_VALUES = 500_000


class TooMany(Exception):
    """There are more sets than the caller would look at."""


def subsets(
    cost: Array, budget: float, size: int | None, most: float = math.inf
) -> Iterator[Array]:
    """The sets of `size` items, or of any size from 1 up, that cost no more than the budget.

    `cost` must be in ascending order. Each set is a row of ascending places in it. The rows come in
    blocks, by size and then in lexicographic order. Sets are built by adding one item at a time,
    and `TooMany` is raised before more than `most` are made, counting the incomplete ones.
    """
    rows = np.empty((1, 0), np.int16 if len(cost) < 2**14 else np.int32)
    spent, last, made = np.zeros(1), np.array([-1]), 0
    if size == 0:
        yield rows
    for width in range(1, 1 + (len(cost) if size is None else size)):
        ends = np.searchsorted(cost, budget - spent, "right")
        if size is not None:  # Enough items must be left to complete the set.
            ends = np.minimum(ends, len(cost) - (size - width))
        counts = np.maximum(ends - last - 1, 0)
        if (made := made + counts.sum()) > most:
            raise TooMany
        if not counts.any():
            return
        if width == size:
            starts = np.flatnonzero(np.diff(np.cumsum(counts) * width // _BLOCK_VALUES)) + 1
            for block in zip(*(np.split(x, starts) for x in (rows, last, counts)), strict=True):
                yield _extended(*block)
            return
        rows = _extended(rows, last, counts)
        last = rows[:, -1]
        spent = np.repeat(spent, counts) + cost[last]
        if size is None:
            yield rows


def _extended(rows: Array, last: Array, counts: Array) -> Array:
    """Each row once for each of the `counts` items that follow its `last`, with that item."""
    firsts = np.cumsum(counts) - counts
    items = np.repeat(last + 1 - firsts, counts) + np.arange(counts.sum())
    return np.column_stack([np.repeat(rows, counts, axis=0), items.astype(rows.dtype)])
