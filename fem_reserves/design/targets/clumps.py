"""The least area of a connected reserve that has a new unit.

A reserve that is too small has a *deficit*: the lesser of its area and of what it lacks, so that
both growing it and giving it up make that less.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel


class Clumps(NamedTuple):
    """A graph of the free `units`, followed by the reserves that exist. Node k's neighbours are at
    `starts[k]` to `starts[k + 1]`. With a `least` of 0, any reserve will do."""

    starts: Array
    neighbours: Array
    areas: Array
    units: int
    least: float


def no_clumps(units: int) -> Clumps:
    return Clumps(np.zeros(units + 1, np.int64), np.zeros(0, np.int64), np.ones(units), units, 0.0)


def clumps_of(contact: csr_array, areas: Array, free: Array, kept: Array, least: float) -> Clumps:
    """From the contacts and the areas of all parcels. Those that are `kept` exist."""
    count, piece = connected_components(contact[kept][:, kept], directed=False)
    nodes, parcels = np.append(np.arange(len(free)), len(free) + piece), np.append(free, kept)
    members = csr_array((np.ones(len(nodes)), (nodes, parcels)), (len(free) + count, len(areas)))
    graph = (members @ contact @ members.T).tolil()
    graph.setdiag(0)
    links = csr_array(graph)
    starts, neighbours = links.indptr.astype(np.int64), links.indices.astype(np.int64)
    return Clumps(starts, neighbours, members @ areas, len(free), least * (1 - 1e-9))


def graph_of(clumps: Clumps) -> csr_array:
    links = np.ones(len(clumps.neighbours)), clumps.neighbours, clumps.starts
    return csr_array(links, (len(clumps.areas),) * 2)


def with_existing(clumps: Clumps, picked: Array) -> Array:
    """From marks on the free units to marks on the nodes."""
    return np.append(picked, np.ones(len(clumps.areas) - clumps.units, dtype=bool))


def too_small(clumps: Clumps, picked: Array) -> list[Array]:
    """The nodes of each reserve that is."""
    if not clumps.least or not picked.any():
        return []
    (on,) = np.nonzero(with_existing(clumps, picked))
    piece = connected_components(graph_of(clumps)[on][:, on], directed=False)[1]
    small = np.bincount(piece, clumps.areas[on]) < clumps.least
    return [
        on[piece == k] for k in np.flatnonzero(small & (np.bincount(piece, on < clumps.units) > 0))
    ]


def beside(clumps: Clumps, nodes: Array | list[int]) -> Array:
    """The other nodes that touch these."""
    own = [clumps.neighbours[clumps.starts[k] : clumps.starts[k + 1]] for k in nodes]
    return np.setdiff1d(np.concatenate(own), nodes)


def small_sets(clumps: Clumps) -> Iterator[tuple[list[int], list[int]]]:
    """Every connected set of free units that would be too small a reserve, from the smallest. Each
    comes with the reserves that it joins, and then with the free units that touch the whole."""
    near = [
        set(clumps.neighbours[a:b].tolist())
        for a, b in zip(clumps.starts, clumps.starts[1:], strict=False)
    ]
    areas, sets = clumps.areas.tolist(), {frozenset([k]) for k in range(clumps.units)}
    while sets:
        larger = set[frozenset[int]]()
        for own in sorted(sets, key=sorted):
            whole = own | {k for unit in own for k in near[unit] if k >= clumps.units}
            if sum(areas[k] for k in whole) < clumps.least:
                rim = sorted(set().union(*(near[k] for k in whole)) - whole)
                yield sorted(own), rim
                larger.update(own | {k} for k in rim)
        sets = larger


@inner
def _deficit(clumps: Clumps, area: float) -> float:
    return max(min(area, clumps.least - area), 0.0)


@kernel
def added_deficit(clumps: Clumps, on: Array, unit: int, seen: Array, queue: Array) -> float:
    """What a unit adds to the deficit of the other nodes that are `on`. No reserve is explored
    further than its least area. `seen` is workspace, whose last entry counts the explorations."""
    first, whole, before = seen[-1] + 1, clumps.areas[unit], 0.0
    for start in clumps.neighbours[clumps.starts[unit] : clumps.starts[unit + 1]]:
        if not on[start] or seen[start] >= first:
            continue
        seen[-1] += 1
        queue[0], seen[start], size, done, area, is_new = start, seen[-1], 1, 0, 0.0, False
        while done < size and area < clumps.least:
            node, done = queue[done], done + 1
            area, is_new = area + clumps.areas[node], is_new or node < clumps.units
            for other in clumps.neighbours[clumps.starts[node] : clumps.starts[node + 1]]:
                if on[other] and other != unit and seen[other] != seen[-1]:
                    if seen[other] >= first:  # It is part of one that was found large enough.
                        area = clumps.least
                    queue[size], seen[other], size = other, seen[-1], size + 1
        whole, before = whole + area, before + is_new * _deficit(clumps, area)
    return _deficit(clumps, whole) - before


class Checker:
    """`added_deficit`, with its workspace."""

    def __init__(self, clumps: Clumps) -> None:
        self._clumps = clumps
        self._seen, self._queue = np.zeros((2, len(clumps.areas) + 1), dtype=np.int64)

    def may_flip(self, picked: Array, unit: int) -> bool:
        """Whether no reserve would become too small."""
        if not (clumps := self._clumps).least:
            return True
        added = added_deficit(clumps, with_existing(clumps, picked), unit, self._seen, self._queue)
        return bool((-added if picked[unit] else added) <= 1e-12 * clumps.least)
