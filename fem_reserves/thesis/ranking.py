"""The thesis's Stages I to III on one landscape: its designs, with their scores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_reserves.design.enumeration import require_enumerable, subsets
from fem_reserves.design.goals import Goal
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array, Table, select
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note, progress
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import SearchSection
from fem_reserves.thesis import scores
from fem_reserves.thesis.optima import Objective, portfolio
from fem_reserves.thesis.swaps import swap_search

MANY_UNITS = 400
"""With more, and design.add, the thesis's scores are not what anyone plans by."""
USUAL_ALPHA = 0.5
"""The weight whose optimum stands for the thesis's pick."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The designs under consideration. `whole` holds all of them if `designs` is a sample.
    `growth` is each unit's Stage I score."""

    space: DesignSpace
    growth: Array
    designs: Table
    objective: Objective
    exhaustive: bool
    whole: Table | None = None

    @property
    def complete(self) -> bool:
        """Whether no feasible design is missing."""
        return self.exhaustive and self.whole is None

    def adding(self, columns: Table) -> Self:
        return replace(self, designs=self.designs | columns)

    def row_of(self, cells: Sequence[int]) -> int | None:
        """None if that is not among the designs."""
        if len(cells) != self.space.size:
            return None
        found = (self.designs["cells"] == cells).all(axis=1)
        return int(found.argmax()) if found.any() else None

    def optima(self, alphas: tuple[float, ...] | None = None) -> Table:
        best = portfolio(self.designs, self.objective, alphas or self.space.rules.alphas, 1)
        del best["rank"]
        return best | {"pieces": scores.pieces(self.space, best["cells"])}

    def pick(self) -> Array:
        return self.optima((USUAL_ALPHA,))["cells"][0]

    def shortfall(self) -> Table:
        """How far the sample's best falls short of the true optimum, for each α."""
        assert self.whole is not None
        true, found = replace(self, designs=self.whole).optima(), self.optima()
        gap = self.objective.sign * (true["objective"] - found["objective"])
        return {
            "alpha": true["alpha"],
            "sample_cells": found["cells"],
            "sample_objective": found["objective"],
            "true_cells": true["cells"],
            "true_objective": true["objective"],
            "shortfall": gap,
            "relative_shortfall": gap / np.maximum(abs(true["objective"]), 1e-300),
        }


def rank_designs(landscape: Landscape, simulated: bool = False) -> Ranking:
    """Score every design, or search among them if they are too many. If they are to be `simulated`
    next, too many for that are refused before any is scored."""
    space, options = DesignSpace.of(landscape), landscape.scenario.search
    rules = space.rules
    if rules.spends:
        raise InputError('The scores need designs of one size, which design.add = "budget" lacks.')
    if options.method == "exhaustive":
        remedy = 'Lower design.size, or set search.method = "local".'
        limits.require(space.count, limits.SCORED_DESIGNS, "designs to score", remedy)
        if simulated and _is_counted(space):
            require_enumerable(space, rules.keep)
    exhaustive = options.method != "local" and space.count <= limits.SCORED_DESIGNS
    growth = scores.unit_growth(landscape, space)
    designs = _enumerated(space, growth) if exhaustive else _searched(space, growth, options)
    designs = _best_growing(designs, rules.keep)
    ranking = Ranking(space, growth, designs, Objective.of(rules, designs), exhaustive)
    if rules.sample is None:
        return ranking
    rows = _stratified_sample(space, designs, rules.sample, options.seed)
    return replace(ranking, designs=select(designs, rows), whole=designs)


def _is_counted(space: DesignSpace) -> bool:
    """Whether `require_enumerable` counts the designs that would be simulated. A small sample has
    fewer. So do connected designs round locked-in units that lie apart, which they must join up."""
    rules = space.rules
    if rules.sample and rules.sample <= limits.SIMULATED_DESIGNS:
        return False
    must_join = rules.contiguous and not rules.add and len(space.locked)
    return not (must_join and space.pieces(space.locked[None])[0] > 1)


