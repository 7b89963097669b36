"""One large reserve against several small ones, as the fence grows leakier."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from fem_reserves.arrays import Array, Table, table_from_rows
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design import scores
from fem_reserves.design.outcomes import rank_correlation, spread_rows
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.selection import top
from fem_reserves.design.sweep.engines import Sweeper
from fem_reserves.design.sweep.running import sweep
from fem_reserves.feedback import note, progress

POOL = 256
"""Designs of each kind that are tried at every γ: this many spread evenly, and as many leaders."""


def gamma_sweep(
    sweeper: Sweeper, ranking: Ranking, store: Checkpoints, workers: int | None
) -> tuple[Table, dict[str, float | None]]:
    """Outcomes at each γ, and the γ at which connected designs overtake dispersed ones: the best
    of each kind, and their means. Every gamma of every fence is scaled alike."""
    scenario, designs = sweeper.setting.scenario, ranking.designs
    cells, own = designs["cells"], scenario.prey.fence.gamma_out
    pieces = scores.in_batches(scores.pieces, ranking.board, cells)
    kinds = {
        "connected": np.flatnonzero(pieces == 1),
        "dispersed": np.flatnonzero(pieces == pieces.max()),
    }
    if not scenario.sweep.gammas or pieces.max() == 1 or not len(kinds["connected"]):
        return {}, {}
    if own == 0 or scenario.prey.fence.open:
        note("There is no sweep over γ: the fence is open, or prey.fence.gamma_out is 0.")
        return {}, {}
    typical = {kind: rows[spread_rows(len(rows), POOL)] for kind, rows in kinds.items()}
    leading = [rows[top(designs["prey_outside"][rows], POOL)] for rows in kinds.values()]
    overall = spread_rows(len(cells), POOL)
    pool = np.unique(np.concatenate([*typical.values(), *leading, overall]))

    @cache
    def at(gamma: float) -> dict[str, float]:
        ratio = gamma / own
        fences = [
            replace(law, gamma_out=law.gamma_out * ratio, gamma_in=law.gamma_in * ratio)
            for law in sweeper.fences
        ]
        engine = sweeper.engine(cells[pool[spread_rows(len(pool), 8)]], fences)
        prey = np.full(len(cells), np.nan)
        prey[pool] = sweep(engine, cells[pool], store.within(f"gamma-{gamma!r}"), workers)[:, 0]
        row = {"gamma": gamma}
        for kind, rows in kinds.items():
            row[f"best_{kind}"] = float(np.fmax.reduce(prey[rows]))
            row[f"mean_{kind}"] = float(prey[typical[kind]].mean())
        return row | {
            "shape_correlation": rank_correlation(designs["shape"][overall], prey[overall])
        }

    def crossing(table: Table, measure: str) -> float | None:
        def lead(row: dict[str, float] | Table) -> Array:
            return np.subtract(row[f"{measure}_connected"], row[f"{measure}_dispersed"])

        overtaken = np.flatnonzero((lead(table)[:-1] < 0) & (lead(table)[1:] >= 0))
        if not len(overtaken):
            return None
        low, high = table["gamma"][overtaken[0] : overtaken[0] + 2].tolist()
        return float(brentq(lambda gamma: lead(at(gamma)), low, high, rtol=5e-3))

    gammas, rows = sorted(set(scenario.sweep.gammas)), []
    with progress("Sweeping γ", len(gammas) + 2) as bar:
        for gamma in gammas:
            rows.append(at(gamma))
            bar.update()
        table = table_from_rows(rows)
        found = {measure: crossing(table, measure) for measure in ("best", "mean")}
        bar.update(2)
    return table, found | {"designs": len(pool)}
