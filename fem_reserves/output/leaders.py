"""How the leading designs differ from the best, and what they share."""

from typing import NamedTuple

import numpy as np

from fem_reserves.output.phrases import OTHERWISE_TIMED, difference
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import units_in
from fem_reserves.output.views import standing
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import counted, listing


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
        shared = f"All {len(designs)} leaders share {units}: {listing(list(map(str, common)))}."
        shared = shared if common else f"No unit is in all {len(designs)} leaders."
    return Leaders(table | {"against_the_best": np.array(words)}, designs, shared)
