"""Nested dissection of a graph whose vertices have places in the plane."""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import kernel

LEAF = 16
_DIRECTIONS = 6


@kernel
def _best_cut(
    members: Array, points: Array, starts: Array, links: Array, rank: Array
) -> tuple[Array, Array, Array]:
    """Two halves and their separator: the shortest for its balance among straight cuts.

    `rank` is -1 for all vertices on entry and on exit.
    """
    count = len(members)
    best, side = np.inf, np.zeros(count, np.int8)
    for direction in range(_DIRECTIONS):
        angle = np.pi * direction / _DIRECTIONS + 1e-3
        along = points[members, 0] * np.cos(angle) + points[members, 1] * np.sin(angle)
        order = np.argsort(along)
        rank[members[order]] = np.arange(count)
        # A vertex separates every cut between itself and its farthest neighbour ahead.
        reach, change = np.arange(count), np.zeros(count + 1, np.int64)
        for k in range(count):
            vertex = members[order[k]]
            for link in range(starts[vertex], starts[vertex + 1]):
                reach[k] = max(reach[k], rank[links[link]])
            change[k + 1] += 1
            change[reach[k] + 1] -= 1
        width, chosen = 0, -1
        for cut in range(1, count):
            width += change[cut]
            smaller = min(cut - width, count - cut)
            cost = (width + 0.5) / np.sqrt(max(smaller, 1e-9) * (count - width - smaller + 1e-9))
            apart = along[order[cut - 1]] < along[order[cut]]
            if apart and 5 * smaller >= count - width and cost < best:
                best, chosen = cost, cut
        if chosen >= 0:
            for k in range(count):
                side[order[k]] = 1 if k >= chosen else (2 if reach[k] >= chosen else 0)
    rank[members] = -1
    if best == np.inf:
        side[:] = 2
    return members[side == 0], members[side == 1], members[side == 2]


def dissect(
    points: Array, starts: Array, links: Array, leaf: int = LEAF
) -> tuple[Array, Array, Array]:
    """The vertices in elimination order, where each front starts among them, and the two children
    of each front, with -1 for none.

    Vertices at one place stay next to each other. Taxis couples the two species there far more
    strongly than diffusion, and eliminating one without the other loses every digit.
    """
    rank = np.full(len(points), -1)
    fronts: list[Array] = []
    children: list[list[int]] = []

    def visit(members: Array) -> int:
        below = []
        if len(members) > leaf:
            *halves, members = _best_cut(members, points, starts, links, rank)
            below = [visit(half) for half in halves if len(half)]
        fronts.append(members[np.lexsort(points[members].T)])
        children.append([*below, -1, -1][:2])
        return len(fronts) - 1

    visit(np.arange(len(points)))
    return np.concatenate(fronts), np.cumsum([0, *map(len, fronts)]), np.array(children)
