"""Nested dissection of a graph whose vertices have places in the plane."""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel

LEAF = 12
_DIRECTIONS = 6
_ANGLES = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS + 1e-3
_LOW, _HIGH, _SEPARATOR = range(3)


def dissect(
    points: Array, starts: Array, links: Array, leaf: int = LEAF
) -> tuple[Array, Array, Array]:
    """The vertices in elimination order, where each front starts among them, and the two children
    of each front, with -1 for none. Children come before their parent.

    Vertices at one place stay next to each other. Taxis couples the two species there far more
    strongly than diffusion, and eliminating one without the other loses every digit. A separator
    is numbered along its length, so that the piece which borders on a smaller front is one run.
    """
    (x, y), count = np.ascontiguousarray(points.T), len(points)
    places = np.outer(np.cos(_ANGLES), x) + np.outer(np.sin(_ANGLES), y)
    lists = np.vstack([np.argsort(places), np.lexsort((y, x)), np.lexsort((x, y))])
    fronts, work = np.zeros((2 * count + 1, 4), np.int64), np.full((4, count + 1), -1)
    fronts[0] = 0, count, -1, 0
    fronts = fronts[: _divide(lists, places, starts, links, leaf, fronts, work)]
    low, high, parent, depth = fronts.T
    # A part holds its two halves and then its separator, so sorting by ends puts children first.
    order = np.lexsort((-depth, high))
    place, children = np.argsort(order), np.full((len(order), 2), -1)
    children[place[parent[1:]], (parent[1:] == parent[:-1]) * 1] = place[1:]
    first = np.append(low[order], count)
    return _along_fronts(lists[-2], lists[-1], x, y, first), first, children


def _along_fronts(by_x: Array, by_y: Array, x: Array, y: Array, first: Array) -> Array:
    """Each front's vertices by x or by y, whichever varies more in it."""
    sizes = np.diff(first)
    low, last = first[:-1][sizes > 0], first[1:][sizes > 0] - 1
    upright = y[by_y[last]] - y[by_y[low]] >= x[by_x[last]] - x[by_x[low]]
    return np.where(np.repeat(upright, sizes[sizes > 0]), by_y, by_x)


@kernel
def _divide(
    lists: Array, places: Array, starts: Array, links: Array, leaf: int, parts: Array, work: Array
) -> int:
    """Cut each of the `parts` in turn, and append its halves. Returns the number of parts.

    A part is a range in each of the sorted `lists` of vertices, its parent, and its depth. Once it
    is cut, its range is that of its separator."""
    count, part, side, spare = 1, 0, work[2], work[3]
    while part < count:
        low, high = parts[part, 0], parts[part, 1]
        if high - low > leaf and _best_cut(lists, places, starts, links, low, high, work):
            for row in range(len(lists)):
                for k in range(low, high):
                    spare[k] = lists[row, k]
                filled = low
                for group in range(3):
                    begun = filled
                    for k in range(low, high):
                        if side[spare[k]] == group:
                            lists[row, filled] = spare[k]
                            filled += 1
                    if row == 0 and group == _SEPARATOR:
                        parts[part, 0] = begun
                    elif row == 0 and filled > begun:
                        parts[count, 0], parts[count, 1], parts[count, 2] = begun, filled, part
                        parts[count, 3], count = parts[part, 3] + 1, count + 1
        part += 1
    return count


@inner
def _best_cut(
    lists: Array, places: Array, starts: Array, links: Array, low: int, high: int, work: Array
) -> bool:
    """Mark each vertex of a range with its side of the straight cut whose separator is shortest for
    its balance. Whether there is such a cut. `rank` is -1 on entry and on exit."""
    rank, change, side, furthest = work[0], work[1], work[2], work[3]
    count, best = high - low, np.inf
    for direction in range(len(places)):
        along, order = places[direction], lists[direction, low:high]
        for k in range(count):
            rank[order[k]], change[k + 1] = k, 1
        # A vertex separates every cut between itself and its farthest neighbour ahead.
        for k in range(count):
            reach = k
            for link in range(starts[order[k]], starts[order[k] + 1]):
                reach = max(reach, rank[links[link]])
            furthest[k] = reach
            change[reach + 1] -= 1
        width, chosen = 0, -1
        for cut in range(1, count):
            width += change[cut]
            smaller = min(cut - width, count - cut)
            if 5 * smaller >= count - width and along[order[cut - 1]] < along[order[cut]]:
                cost = (width + 0.5) ** 2 / (smaller * (count - width - smaller) + 1e-9)
                if cost < best:
                    best, chosen = cost, cut
        if chosen >= 0:
            for k in range(count):
                separates = furthest[k] >= chosen
                side[order[k]] = _HIGH if k >= chosen else (_SEPARATOR if separates else _LOW)
    for k in range(low, high):
        rank[lists[0, k]] = -1
    return best < np.inf


def pruned(first: Array, children: Array, leaf: int) -> tuple[Array, Array]:
    """The same dissection, in which a part of at most `leaf` unknowns is one front."""
    lowest = np.where(children[:, 0] < 0, np.arange(len(children)), children[:, 0])
    while not np.array_equal(deeper := lowest[lowest], lowest):
        lowest = deeper
    divided, kept = first[1:] - first[lowest] > leaf, np.zeros(len(children) + 1, bool)
    kept[children[divided]] = kept[-2] = True
    kept = kept[:-1]
    below = np.where(divided[:, None] & (children >= 0), (np.cumsum(kept) - 1)[children], -1)
    return np.append(0, first[1:][kept]), below[kept]
