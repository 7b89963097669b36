"""The symbolic factorisation: which unknowns each front holds, and where its numbers go."""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.runtime.lanes import WIDTH
from fem_reserves.solvers.sparse.fronts import Elimination, padded


@inner
def _by_front(rows: Array, columns: Array, first: Array) -> tuple[Array, Array]:
    """The entries, sorted by the front that first needs each, and where each front's start."""
    count = len(first) - 1
    front_of, starts = np.empty(first[count], np.int64), np.zeros(count + 2, np.int64)
    for front in range(count):
        for unknown in range(first[front], first[front + 1]):
            front_of[unknown] = front
    for k in range(len(rows)):
        starts[front_of[min(rows[k], columns[k])] + 2] += 1
    for front in range(count):
        starts[front + 2] += starts[front + 1]
    entry = np.empty(len(rows), np.uint32)
    for k in range(len(rows)):
        cursor = front_of[min(rows[k], columns[k])] + 1
        entry[starts[cursor]] = k
        starts[cursor] += 1
    return entry, starts[: count + 1]


@inner
def _stack_places(children: Array, border_start: Array) -> tuple[Array, int]:
    """Each depth of the tree has room for two updates, so that a child's outlasts its sibling's.
    The two halves under the root share no room, and so can be eliminated at the same time."""
    count = len(children)
    slot, offset = np.zeros(count, np.int64), np.zeros(4 * count + 3, np.int64)
    for front in range(count - 1, -1, -1):
        size = border_start[front + 1] - border_start[front]
        offset[slot[front] + 1] = max(offset[slot[front] + 1], (size + 3) // 4 * 4 * padded(size))
        for branch in range(2):
            if children[front, branch] >= 0:
                apart = 2 * count * branch * (front == count - 1)
                slot[children[front, branch]] = slot[front] // 2 * 2 + 2 + branch + apart
    offset[0] = WIDTH
    for k in range(1, len(offset)):
        offset[k] += offset[k - 1]
    for front in range(count):
        slot[front] = offset[slot[front]]
    return slot, offset[len(offset) - 1] + WIDTH


@inner
def _borders(
    rows: Array, columns: Array, first: Array, children: Array, entry: Array, entry_start: Array
) -> tuple[Array, Array]:
    """The later unknowns that each front reaches, in order. All belong to its ancestors."""
    count = len(children)
    parent, reached_by = np.zeros(count, np.int64), np.zeros(first[count], np.int64)
    for front in range(count):
        for branch in range(2):
            if children[front, branch] >= 0:
                parent[children[front, branch]] = front
    border, starts = np.empty(4 * first[count], np.uint32), np.zeros(count + 1, np.int64)
    for front in range(count):
        for k in range(entry_start[front], entry_start[front + 1]):
            reached_by[max(rows[entry[k]], columns[entry[k]])] = front + 1
        for branch in range(2):
            child = children[front, branch]
            if child >= 0:
                for k in range(starts[child], starts[child + 1]):
                    reached_by[border[k]] = front + 1
        filled, ancestor = starts[front], front
        if filled + first[count] > len(border):
            shorter, border = border, np.empty(2 * len(border), np.uint32)
            for k in range(filled):
                border[k] = shorter[k]
        while ancestor < count - 1:
            ancestor = parent[ancestor]
            for unknown in range(first[ancestor], first[ancestor + 1]):
                border[filled] = unknown
                filled += reached_by[unknown] == front + 1
        starts[front + 1] = filled
    return border[: starts[count]], starts


@kernel
def analyse(
    rows: Array, columns: Array, first: Array, children: Array
) -> tuple[Elimination, int, int]:
    """The plan for entries whose unknowns are numbered in elimination order; the size of its
    stack; and its longest row. Entries at the same place add up."""
    count, widest = len(children), 0
    entry, entry_start = _by_front(rows, columns, first)
    border, border_start = _borders(rows, columns, first, children, entry, entry_start)
    panel, target = np.zeros(count + 1, np.int64), np.empty(len(rows), np.uint64)
    in_parent, local = np.zeros(len(border), np.int32), np.empty(first[count], np.int64)
    for front in range(count):
        pivots, start = first[front + 1] - first[front], border_start[front]
        size, p = border_start[front + 1] - start, padded(pivots)
        row = p + padded(size)
        side = panel[front] + (pivots + 3) // 4 * 4 * row
        panel[front + 1], widest = side + (size + 3) // 4 * 4 * p, max(widest, row)
        for k in range(pivots):
            local[first[front] + k] = k
        for k in range(size):
            local[border[start + k]] = p + k
        for k in range(entry_start[front], entry_start[front + 1]):
            i, j = local[rows[entry[k]]], local[columns[entry[k]]]
            target[k] = (panel[front] + i * row if i < p else side + (i - p) * p) + j
        for branch in range(2):
            child = children[front, branch]
            if child >= 0:
                for k in range(border_start[child], border_start[child + 1]):
                    in_parent[k] = local[border[k]]
    update, stack = _stack_places(children, border_start)
    plan = Elimination(
        first=first,
        panel=panel,
        update=update,
        children=children,
        border_start=border_start,
        border=border,
        in_parent=in_parent,
        entry_start=entry_start,
        entry=entry,
        target=target,
    )
    return plan, stack, widest
