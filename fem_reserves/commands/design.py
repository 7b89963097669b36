"""The `design` command."""

from typing import Any

import numpy as np
import shapely

from fem_reserves.arrays import Table, rows_of, select
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands import design_findings
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import fence_of
from fem_reserves.design import outcomes
from fem_reserves.design.crossover import gamma_sweep
from fem_reserves.design.ensemble import connectedness, ensemble_optima
from fem_reserves.design.ranking import Ranking, rank_designs
from fem_reserves.design.selection import frequency, pareto_front, portfolio, top
from fem_reserves.design.sweep.engines import Sweeper, stage_two
from fem_reserves.design.sweep.running import connect
from fem_reserves.errors import InputError
from fem_reserves.feedback import note
from fem_reserves.output.results import DesignResult
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.scales import warn_if_coarse
from fem_reserves.scenario.setting import Setting


def find_designs(
    scenario: Source = None,
    *,
    simulate: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> DesignResult:
    """Score every design, and with `simulate` also solve the prey-only PDE on each.

    The sweep uses `workers` threads (all cores by default), or the Dask `scheduler` at an
    address. Neither changes a number. With `out` it is saved as it goes, and resumes.
    """
    if not simulate and scheduler is not None:
        raise InputError("--scheduler spreads the simulations over a cluster. Add --simulate.")
    check_workers(workers, scheduler)
    return execute(
        "design",
        scenario,
        {"simulate": simulate},
        out,
        force,
        lambda setting, work: designing(setting, simulate, work.store, workers, scheduler),
    )


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"--workers must be from 1 to 4096, not {workers}.")
    if scheduler is not None:
        connect(scheduler).close()


def designing(
    setting: Setting, simulate: bool, store: Checkpoints, workers: int | None, scheduler: str | None
) -> DesignResult:
    scenario, rules = setting.scenario, setting.scenario.design
    if not rules.is_given:
        setting.check_rules(setting.units.features)
    ranking, tables = rank_designs(setting), dict[str, Table]()
    if ranking.whole is not None:
        tables["shortfall"] = ranking.shortfall()
    if scenario.landscape.count > 1:
        tables["ensemble"] = ensemble_optima(setting)
        tables["connectedness"] = connectedness(tables["ensemble"])
    summary: dict[str, Any] = {"candidates": len(ranking.board.usable)}
    if simulate:
        warn_if_coarse(stage_two(setting, ranking.pick().tolist()))
        sweeper = Sweeper(setting, ranking.board.usable)
        ranking = outcomes.simulate_ranking(sweeper, ranking, store, workers, scheduler)
        summary["fence"] = fence_of(sweeper.fences)
        _add_outcomes(sweeper, ranking, summary, tables, store, workers)

    designs, optima = ranking.designs, ranking.optima()
    best = portfolio(designs, ranking.objective, rules.alphas, rules.portfolio)
    for table in (optima, best):
        rows = table.pop("row")
        table |= outcomes.regrets(designs, rows) if simulate else {}
    tables |= {"designs": designs, "optima": optima, "portfolio": best}
    tables["pareto"] = pareto_front(designs, ranking.objective.sign)
    tables["units"] = _units(ranking, tables)
    summary |= {
        "designs": len(designs["cells"]),
        "exhaustive": ranking.exhaustive,
        **placement(setting),
    }
    summary["score_findings"] = design_findings.of_scores(scenario, summary, tables)
    summary["answer"] = design_findings.answer(scenario, summary, tables)
    summary["outcome_findings"] = design_findings.of_outcomes(summary, tables)
    findings = [*summary["answer"], *summary["score_findings"], *summary["outcome_findings"]]
    shapes = {
        "habitat": setting.ground.habitat,
        "units": shapely.GeometryCollection(list(setting.units.shapes)),
    }
    arrays = {name: np.frombuffer(shape.wkb, np.uint8) for name, shape in shapes.items()}
    return DesignResult(scenario, {"findings": findings} | summary, tables, arrays)


def _add_outcomes(
    sweeper: Sweeper,
    ranking: Ranking,
    summary: dict[str, Any],
    tables: dict[str, Table],
    store: Checkpoints,
    workers: int | None,
) -> None:
    setting, designs = sweeper.setting, ranking.designs
    failed = np.isnan(designs["prey_outside"])
    summary["failed"] = failed.sum()
    if failed.any():
        tables["failures"] = {"cells": designs["cells"][failed]}
        cause = "The usual cause is blow-up under the allee law; `simulate` on one says more."
        note(f"{failed.sum():,} designs failed, and are listed in failures.csv. {cause}")
        if failed.all():
            summary["failure"] = f"The simulation failed for every design. {cause}"
            return
    tables["leaders"] = leaders = outcomes.rerun_leaders(setting, ranking, store, workers)
    tables["correlations"] = outcomes.correlations(ranking)
    rows = top(designs["prey_outside"], min(ranking.board.rules.portfolio, (~failed).sum()))
    tables["best"] = select(designs, rows) | outcomes.regrets(designs, rows)
    tables["gamma"], summary["crossover"] = gamma_sweep(sweeper, ranking, store, workers)
    summary["sweep_error"] = outcomes.sweep_error(leaders, setting.ground.habitat.area)
    entries = rows_of(leaders)
    for key, entry in (("best", entries[0]), ("pick", entries[-2]), ("baseline", entries[-1])):
        summary[key] = entry | {"cells": list(map(int, entry["cells"].split()))}
        del summary[key]["role"]


def _units(ranking: Ranking, tables: dict[str, Table]) -> Table:
    """Each planning unit, and how often the portfolios and the ensemble's optima hold it."""
    board = ranking.board
    units, numbers = board.units, np.arange(len(board.units))
    centres = [s.centroid.coords[0] if s.area else (np.nan, np.nan) for s in units.shapes]
    table = {"unit": numbers, "name": np.array([feature.name for feature in units.features])}
    table |= dict(zip("xy", np.transpose(centres), strict=True))
    table |= {"area": units.areas, "density": board.density, "growth": board.growth}
    table |= {"cost": board.cost, "candidate": np.isin(numbers, board.usable)}
    sources = {
        "frequency": "portfolio",
        "simulated_frequency": "best",
        "ensemble_frequency": "ensemble",
    }
    return table | {
        name: frequency(tables[source]["cells"], len(units))
        for name, source in sources.items()
        if source in tables
    }
