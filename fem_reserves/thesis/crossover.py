"""One large reserve against several small ones, as the fence grows leakier."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from fem_reserves.design.selection import rank_correlation, sample_of, spread_rows, top
from fem_reserves.design.valuation import Valuation
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import Severity, note, progress
from fem_reserves.scenario.schema import Scenario
from fem_reserves.thesis import scores
from fem_reserves.thesis.ranking import Ranking

_CORRELATED = 128
"""The designs over which shape is correlated with the value, unless the pools are far smaller."""


@dataclass(frozen=True, eq=False)
class Crossover:
    """Connected against dispersed designs over γ. `best` and `mean` are where the connected
    overtake the others, and `leads` is the sign of their best's lead at each γ, or 0 for a tie."""

    table: Table
    best: float | None
    mean: float | None
    designs: int
    leads: Array


class Trial(NamedTuple):
    """How to try designs at another γ, on one `mesh` of a valuation. Of each kind, `pool` designs
    are spread evenly, and as many more are its leaders. Values within `noise` tie, and a crossover
    is found to the relative `precision`."""

    mesh: int
    pool: int
    noise: float
    precision: float


def gamma_sweep(
    scenario: Scenario,
    valuation: Valuation,
    ranking: Ranking,
    merit: Array,
    trial: Trial,
    store: Checkpoints,
) -> Crossover | None:
    """Every gamma of every fence of the prey is scaled alike. `merit` is each design's value at
    the scenario's own γ."""
    designs = ranking.designs
    cells, own = designs["cells"], scenario.prey.fence.gamma_out
    pieces = scores.pieces(ranking.space, cells)
    kinds = {
        "connected": np.flatnonzero(pieces == 1),
        "dispersed": np.flatnonzero(pieces == pieces.max()),
    }
    if not scenario.sweep.gammas or pieces.max() == 1 or not len(kinds["connected"]):
        return None
    if not isinstance(own, float) or own == 0 or scenario.prey.fence.open:
        note(
            "There is no sweep over γ: the fence is open, or its gamma_out is 0 or changes.",
            Severity.RECORD,
            code="no-gamma-sweep",
        )
        return None
    if not min(scenario.sweep.gammas) <= own <= max(scenario.sweep.gammas):
        note(
            f"sweep.gammas does not span the scenario's own γ of {own:g}, so the sweep over γ may "
            "say little about it. γ is per unit of length; list values on both sides of yours.",
            Severity.RECORD,
            code="gammas-off-range",
        )
    count = scenario.sweep.gamma_designs or trial.pool
    typical = {kind: rows[spread_rows(len(rows), count)] for kind, rows in kinds.items()}
    leading = [rows[top(merit[rows], count)] for rows in kinds.values()]
    overall = spread_rows(len(cells), max(count, min(_CORRELATED, 3 * count)))
    pool = np.unique(np.concatenate([*typical.values(), *leading, overall]))

    @cache
    def at(gamma: float) -> dict[str, float]:
        values = np.full(len(cells), np.nan)
        leaky = valuation.leakier(gamma / own, sample_of(cells[pool], 8))
        saved = store.within(f"{gamma!r}-of-{count}")
        values[pool] = leaky.value(cells[pool], trial.mesh, saved)[valuation.goal.outcome]
        row = {"gamma": gamma}
        for kind, rows in kinds.items():
            row[f"best_{kind}"] = float(np.fmax.reduce(values[rows]))
            row[f"mean_{kind}"] = float(values[typical[kind]].mean())
        correlation = rank_correlation(designs["shape"][overall], values[overall], trial.noise)
        return row | {"shape_correlation": correlation}

    def lead(row: dict[str, float] | Table, measure: str) -> Array:
        return np.subtract(row[f"{measure}_connected"], row[f"{measure}_dispersed"])

    def signs(table: Table, measure: str) -> Array:
        leads = np.nan_to_num(lead(table, measure))
        return np.sign(leads) * (abs(leads) > trial.noise)

    def crossing(table: Table, measure: str) -> float | None:
        sign = signs(table, measure)
        for low, high in pairwise(np.flatnonzero(sign)):
            if sign[low] < 0 < sign[high]:
                ends = table["gamma"][[low, high]].tolist()
                return float(
                    scipy.optimize.brentq(
                        lambda g: lead(at(g), measure), *ends, rtol=trial.precision
                    )
                )
        return None

    gammas, rows = sorted(set(scenario.sweep.gammas)), []
    with progress("Sweeping γ", len(gammas) + 2) as bar:
        for gamma in gammas:
            rows.append(at(gamma))
            bar.update()
        table = table_from_rows(rows)
        best, mean = (crossing(table, measure) for measure in ("best", "mean"))
        bar.update(2)
    return Crossover(table, best, mean, len(pool), signs(table, "best"))
