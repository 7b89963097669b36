"""Every feasible design, in lexicographic order."""

import math

import numpy as np

from fem_reserves.design import scores
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.arrays import Array, Table, select
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note, progress

_CHUNK_WORK = 50_000_000


def combinations(count: int, size: int, ranks: Array) -> Array:
    """The subsets of range(count) that have these ranks in lexicographic order."""
    total = math.comb(count, size)
    left, rows = total - 1 - ranks, np.empty((len(ranks), size), dtype=np.int64)
    for column in range(size):
        below = np.array([min(math.comb(k, size - column), total) for k in range(count)])
        place = np.searchsorted(below, left, side="right") - 1
        rows[:, column], left = count - 1 - place, left - below[place]
    return rows


def enumerate_designs(space: DesignSpace) -> Table:
    """Score all designs that keep the constraints."""
    table: Table = {}
    filled, chunk_size = 0, max(1, _CHUNK_WORK // max(len(space.units) + space.size**2, 500))
    with progress("Scoring designs", space.count) as bar:
        for start in range(0, space.count, chunk_size):
            ranks = np.arange(start, min(start + chunk_size, space.count))
            cells = space.completed(space.free[combinations(len(space.free), space.picks, ranks)])
            chunk = scores.scored(
                space, cells[scores.in_batches(scores.violation, space, cells) == 0]
            )
            for key, column in chunk.items():
                if key not in table:  # Pages that are never filled take no memory.
                    table[key] = np.empty((space.count, *column.shape[1:]), column.dtype)
                table[key][filled : filled + len(column)] = column
            filled += len(chunk["cells"])
            bar.update(len(ranks))
    if not filled:
        raise infeasible(space, "There is")
    return select(table, slice(filled))


def infeasible(space: DesignSpace, opening: str) -> InputError:
    """The `DesignSpace` has checked the budget, so the fence or contiguity has a part."""
    if space.rules.fence_cost and not space.rules.contiguous:
        return InputError(
            f"{opening} no design that design.budget pays for together with its fence. Raise the "
            "budget, or lower design.fence_cost."
        )
    used = {"budget": space.rules.budget, "locked_in": len(space.locked)}
    others = [f"design.{k}" for k, on in (used | {"locked_out": len(space.barred)}).items() if on]
    size = "" if space.rules.spends else f"{space.size} "
    return InputError(
        f"{opening} no connected design of {size}candidate units"
        + (f" that also keeps {' and '.join(others)}" if others else "")
        + ". Turn off design.contiguous, or relax "
        + " or ".join([*others, "design.candidate_density"])
        + "."
    )


def best_growing(designs: Table, keep: float) -> Table:
    """Stage I: the best fraction by growth. Ties go to the lexicographically first."""
    growth = designs["growth"]
    count = max(1, math.ceil(keep * len(growth) * (1 - 1e-12)))
    if count == len(growth):
        return designs
    order = np.argsort(-growth, kind="stable")
    if cut := (growth[order[count:]] == growth[order[count - 1]]).sum():
        note(
            f"design.keep = {keep:g} cuts through a tie in growth: {cut:,} designs that grow as "
            "well as the last one kept were dropped, the later ones in lexicographic order.",
            Severity.RECORD,
        )
    return select(designs, np.sort(order[:count]))


def stratified_sample(space: DesignSpace, designs: Table, size: int, seed: int) -> Array:
    """The rows of a sample in proportion to strata of prey density, connectivity and position:
    the number of denser units, of connected pieces, and the tercile of the position score."""
    cells, position = designs["cells"], designs["position"]
    dense = (space.density > space.density[space.usable].mean())[cells].sum(axis=1)
    tercile = np.searchsorted(np.quantile(position, [1 / 3, 2 / 3]), position)
    draws = np.random.PCG64(seed).random_raw(len(cells) + 1)
    order = np.lexsort((draws[1:], tercile, dense, scores.in_batches(scores.pieces, space, cells)))
    size = min(size, len(cells))
    steps = (np.arange(size) * len(cells) + int(draws[0]) % len(cells)) // size
    return np.sort(order[steps])
