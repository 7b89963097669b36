"""How the leading designs differ from the best, and what they share."""

from typing import NamedTuple

import numpy as np

from fem_reserves.output.phrases import OTHERWISE_TIMED, design_name, difference
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import label, units_in
from fem_reserves.output.views import standing
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import counted

LIT = "lit"
"""A column of a report's table that is not shown: the units that its row lights up."""


class Leaders(NamedTuple):
    """`designs` are the leaders' units, and `shared` says which of them all have."""

    table: Table
    designs: list[set[int]]
    shared: str


def leaders_of(design: DesignResult) -> Leaders | None:
    table = design.tables.get("leaders")
    best, baseline = standing(design, "best"), standing(design, "baseline")
    if not (table and best and baseline):
        return None
    every = [units_in(str(cells)) for cells in table["cells"]]
    words = [
        "adds nothing" if cells == baseline.cells != best.cells else difference(cells, best.cells)
        for cells in every
    ]
    if best.years or best.sites:
        words[1:] = [OTHERWISE_TIMED if x == words[0] else x for x in words[1:]]
    designs = [{*x} for x, role in zip(every, table["role"], strict=True) if role == "leader"]
    common, shared = sorted(set(best.added).intersection(*designs)), ""
    if len(designs) > 1 and best.added:
        units = f"{len(common):,} of the best design's {counted(len(best.added), 'unit')}"
        others = sorted({*best.added} - {*common})
        named = f": {design_name(common)}" if len(common) <= len(others) else ""
        named = named or (f": all but {design_name(others)}" if others else "")
        shared = f"All {len(designs)} leaders share {units}{named}."
        shared = shared if common else f"No unit is in all {len(designs)} leaders."
    lit = np.array([label(sorted({*cells} ^ {*best.cells}) or best.added) for cells in every])
    return Leaders(table | {"against_the_best": np.array(words), LIT: lit}, designs, shared)