def _enumerated(space: DesignSpace, growth: Array) -> Table:
    """Every design that keeps the constraints, in lexicographic order."""
    table: Table = {}
    filled = 0
    with progress("Scoring designs", space.count) as bar:
        for rows in subsets(np.zeros(len(space.free)), 0.0, space.picks):
            cells = space.completed(space.free[rows])
            cells = cells[scores.in_batches(scores.violation, space, cells) == 0]
            for key, column in scores.scored(space, growth, cells).items():
                if key not in table:  # Pages that are never filled take no memory.
                    table[key] = np.empty((space.count, *column.shape[1:]), column.dtype)
                table[key][filled : filled + len(cells)] = column
            filled += len(cells)
            bar.update(len(rows))
    if not filled:
        raise space.infeasible("There is")
    return select(table, slice(filled))


def _searched(space: DesignSpace, growth: Array, options: SearchSection) -> Table:
    amount = (
        f"{space.count:,}" if space.count < 10**15 else f"over 1e{int(math.log10(space.count))}"
    )
    note(
        f"There are {amount} designs. A local search with search.seed = {options.seed} looks "
        "among them, so its answers are not proven best.",
        Severity.RECORD,
        code="scored-by-search",
    )

    def found(objective: Objective, alpha: float) -> Array:
        def merit(cells: Array) -> Array:
            return objective.merit(scores.scored(space, growth, cells), alpha)

        return swap_search(space, merit, options.restarts, options.seed)

    def table(cells: list[Array]) -> Table:
        if not sum(map(len, cells)):
            raise space.infeasible("The search found")
        return scores.scored(space, growth, np.unique(np.vstack(cells), axis=0))

    rules, cells = space.rules, []
    if rules.normalise:  # The scores' ranges come from their own extremes.
        cells = [found(Objective(sign), alpha) for sign in (1, -1) for alpha in (0.0, 1.0)]
    objective = Objective.of(rules, table(cells) if cells else {})
    return table(cells + [found(objective, alpha) for alpha in {*rules.alphas, USUAL_ALPHA}])


def _best_growing(designs: Table, keep: float) -> Table:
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
            code="tie-cut",
        )
    return select(designs, np.sort(order[:count]))


def _stratified_sample(space: DesignSpace, designs: Table, size: int, seed: int) -> Array:
    """The rows of a sample in proportion to strata of prey density, connectivity and position:
    the number of denser units, of connected pieces, and the tercile of the position score."""
    cells, position = designs["cells"], designs["position"]
    dense = (space.density > space.density[space.usable].mean())[cells].sum(axis=1)
    tercile = np.searchsorted(np.quantile(position, [1 / 3, 2 / 3]), position)
    draws = np.random.PCG64(seed).random_raw(len(cells) + 1)
    order = np.lexsort((draws[1:], tercile, dense, scores.pieces(space, cells)))
    size = min(size, len(cells))
    steps = (np.arange(size) * len(cells) + int(draws[0]) % len(cells)) // size
    return np.sort(order[steps])


def to_simulate(
    ranking: Ranking,
    merit: Callable[[Array], Array],
    options: SearchSection,
    store: Checkpoints,
    goal: Goal,
) -> Ranking:
    """The ranking itself or, if its designs are too many, those that a search by `merit` visits."""
    space, count = ranking.space, len(ranking.designs["cells"])
    if options.method == "exhaustive":
        remedy = 'Lower design.size or design.keep, or set search.method = "local".'
        limits.require(count, limits.SIMULATED_DESIGNS, "designs to simulate", remedy)
    if count <= limits.SIMULATED_DESIGNS and (ranking.exhaustive or ranking.whole is not None):
        return ranking
    note(
        "A local search on the simulated outcome chose the designs to simulate, so the best of "
        "them is not proven best.",
        Severity.RECORD,
        code="simulated-by-search",
    )
    name = f"{goal.key}-swaps"
    saved = store.load(name) or {"cells": np.zeros((0, 0)), "merits": np.zeros(0)}
    known = dict(zip(map(tuple, saved["cells"].tolist()), saved["merits"], strict=True))

    def remembered(cells: Array) -> Array:
        keys = list(map(tuple, cells.tolist()))
        if new := [key for key in keys if key not in known]:
            known.update(zip(new, merit(np.array(new)), strict=True))
        if store.due():
            store.save(name, {"cells": list(known), "merits": list(known.values())})
        return np.array([known[key] for key in keys])

    found = swap_search(space, remembered, options.restarts, options.seed)
    scored = ranking.designs["cells"][spread_rows(count, 500)]
    cells = np.vstack([found, scored, ranking.optima()["cells"], ranking.pick()])
    designs = scores.scored(space, ranking.growth, np.unique(cells, axis=0))
    return replace(ranking, designs=designs, exhaustive=False)
