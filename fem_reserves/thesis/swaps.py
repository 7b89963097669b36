"""Choosing which designs to score, when they are too many: a local search by swapping units."""

from collections.abc import Callable

import numpy as np

from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import progress
from fem_reserves.thesis import scores

NEIGHBOURS = 4_000
"""The most moves that one step looks at."""
_KEPT_PER_STEP = 30


def swap_search(
    space: DesignSpace, merit: Callable[[Array], Array], restarts: int, seed: int
) -> Array:
    """The better feasible designs that were seen, in lexicographic order.

    From each start it takes the best swap of one unit for another until none helps. A design
    that breaks the constraints is first moved towards them.
    """
    random = np.random.Generator(np.random.PCG64(seed))
    seen: list[Array] = [np.zeros((0, space.size), dtype=space.place_type)]
    with progress("Searching", restarts) as bar:
        for restart in range(restarts):
            picked, standing = _start(space, random, clumped=restart % 2 == 0), (np.inf, np.inf)
            while True:
                moves = _moves(space, picked, random)
                cells = space.completed(moves)
                excess = scores.in_batches(scores.violation, space, cells)
                loss = np.full(len(cells), np.inf)
                if (feasible := excess == 0).any():
                    loss[feasible] = np.nan_to_num(-merit(cells[feasible]), nan=np.inf)
                order = np.lexsort((loss, excess))[: max(_KEPT_PER_STEP, space.rules.portfolio)]
                seen.append(cells[order[feasible[order]]])
                best = order[0]
                if not (excess[best], loss[best]) < standing:
                    break
                picked, standing = moves[best], (excess[best], loss[best])
            bar.update()
    return np.unique(np.vstack(seen), axis=0)


def _start(space: DesignSpace, random: np.random.Generator, clumped: bool) -> Array:
    """Random free units; if `clumped`, each touches an earlier one where any can."""
    picked, left = list[int](), space.free
    for _ in range(space.picks):
        touching = space.units.touching([*space.locked, *picked])[left]
        among = left[touching] if clumped and touching.any() else left
        picked.append(among[int(random.random() * len(among))])
        left = left[left != picked[-1]]
    return np.array(picked, dtype=np.int64)


def _moves(space: DesignSpace, picked: Array, random: np.random.Generator) -> Array:
    """The design itself, then its swaps. If they are too many, touching units come first."""
    unpicked = np.setdiff1d(space.free, picked)
    most = max(1, NEIGHBOURS // max(len(picked), 1))
    if len(unpicked) > most:
        touching = space.units.touching([*space.locked, *picked])[unpicked]
        unpicked = unpicked[np.argsort(random.random(len(unpicked)) - 0.7 * touching)[:most]]
    moves = np.tile(picked, (1 + len(picked) * len(unpicked), 1))
    column, unit = np.indices((len(picked), len(unpicked))).reshape(2, -1)
    moves[1 + np.arange(len(column)), column] = unpicked[unit]
    return moves
