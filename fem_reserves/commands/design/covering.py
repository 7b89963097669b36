"""`design` for a scenario with features and no animals."""

import numpy as np

from fem_reserves.commands.design import targets
from fem_reserves.commands.design.result import Section, design_result
from fem_reserves.commands.design.units import design_columns, solution_columns, unit_grid
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.targets.covers import covers_of
from fem_reserves.output.phrases import design_name, money, priced
from fem_reserves.output.results import DesignResult
from fem_reserves.output.summaries import DesignEntry
from fem_reserves.runtime.arrays import Array, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import Interrupted
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.rivals import Rival, read_rivals


def covered(landscape: Landscape) -> DesignResult:
    rivals, space = read_rivals(landscape), DesignSpace.of(landscape)
    covers = covers_of(space, Checkpoints(), landscape.scenario.search.time_limit)
    cells, cover = np.union1d(space.free[covers.picked], space.locked), covers.affordable
    added, cost = space.units.numbers(space.added(cells)), space.price(cells)
    if covers.short is None:
        answer = [
            f"The cheapest design{'' if cover.is_proven else ' found'} is to add "
            f"{design_name(added) if added else 'nothing'}, at a cost of "
            f"{priced(cost, space.rules)}.",
            *targets.targets_met(space, cells),
            targets.bound_sentence(space, covers),
        ]
        if cover is not covers.best:
            answer.append("That one exceeds the budget, so the penalty was left out of the choice.")
    else:
        answer = targets.over_budget(space, covers, cells)
    if landscape.planning.project and (locked := float(np.nansum(space.cost[space.existing]))):
        answer.append(
            f"Marxan also counts the units that are locked in, which makes {money(cost + locked)}."
        )
    answer.append("The scenario has no animals, so this says nothing of whether any would live.")
    best: DesignEntry = {"cells": space.numbers(cells), "added": added, "cost": cost}
    section = Section(answer, columns=solution_columns(space, cells.tolist()))
    section.summary |= {"best": best, "proven": cover.is_proven, "feasible": covers.short is None}
    section.summary["unit_grid"] = unit_grid(landscape)
    section.tables["designs"] = table_from_rows(
        [design_columns(landscape, space, cells) | {"cost": cost}]
    )
    if rivals:
        _add_rivals(section, landscape, space, rivals)
    if cover.stopped:
        section.summary["interrupted"] = True
        answer.insert(0, "Interrupted, so this is not final.")
    section.summary["advice"] = section.sentences
    result = design_result(
        landscape, space, 1, False, section, targets.targets_section(space, covers, cells)
    )
    if cover.stopped:
        raise Interrupted(result)
    return result


def _add_rivals(
    section: Section, landscape: Landscape, space: DesignSpace, rivals: list[Rival]
) -> None:
    rows = []
    for rival in rivals:
        cells: Array = targets.rival_units(space, rival)
        columns, cost = targets.rival_standing(space, cells, short=False)
        rows.append(
            {"name": rival.name, "cost": space.price(cells)}
            | columns
            | design_columns(landscape, space, cells)
        )
        section.sentences.append(f"The cost of {rival.name} is {cost}")
    section.tables["rivals"] = table_from_rows(rows)
