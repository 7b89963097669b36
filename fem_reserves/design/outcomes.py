"""Which scored designs to simulate, and how well the scores predict their outcomes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from fem_reserves.design import scores
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.search import search
from fem_reserves.design.selection import spread_rows
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.schema import SearchSection


def sample_of(ranking: Ranking) -> Array:
    """The designs on which a fast method is checked first."""
    cells = ranking.designs["cells"]
    return cells[spread_rows(len(cells), 24)]


def to_simulate(
    ranking: Ranking, merit: Callable[[Array], Array], options: SearchSection, store: Checkpoints
) -> Ranking:
    """The ranking itself or, if its designs are too many, those that a search by `merit` meets."""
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
    )
    saved = store.load("search") or {"cells": np.zeros((0, 0)), "prey": np.zeros(0)}
    known = dict(zip(map(tuple, saved["cells"].tolist()), saved["prey"], strict=True))

    def remembered(cells: Array) -> Array:
        keys = list(map(tuple, cells.tolist()))
        if new := [key for key in keys if key not in known]:
            known.update(zip(new, merit(np.array(new)), strict=True))
        if store.due():
            store.save("search", {"cells": list(known), "prey": list(known.values())})
        return np.array([known[key] for key in keys])

    found = search(space, remembered, options.restarts, options.seed)
    scored = ranking.designs["cells"][spread_rows(count, 500)]
    cells = np.vstack([found, scored, ranking.optima()["cells"], ranking.pick()])
    designs = scores.scored(space, np.unique(cells, axis=0))
    return replace(ranking, designs=designs, exhaustive=False)


def spread_of(values: Array) -> float:
    """The range of the values that are known."""
    known = values[np.isfinite(values)]
    return float(np.ptp(known)) if len(known) else 0.0


def rank_correlation(score: Array, outcome: Array, noise: float = 0.0) -> float:
    """Spearman's, or NaN if the score is constant or the outcome varies by no more than noise."""
    known = np.isfinite(score) & np.isfinite(outcome)
    if known.sum() < 3 or np.ptp(score[known]) == 0 or np.ptp(outcome[known]) <= noise:
        return np.nan
    return float(scipy.stats.spearmanr(score[known], outcome[known]).statistic)
