"""Stages 0 to III on one landscape."""

from dataclasses import dataclass, replace

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array, Table, select
from fem_reserves.design import scores
from fem_reserves.design.board import Board
from fem_reserves.design.enumeration import (
    best_growing,
    enumerate_designs,
    infeasible,
    stratified_sample,
)
from fem_reserves.design.search import search
from fem_reserves.design.selection import Objective, portfolio
from fem_reserves.errors import InputError
from fem_reserves.feedback import note
from fem_reserves.geometry.layout import Layout
from fem_reserves.scenario.schema import SearchSection
from fem_reserves.scenario.setting import Setting

MANY_UNITS = 400
"""With more, and design.add, the thesis's scores are not what anyone plans by."""
USUAL_ALPHA = 0.5
"""The weight whose optimum stands for the thesis's pick."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The designs under consideration. `whole` holds all of them if `designs` is a sample."""

    board: Board
    designs: Table
    objective: Objective
    exhaustive: bool
    whole: Table | None = None

    @property
    def complete(self) -> bool:
        """Whether no feasible design is missing."""
        return self.exhaustive and self.whole is None

    def optima(self, alphas: tuple[float, ...] | None = None) -> Table:
        best = portfolio(self.designs, self.objective, alphas or self.board.rules.alphas, 1)
        del best["rank"]
        return best | {"pieces": scores.pieces(self.board, best["cells"])}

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


def rank_designs(setting: Setting) -> Ranking:
    """Score every design, or search among them if they are too many."""
    board, options = Board.of(setting), setting.scenario.search
    rules = board.rules
    if rules.spends:
        raise InputError('The scores need designs of one size, which design.add = "budget" lacks.')
    if options.method == "exhaustive":
        remedy = 'Lower design.size, or set search.method = "local".'
        limits.require(board.count, limits.SCORED_DESIGNS, "designs to score", remedy)
    exhaustive = options.method != "local" and board.count <= limits.SCORED_DESIGNS
    designs = enumerate_designs(board) if exhaustive else _searched(board, options)
    designs = best_growing(designs, rules.keep)
    ranking = Ranking(board, designs, Objective.of(rules, designs), exhaustive)
    if rules.sample is None:
        return ranking
    rows = stratified_sample(board, designs, rules.sample, options.seed)
    return replace(ranking, designs=select(designs, rows), whole=designs)


def chosen_layout(setting: Setting) -> tuple[Layout, list[int] | None]:
    """The design that the scenario names, or else the optimum for α = 0.5; and its units' ids."""
    design = setting.scenario.design
    large = design.add and (design.spends or len(setting.planning.units) > MANY_UNITS)
    if design.add and design.cells is None and (large or design.is_given):
        if not design.is_given:
            note("No design is named in design.cells, so this is what exists. `design` adds to it.")
        setting.given_layout()
        if cells := setting.terms.locked_in.tolist():
            return setting.design_layout(cells), setting.units.numbers(cells)
        return setting.design_layout([]), None if design.is_given else []
    if design.is_given:
        return setting.given_layout(), None if design.cells is None else list(design.cells)
    setting.check_rules(setting.planning.units.features)
    try:
        cells = rank_designs(setting).pick().tolist()
    except InputError as error:
        raise InputError(f"{error} Or name the design in design.cells ([] for none).") from error
    return setting.layout(cells), setting.units.numbers(cells)


def _searched(board: Board, options: SearchSection) -> Table:
    amount = f"{board.count:,}" if board.count < 10**15 else f"over 1e{len(str(board.count)) - 1}"
    note(
        f"There are {amount} designs. A local search with search.seed = {options.seed} looks "
        "among them, so its answers are not proven best."
    )

    def found(objective: Objective, alpha: float) -> Array:
        def merit(cells: Array) -> Array:
            return objective.merit(scores.scored(board, cells), alpha)

        return search(board, merit, options.restarts, options.seed)

    def table(cells: list[Array]) -> Table:
        if not sum(map(len, cells)):
            raise infeasible(board, "The search found")
        return scores.scored(board, np.unique(np.vstack(cells), axis=0))

    rules, cells = board.rules, []
    if rules.normalise:  # The scores' ranges come from their own extremes.
        cells = [found(Objective(sign), alpha) for sign in (1, -1) for alpha in (0.0, 1.0)]
    objective = Objective.of(rules, table(cells) if cells else {})
    return table(cells + [found(objective, alpha) for alpha in {*rules.alphas, USUAL_ALPHA}])
