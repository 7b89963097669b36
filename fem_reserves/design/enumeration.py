"""Listing every design that a budget can buy, and telling beforehand whether they are too many."""

import math
from collections.abc import Iterator
from itertools import accumulate, combinations

import numpy as np

from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.annealing import Market, connected
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import kernel
from fem_reserves.runtime.errors import InputError

_BLOCK_ROWS, _BLOCK_VALUES = 20_000, 500_000
_SETS_PER_DESIGN = 20
"""How many more sets than designs may be tested, where contiguity or a fence rules some out."""


def subsets(cost: Array, budget: float, size: int | None) -> Iterator[Array]:
    """The sets of `size` items, or of any size from 1 up, that cost no more than the budget.

    `cost` must be in ascending order. Each set is a row of ascending places in it. The rows come in
    small blocks, by size and then in lexicographic order.
    """
    for own in _sizes(cost, budget, size):
        yield from (rows for rows, _ in _grown(cost, budget, own, own) if len(rows))


def more_sets_than(most: float, cost: Array, budget: float, size: int | None) -> bool:
    """Whether `subsets` has more rows than that. It needs little time and memory to tell."""
    sizes, known = _sizes(cost, budget, size), 0
    for own in sizes:
        # If some run of items is affordable, so is every choice among those up to its end.
        runs = np.count_nonzero(_runs(cost, own) <= budget * (1 - 1e-9))
        if runs and (known := known + math.comb(own + int(runs) - 1, own)) > most:
            return True
    count = 0
    for own in sizes:
        count += 1
        for _, more in _grown(cost, budget, own, 1):
            if (count := count + more) > most:
                return True
    return count > most


def _sizes(cost: Array, budget: float, size: int | None) -> list[int]:
    largest = int(np.count_nonzero(np.cumsum(cost) <= budget))
    return [*range(1, largest + 1)] if size is None else [size] * (size <= largest)


def _runs(cost: Array, length: int) -> Array:
    """The cost of so many items in a row, from each place on."""
    sums = np.append(0, np.cumsum(cost))
    return np.asarray(sums[length:] - sums[: len(sums) - length])


def _grown(cost: Array, budget: float, size: int, columns: int) -> Iterator[tuple[Array, int]]:
    """Grow sets to their `size` one item at a time, in blocks and depth first. A set is begun only
    if it can be completed, and only its last `columns` items are kept.

    For each block this yields its rows if they are complete, and how many more continuations it has
    than rows. So 1 plus the sum of those numbers rises to the count of all the complete sets.
    """
    kind, step = np.int16 if len(cost) < 2**14 else np.int32, _BLOCK_VALUES // max(columns, 1)

    def continued(rows: Array, spent: Array, last: Array, counts: Array) -> Iterator[tuple]:
        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // min(step + 1, _BLOCK_ROWS))) + 1
        for own in map(slice, (0, *cuts), (*cuts, None)):
            n = counts[own]
            items = np.repeat(last[own] + 1 - np.cumsum(n) + n, n) + np.arange(n.sum())
            longer = np.column_stack([np.repeat(rows[own], n, axis=0), items.astype(kind)])
            yield longer[:, -columns:], np.repeat(spent[own], n) + cost[items], items

    stack = [iter([(np.empty((1, 0), kind), np.zeros(1), np.array([-1]))])]
    while stack:
        if (block := next(stack[-1], None)) is None:
            stack.pop()
            continue
        (rows, spent, last), missing = block, size + 1 - len(stack)
        if not missing:
            yield rows, 0
            continue
        # Rounding in the sums of runs must rule out no set, so only the last item is exact.
        cheapest = cost if missing == 1 else _runs(cost, missing) * (1 - 1e-9)
        counts = np.maximum(np.searchsorted(cheapest, budget - spent, "right") - last - 1, 0)
        yield rows[:0], int(counts.sum()) - len(rows)
        if counts.any():
            stack.append(continued(rows, spent, last, counts))


def _sets_of(proposer: Proposer) -> tuple[Array, float, int | None]:
    """The arguments of `subsets`."""
    market = proposer.market
    return np.sort(market.cost[: market.units]), spendable(market.budget), market.picks or None


def _is_tested(proposer: Proposer) -> bool:
    """Whether a set whose land is affordable may yet be no design."""
    return proposer.market.contiguous or bool(
        (proposer.bills[-1].alone != proposer.market.cost).any()
    )


def _designs(proposer: Proposer) -> Iterator[Array]:
    """In blocks, as rows of places among the free units, as if all the money came at once."""
    market, (alone, shared) = proposer.market, proposer.bills[-1]
    order = np.argsort(market.cost[: market.units], kind="stable")
    money = spendable(market.budget) - proposer.sunk
    fence = alone, shared.indptr.astype(np.int64), shared.indices.astype(np.int64), shared.data
    for rows in subsets(*_sets_of(proposer)):
        rows = order[rows]
        yield rows[_allowed(market, *fence, money, rows)] if _is_tested(proposer) else rows


