"""Which design is really best, by how much, and how well the scores foretold it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from fem_reserves import limits
from fem_reserves.arrays import Array, Table, select, table_from_rows
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design import scores
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.search import search
from fem_reserves.design.selection import top
from fem_reserves.design.sweep.engines import OUTCOMES, Engine, Sweeper, outcome_of, stage_two
from fem_reserves.design.sweep.running import sweep
from fem_reserves.feedback import note
from fem_reserves.parallel import each
from fem_reserves.scenario.setting import Setting

AGREEMENT = (0.01, 0.01)
"""How near to `simulate` a sweep must be: relative in the prey, and as a part of the habitat."""
_RETRIES = 32
_REFINEMENTS = ("plain", "tight", "fine")


def spread_rows(count: int, size: int) -> Array:
    """Up to `size` rows, evenly spread."""
    return np.unique(np.linspace(0, count - 1, size).round().astype(int))


def simulate_ranking(
    sweeper: Sweeper,
    ranking: Ranking,
    store: Checkpoints,
    workers: int | None,
    scheduler: str | None,
) -> Ranking:
    """The ranking with each design's outcome. Too many designs are searched by their outcome."""
    cells, options = ranking.designs["cells"], sweeper.setting.scenario.search
    if options.method == "exhaustive":
        remedy = 'Lower design.size or design.keep, or set search.method = "local".'
        limits.require(len(cells), limits.SIMULATED_DESIGNS, "designs to simulate", remedy)
    engine = sweeper.engine(cells[spread_rows(len(cells), 24)])
    if len(cells) > limits.SIMULATED_DESIGNS or (not ranking.exhaustive and ranking.whole is None):
        ranking = _searched(engine, ranking, sweeper.setting, store, workers)
        cells = ranking.designs["cells"]
    outcomes = sweep(engine, cells, store, workers, scheduler)
    doubtful = np.flatnonzero(np.isnan(outcomes).any(axis=1))
    if 0 < len(doubtful) <= _RETRIES:
        outcomes[doubtful] = sweep(sweeper.one_by_one(), cells[doubtful], workers=workers)
    designs = ranking.designs | dict(zip(OUTCOMES, outcomes.T, strict=True))
    return replace(ranking, designs=designs)


def _searched(
    engine: Engine, ranking: Ranking, setting: Setting, store: Checkpoints, workers: int | None
) -> Ranking:
    board, options = ranking.board, setting.scenario.search
    note(
        "A local search on the simulated outcome chose the designs to simulate, so the best of "
        "them is not proven best."
    )
    saved = store.load("search") or {"cells": np.zeros((0, 0)), "prey": np.zeros(0)}
    known = dict(zip(map(tuple, saved["cells"].tolist()), saved["prey"], strict=True))

    def merit(cells: Array) -> Array:
        keys = list(map(tuple, cells.tolist()))
        if new := [key for key in keys if key not in known]:
            known.update(zip(new, sweep(engine, np.array(new), workers=workers)[:, 0], strict=True))
        if store.due():
            store.save("search", {"cells": list(known), "prey": list(known.values())})
        return np.array([known[key] for key in keys])

    found = search(board, merit, options.restarts, options.seed)
    scored = ranking.designs["cells"][spread_rows(len(ranking.designs["cells"]), 500)]
    cells = np.vstack([found, scored, ranking.optima()["cells"], ranking.pick()])
    designs = scores.scored(board, np.unique(cells, axis=0))
    return replace(ranking, designs=designs, exhaustive=False)


