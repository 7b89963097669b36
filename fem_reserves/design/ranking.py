"""Stages 0 to III on one landscape."""

from dataclasses import dataclass, replace

import numpy as np

from fem_reserves.design import scores
from fem_reserves.design.enumeration import (
    best_growing,
    enumerate_designs,
    infeasible,
    stratified_sample,
)
from fem_reserves.design.search import search
from fem_reserves.design.selection import Objective, portfolio
from fem_reserves.design.space import DesignSpace
from fem_reserves.geometry.layout import Layout
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array, Table, select
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import SearchSection

MANY_UNITS = 400
"""With more, and design.add, the thesis's scores are not what anyone plans by."""
USUAL_ALPHA = 0.5
"""The weight whose optimum stands for the thesis's pick."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The designs under consideration. `whole` holds all of them if `designs` is a sample."""

    space: DesignSpace
    designs: Table
    objective: Objective
    exhaustive: bool
    whole: Table | None = None

    @property
    def complete(self) -> bool:
        """Whether no feasible design is missing."""
        return self.exhaustive and self.whole is None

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


def rank_designs(landscape: Landscape) -> Ranking:
    """Score every design, or search among them if they are too many."""
    if not landscape.scenario.is_thesis:
        raise InputError("The scores belong to the thesis's model, so [species] has none.")
    space, options = DesignSpace.of(landscape), landscape.scenario.search
    rules = space.rules
    if rules.spends:
        raise InputError('The scores need designs of one size, which design.add = "budget" lacks.')
    if options.method == "exhaustive":
        remedy = 'Lower design.size, or set search.method = "local".'
        limits.require(space.count, limits.SCORED_DESIGNS, "designs to score", remedy)
    exhaustive = options.method != "local" and space.count <= limits.SCORED_DESIGNS
    designs = enumerate_designs(space) if exhaustive else _searched(space, options)
    designs = best_growing(designs, rules.keep)
    ranking = Ranking(space, designs, Objective.of(rules, designs), exhaustive)
    if rules.sample is None:
        return ranking
    rows = stratified_sample(space, designs, rules.sample, options.seed)
    return replace(ranking, designs=select(designs, rows), whole=designs)


def chosen_layout(landscape: Landscape) -> tuple[Layout, list[int] | None]:
    """The design that the scenario names, and its units' ids. If it names none, that is the
    thesis's optimum for α = 0.5, and for any other model what exists."""
    design = landscape.scenario.design
    large = design.add and (design.spends or len(landscape.planning.units) > MANY_UNITS)
    large = large or not landscape.scenario.is_thesis
    if design.add and design.cells is None and (large or design.is_given):
        if not design.is_given:
            note(
                "No design is named in design.cells, so this is what exists. `design` adds to it.",
                Severity.INPUT,
            )
        landscape.given_layout()
        if cells := landscape.terms.locked_in.tolist():
            return landscape.design_layout(cells), landscape.units.numbers(cells)
        return landscape.design_layout([]), None if design.is_given else []
    if design.is_given:
        return landscape.given_layout(), None if design.cells is None else list(design.cells)
    landscape.check_rules(landscape.planning.units.features)
    if not landscape.scenario.is_thesis:
        note(
            "No design is named in design.cells, so there is no reserve. `design` finds the best.",
            Severity.INPUT,
        )
        return landscape.design_layout([]), []
    try:
        cells = rank_designs(landscape).pick().tolist()
    except InputError as error:
        raise InputError(f"{error} Or name the design in design.cells ([] for none).") from error
    return landscape.layout(cells), landscape.units.numbers(cells)


def _searched(space: DesignSpace, options: SearchSection) -> Table:
    amount = f"{space.count:,}" if space.count < 10**15 else f"over 1e{len(str(space.count)) - 1}"
    note(
        f"There are {amount} designs. A local search with search.seed = {options.seed} looks "
        "among them, so its answers are not proven best.",
        Severity.RECORD,
    )

    def found(objective: Objective, alpha: float) -> Array:
        def merit(cells: Array) -> Array:
            return objective.merit(scores.scored(space, cells), alpha)

        return search(space, merit, options.restarts, options.seed)

    def table(cells: list[Array]) -> Table:
        if not sum(map(len, cells)):
            raise infeasible(space, "The search found")
        return scores.scored(space, np.unique(np.vstack(cells), axis=0))

    rules, cells = space.rules, []
    if rules.normalise:  # The scores' ranges come from their own extremes.
        cells = [found(Objective(sign), alpha) for sign in (1, -1) for alpha in (0.0, 1.0)]
    objective = Objective.of(rules, table(cells) if cells else {})
    return table(cells + [found(objective, alpha) for alpha in {*rules.alphas, USUAL_ALPHA}])