@kernel
def _allowed(
    market: Market,
    alone: Array,
    starts: Array,
    others: Array,
    shared: Array,
    money: float,
    rows: Array,
) -> Array:
    """`Proposer.allows` for many designs. `alone` and the sparse `shared` are its last bill."""
    found, chosen = np.zeros(len(rows), np.bool_), np.zeros(len(alone), np.bool_)
    queue = np.empty(len(alone), np.int64)
    for r in range(len(rows)):
        spent = 0.0
        for unit in rows[r]:
            chosen[unit] = True
        for unit in rows[r]:
            spent += alone[unit]
            for k in range(starts[unit], starts[unit + 1]):
                spent -= shared[k] * chosen[others[k]]
        found[r] = spent <= money and (not market.contiguous or connected(market, chosen, queue))
        for unit in rows[r]:
            chosen[unit] = False
    return found


def _excess(proposer: Proposer, most: int) -> str:
    """In words, what there are too many of. It is empty if all the designs can be listed."""
    designs, sets = f"over {most:,} designs", _SETS_PER_DESIGN * most
    if not more_sets_than(most, *_sets_of(proposer)):
        return ""
    if not _is_tested(proposer):
        return designs
    if more_sets_than(sets, *_sets_of(proposer)):
        return f"over {sets:,} sets of units to test for contiguity or the cost of their fence"
    return designs if any(x > most for x in accumulate(map(len, _designs(proposer)))) else ""


def affordable(proposer: Proposer, most: int) -> Array | None:
    """Rows of places among the free options, or None if they are too many. A short row repeats its
    last. Designs with money left over count, since a unit can do harm."""
    if _excess(proposer, most):
        return None
    blocks = list(_designs(proposer))
    if holding := proposer.holding:
        allows, count = holding.covering.allows, proposer.own.units
        blocks = [rows[[allows(marks(row, count)) for row in rows]] for rows in blocks]
    if not proposer.own.are_units:
        return _with_years_and_sites(proposer, [row for rows in blocks for row in rows], most)
    width = blocks[-1].shape[1] if blocks else 1
    padded = [np.pad(rows, ((0, 0), (0, width - rows.shape[1])), "edge") for rows in blocks]
    return np.vstack([np.empty((0, width), np.int64), *padded])


def _with_years_and_sites(proposer: Proposer, sets: list[Array], most: int) -> Array | None:
    """Each set of units in every order of purchase that can be paid for, with every choice of
    sites."""
    own, count = proposer.own, proposer.siting.count if proposer.siting else 0
    most, designs = most // math.comb(own.sites, count), list[list[int]]()
    nothing = [np.empty(0, np.int64)] * bool(count and not proposer.market.picks)
    for units in [*nothing, *sets]:
        for design in _schedules(proposer, [], units.tolist()):
            designs.append(design)
            if len(designs) > most:
                return None
    sites = list(combinations(range(own.purchases, own.size), count)) if designs else []
    rows = [[*design, *chosen] for design in designs for chosen in sites]
    width = max(map(len, rows), default=1)
    return np.array([row + row[-1:] * (width - len(row)) for row in rows]).reshape(-1, width)


def _schedules(proposer: Proposer, begun: list[int], units: list[int]) -> Iterator[list[int]]:
    """A fence may get cheaper as a design grows, so until the last unit only the land counts."""
    own, market = proposer.own, proposer.market
    if not units:
        yield from [begun] * bool((proposer.left(marks(np.array(begun), own.size)) >= 0).all())
        return
    for option in range(units[0], own.purchases, own.units):
        longer = np.array([*begun, option])
        paid = np.bincount(longer // own.units, market.cost[longer], own.stages).cumsum()
        if (paid <= spendable(market.budget) * proposer.allowances).all():
            yield from _schedules(proposer, longer.tolist(), units[1:])


def require_enumerable(space: DesignSpace, keep: float = 1.0) -> None:
    """Refuse an exhaustive search that would simulate too many designs, before any is stored.
    Only the part `keep` of them is simulated."""
    proposer = Proposer.of(space, rim=np.zeros(space.options.size))
    if not space.is_fixed and (excess := _excess(proposer, int(limits.SIMULATED_DESIGNS / keep))):
        raise too_many(space, excess, limits.SIMULATED_DESIGNS)


def too_many(space: DesignSpace, excess: str, most: int) -> InputError:
    rules = space.rules
    key = rules.money_key if rules.spends else "design.add" if rules.add else "design.size"
    return InputError(
        f'There are {excess}, which is too many for search.method = "exhaustive": it simulates '
        f'at most {most:,} designs. Lower {key}, or set search.method = "auto".'
    )