def rerun_leaders(
    setting: Setting, ranking: Ranking, store: Checkpoints, workers: int | None
) -> Table:
    """The best few, the score's pick and no reserve: by `simulate`, again with half the mesh size
    and a tenth of the tolerance, and with predators. The best on the finer mesh comes first.

    An error is the sum of the two changes, which bounds it at any order from 1 up.
    """
    designs = ranking.designs
    rows = top(designs["prey_outside"], setting.scenario.sweep.leaders)
    rows = rows[np.isfinite(designs["prey_outside"][rows])]
    pick = (designs["cells"] == ranking.pick()).all(axis=1).argmax()
    entries = [*(("leader", row) for row in rows), ("score's pick", pick), ("no reserve", None)]

    def rerun(index: int) -> dict[str, Any]:
        role, row = entries[index]
        cells = [] if row is None else designs["cells"][row].tolist()
        runs = store.load(f"leader-{index}") or _reruns(setting, cells)
        store.save(f"leader-{index}", runs)
        entry: dict[str, Any] = {"role": role, "cells": " ".join(map(str, cells))}
        for k, name in enumerate(OUTCOMES):
            entry[name] = runs["fine"][k]
            entry[f"{name}_error"] = abs(np.diff([runs[r][k] for r in _REFINEMENTS])).sum()
            entry[f"{name}_simulate"] = runs["plain"][k]
            entry[f"{name}_sweep"] = np.nan if row is None else designs[name][row]
            entry[f"{name}_with_predators"] = runs["both"][k]
        return entry

    table = table_from_rows(each(rerun, range(len(entries)), "Rerunning the leaders", workers))
    order = [*top(table["prey_outside"][: len(rows)], len(rows)), len(rows), len(rows) + 1]
    return select(table, order)


def _reruns(setting: Setting, cells: list[int]) -> dict[str, Array]:
    plain = stage_two(setting, cells)
    tight = plain.retimed(tolerance=plain.time.tolerance / 10, stepper="adaptive", step=None)
    fine = replace(tight, resolution=replace(plain.resolution, refinements=1))
    both = np.full(2, np.nan)
    if len(setting.species) == 2:
        both = outcome_of(stage_two(setting, cells, predators=True))
    runs = zip(_REFINEMENTS, map(outcome_of, (plain, tight, fine)), strict=True)
    return dict(runs, both=both)


def sweep_error(leaders: Table, area: float) -> dict[str, float]:
    """The sweep's largest differences from `simulate` among the rerun designs."""
    prey, recovered = (abs(leaders[f"{k}_sweep"] - leaders[f"{k}_simulate"]) for k in OUTCOMES)
    relative = np.nan_to_num(prey / (leaders["prey_outside_simulate"] + 1e-300)).max()
    absolute = np.nan_to_num(recovered).max()
    if relative > AGREEMENT[0] or absolute > AGREEMENT[1] * area:
        note(
            f"The sweep differs from `simulate` by up to {relative:.1%} in prey_outside and "
            f"{absolute:.3g} in recovered_area. Lower sweep.mesh_size or mesh.size."
        )
    return {"prey_outside": float(relative), "recovered_area": float(absolute)}


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's, or NaN if either is constant."""
    known = np.isfinite(first) & np.isfinite(second)
    if known.sum() < 3 or np.ptp(first[known]) == 0 or np.ptp(second[known]) == 0:
        return np.nan
    return float(spearmanr(first[known], second[known]).statistic)


def correlations(ranking: Ranking) -> Table:
    """Each score, and the objective at each α, against each outcome."""
    designs = ranking.designs
    predictors = {name: designs[name] for name in ("growth", "shape", "position")}
    for alpha in ranking.board.rules.alphas:
        predictors[f"objective at α = {alpha:g}"] = ranking.objective.merit(designs, alpha)
    return table_from_rows(
        [
            {"score": name} | {k: rank_correlation(values, designs[k]) for k in OUTCOMES}
            for name, values in predictors.items()
        ]
    )


def regrets(designs: Table, rows: Array) -> Table:
    """These designs' outcomes, their rank among all, and the part of the best that they forgo."""
    prey = designs["prey_outside"]
    ordered = np.sort(-prey)
    best = -ordered[0]
    return {name: designs[name][rows] for name in OUTCOMES} | {
        "outcome_rank": 1 + np.searchsorted(ordered, -prey[rows]),
        "regret": (best - prey[rows]) / (best or 1.0),
    }
