"""What a result says of the targets, with or without animals."""

import math

import numpy as np

from fem_reserves.commands.design.result import Section
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.targets.clumps import too_small
from fem_reserves.design.targets.covers import Covers
from fem_reserves.design.targets.irreplaceability import irreplaceability
from fem_reserves.output.phrases import design_name, money, percent, rounded
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import Severity, counted, listing, note
from fem_reserves.scenario.options import Cells
from fem_reserves.scenario.rivals import Rival


def targets_section(space: DesignSpace, covers: Covers, cells: Cells) -> Section:
    """The tables and the summary, for the recommended design."""
    covering, units, section = space.covering, space.options.units_of(cells), Section()
    assert covering is not None
    features, held = covering.features, covering.held(units)
    section.summary["bound"] = covers.best.bound
    if covering.penalty:
        length = covering.length(covering.marks(units))
        section.summary["perimeter"] = length
        section.summary["score"] = space.price(cells) + covering.penalty * length
    if not features.names:
        return section
    parcels = covering.kept.copy()
    before = parcels & (np.arange(len(parcels)) >= len(space.units) * (not space.rules.add))
    parcels[units] = True
    section.tables["features"] = {
        "feature": np.array(features.names),
        "total": features.amounts.sum(axis=0),
        "target": features.targets,
        "held_before": features.held(before),
        "held": held,
        "met": features.are_met(held),
        "id": features.ids,
        "occurrences": 1 * parcels @ (features.amounts > 0),
    }
    section.columns["irreplaceability"] = np.full(len(space.units), np.nan)
    section.columns["irreplaceability"][space.free] = irreplaceability(covering)
    return section


def targets_met(space: DesignSpace, cells: Cells) -> list[str]:
    """Of a design that meets them all."""
    if not (space.covering and (count := np.count_nonzero(space.covering.features.targets))):
        return []
    if count == 1:
        return ["It meets the target."]
    already = count - len(space.covering.short)
    had = f", of which {already:,} {'was' if already == 1 else 'were'} met already" * bool(already)
    return [f"It meets all {count:,} targets{had}."]


def bound_sentence(space: DesignSpace, covers: Covers) -> str:
    """Of the design that meets the targets most cheaply."""
    cover, covering = covers.best, space.covering
    assert covering is not None
    own, least = "", "costs less than"
    if covering.penalty:
        own = (
            f"With the penalty on its perimeter of {money(covering.length(cover.picked))}, "
            f"the cheapest design that meets the targets scores {money(cover.score)}. "
        )
        least = "scores less than"
    if cover.is_proven:
        return f"{own}It is proven that none that meets them {least} that."
    return (
        f"{own}None that meets them {least} {money(cover.bound, math.floor)}, so at most "
        f"{percent(1 - cover.bound / cover.score)} could be saved on the targets."
    )


def over_budget(space: DesignSpace, covers: Covers, cells: Cells) -> list[str]:
    """If no design within the budget meets the targets, and this one falls least short."""
    covering, cover = space.covering, covers.affordable
    assert covering is not None and space.rules.money is not None
    features, added = covering.features, space.added(cells)
    held = covering.held(space.options.units_of(cells))
    missed = [
        f"{features.names[k]} ({np.floor(100 * held[k] / features.targets[k]):.0f}% of it)"
        for k in np.flatnonzero(~features.are_met(held))
    ]
    proof = (
        ""
        if cover.is_proven
        else f", as far as was found; none under {money(cover.bound, math.floor)} can"
    )
    return [
        f"No design {'was found that ' * (cover.bound <= space.rules.money)}meets the targets "
        f"within {space.rules.money_key}, which is {rounded(space.rules.money, 12)}. The least "
        f"budget that would is {money(cover.score, math.ceil)}{proof}.",
        f"The design that falls least short is to add "
        f"{design_name(space.units.numbers(added)) if len(added) else 'nothing'}, at a cost of "
        f"{money(space.price(cells))}. It misses the target for {listing(missed, 8)}.",
    ]


def rival_units(space: DesignSpace, rival: Rival) -> Array:
    """With what exists."""
    units = np.union1d(rival.cells, space.existing)
    if len(units) > len(rival.cells):
        note(
            f"design.rivals: {rival.name} leaves out some of what exists, which was put back.",
            Severity.INPUT,
            code="incomplete-rival",
            subject=rival.name,
        )
    return units[space.units.present[units]]


def rival_standing(space: DesignSpace, cells: Cells, short: bool) -> tuple[dict[str, object], str]:
    """Its columns on the constraints, and the end of a sentence on its cost. It may be `short` of
    design.at_least."""
    units, covering, unmet = space.options.units_of(cells), space.covering, space.unmet(cells)
    faults = {
        f"exceeds {space.rules.money_key}": not space.is_affordable(cells),
        "has units that are locked out": np.isin(units, space.barred).any(),
        "falls short of design.at_least": short,
        "lacks units that are locked in": not np.isin(space.locked, units).all(),
        f"misses {counted(unmet, 'target')}": unmet,
        "has a reserve under design.min_area": covering
        and too_small(covering.clumps, covering.marks(units)),
    }
    broken = " and ".join(fault for fault, found in faults.items() if found)
    columns: dict[str, object] = {"keeps_constraints": not broken}
    if covering and covering.features.names:
        columns["targets_met"] = np.count_nonzero(covering.features.targets) - unmet
    return columns, money(space.price(cells)) + (f"; it {broken}." if broken else ".")
