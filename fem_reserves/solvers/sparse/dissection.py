"""Nested dissection of a graph whose vertices have places in the plane."""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import kernel

LEAF = 12
_DIRECTIONS = 6
_ANGLES = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS + 1e-3
_LOW, _HIGH, _SEPARATOR = range(3)


@kernel
def _best_cut(
    members: Array, alongs: Array, orders: Array, starts: Array, links: Array, rank: Array,
    side: Array,
) -> None:  # fmt: skip
    """Mark two halves and their separator in `side`: the shortest for its balance among straight
    cuts. For each direction, `alongs` has the members' places and `orders` sorts them.

    `rank` is -1 for all vertices on entry and on exit.
    """
    count, best = len(members), np.inf
    for direction in range(len(alongs)):
        along, order = alongs[direction], orders[direction]
        for k in range(count):
            rank[members[order[k]]] = k
        # A vertex separates every cut between itself and its farthest neighbour ahead.
        furthest, change = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
        for k in range(count):
            vertex, furthest[k] = members[order[k]], k
            for link in range(starts[vertex], starts[vertex + 1]):
                furthest[k] = max(furthest[k], rank[links[link]])
            change[k + 1] += 1
            change[furthest[k] + 1] -= 1
        width, chosen = 0, -1
        for cut in range(1, count):
            width += change[cut]
            smaller = min(cut - width, count - cut)
            cost = (width + 0.5) / np.sqrt(max(smaller, 1e-9) * (count - width - smaller + 1e-9))
            apart = along[order[cut - 1]] < along[order[cut]]
            if apart and 5 * smaller >= count - width and cost < best:
                best, chosen = cost, cut
        for k in range(count if chosen >= 0 else 0):
            side[order[k]] = (
                _HIGH if k >= chosen else (_SEPARATOR if furthest[k] >= chosen else _LOW)
            )
    for k in range(count):
        rank[members[k]] = -1


def dissect(
    points: Array, starts: Array, links: Array, leaf: int = LEAF
) -> tuple[Array, Array, Array]:
    """The vertices in elimination order, where each front starts among them, and the two children
    of each front, with -1 for none.

    Vertices at one place stay next to each other. Taxis couples the two species there far more
    strongly than diffusion, and eliminating one without the other loses every digit. A separator
    is numbered along its length, so that the piece which borders on a smaller front is one run.
    """
    rank = np.full(len(points), -1)
    places = np.outer(np.cos(_ANGLES), points[:, 0]) + np.outer(np.sin(_ANGLES), points[:, 1])
    fronts: list[Array] = []
    children: list[list[int]] = []

    def visit(members: Array) -> int:
        below = []
        if len(members) > leaf:
            alongs, side = places.take(members, axis=1), np.full(len(members), _SEPARATOR)
            _best_cut(members, alongs, np.argsort(alongs), starts, links, rank, side)
            *halves, members = (members[side == k] for k in (_LOW, _HIGH, _SEPARATOR))
            below = [visit(half) for half in halves if len(half)]
        own = points[members].T
        upright = len(members) == 0 or np.ptp(own[1]) >= np.ptp(own[0])
        fronts.append(members[np.lexsort(own if upright else own[::-1])])
        children.append([*below, -1, -1][:2])
        return len(fronts) - 1

    visit(np.arange(len(points)))
    return np.concatenate(fronts), np.cumsum([0, *map(len, fronts)]), np.array(children)
