"""The `study` command: every other command in turn, and a report."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from fem_reserves.analysis.comparison import beside
from fem_reserves.arrays import Table, rows_of, table_from_rows
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands import study_checks as checks
from fem_reserves.commands.converge import steady_errors, transient_errors
from fem_reserves.commands.design import check_workers, design_reserves
from fem_reserves.commands.mesh import meshing
from fem_reserves.commands.ode import analysis
from fem_reserves.commands.risk import risk_of, weather_of
from fem_reserves.commands.running import Out, Work, execute
from fem_reserves.commands.sensitivity import sensitivities
from fem_reserves.commands.simulate import simulation
from fem_reserves.crew import hired
from fem_reserves.design.board import Board
from fem_reserves.design.goals import Goal
from fem_reserves.errors import ComputationError, InputError
from fem_reserves.feedback import log, note
from fem_reserves.geometry.layout import Layout
from fem_reserves.output.results import DesignResult, Result, StudyResult
from fem_reserves.output.tables import label
from fem_reserves.output.views import goal_of, standing
from fem_reserves.scenario.chance import DisturbanceSection
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.scenario.setting import Setting

CHECKED_UNTIL = 30.0
"""`compare` and `converge` stop here in a study, since the converged grid takes tiny steps."""
_LEVELS = 4
_QUICK_DESIGNS = 100_000
_NO_SCORES = (
    "The thesis's scores, the sweep over γ and the fit of the ODE are left out: they need every "
    "design of one size to be enumerated."
)


def run_study(
    scenario: Source = None,
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> StudyResult:
    """Rank every design; run the best, each optimum and the baseline in full; find the long run,
    compare the methods, measure convergence and analyse the ODE. With `out`, end with report.html.

    `quick` gives a first look on a mesh and a grid that are twice as coarse, and checks
    convergence without predators.
    """
    check_workers(workers, scheduler)

    def compute(setting: Setting, work: Work) -> StudyResult:
        goal = Goal.of(setting.scenario)
        work = replace(work, shelf=goal.name) if goal.whole_model else work
        return _Study(setting, work, quick).run(workers, scheduler)

    return execute("study", scenario, {"quick": quick}, out, force, compute)


def _coarsened(setting: Setting) -> Setting:
    scenario = setting.scenario
    overrides: dict[str, Any] = {
        "grid.cells": max(2, scenario.grid.cells // 2),
        "sweep.leaders": min(3, scenario.sweep.leaders),
    }
    if scenario.mesh.file is None:
        coarse = setting.ground.resolution.scaled(2)
        overrides |= {
            f"mesh.{key}": getattr(coarse, key) for key in ("size", "fence_size", "corner_size")
        }
        overrides["sweep.mesh_size"] = max(1.5 * coarse.size, scenario.sweep.mesh_size or 0)
    if scenario.design.spends:
        overrides["search.restarts"] = min(8, scenario.search.restarts)
    elif scenario.search.method == "auto" and Board.of(setting).count > _QUICK_DESIGNS:
        overrides |= {"search.method": "local", "search.restarts": min(8, scenario.search.restarts)}
    return Setting(load_scenario(scenario, overrides))


class _Study:
    def __init__(self, setting: Setting, work: Work, quick: bool) -> None:
        self._scenario, self._work, self._quick = setting.scenario, work, quick
        self._setting = _coarsened(setting) if quick else setting
        self._parts: dict[str, Result] = {}
        self._left_out: dict[str, str] = {}

    def _part(self, name: str, compute: Callable[[Checkpoints], Any], **options: Any) -> Any:
        log.info("Study: %s", name)
        self._parts[name] = self._work.part(name, options, compute)
        return self._parts[name]

    def _check(self, name: str, compute: Callable[[Checkpoints], Any], **options: Any) -> None:
        """A check that does not apply to this scenario is left out, and the study goes on."""
        try:
            self._part(name, compute, **options)
        except (InputError, ComputationError) as error:
            self._left_out[name] = f"The {name} part is left out. {error}"
            note(self._left_out[name])

    def _methods(self, settings: dict[str, Setting], runs: dict[str, Any], until: float) -> Table:
        """The grid and the ODE beside every run, unless `compare` found that they do not apply."""
        if "compare" not in self._parts:
            return {}
        problems = {k: s.problem(s.given_layout()).retimed(end=until) for k, s in settings.items()}
        series = {name: run.timeseries for name, run in runs.items()}
        return beside(problems, series, self._work.store.within(f"methods{self._work.shelf}"))

    def run(self, workers: int | None, scheduler: str | None) -> StudyResult:
        whole = self._setting
        rules = whole.scenario.design
        given = rules.is_given and not rules.add and bool(whole.given_layout().reserves)
        whole.problem(Layout(whole.ground.raw)).save_times()
        weather_of(whole)
        design = self._part(
            "design",
            lambda store: design_reserves(whole, True, store, workers, scheduler),
            simulate=True,
        )
        single = whole.varied({"landscape.count": 1})
        chosen = _chosen(design, single)
        settings = {name: single.reserving(cells) for cells, name in chosen.items()}
        settings = ({"given": single} if given else {}) | settings
        runs = {
            name: self._part(f"simulate/{name}", partial(simulation, setting, "fem"), method="fem")
            for name, setting in settings.items()
        }
        name, featured = next(iter(settings.items()))
        horizon = featured.scenario.design.horizon
        until = min(featured.scenario.time.end, horizon if self._quick else CHECKED_UNTIL)
        brief = featured.varied({"time.end": until})
        refined = brief.varied({"predator.present": False}) if self._quick else brief
        self._part("mesh", lambda _: meshing(featured))
        self._check("steady", partial(checks.established, featured))
        self._check("sensitivity", partial(sensitivities, featured))
        if whole.scenario.disturbance != DisturbanceSection():
            baseline = list(settings.values())[-1].given_layout()
            with hired(workers, scheduler) as crew:
                self._check("risk", partial(risk_of, featured, baseline, crew))
        planned = "optima" not in design.tables
        self._check("compare", partial(checks.compared, brief, planned))
        options = {"levels": _LEVELS - (self._quick or planned), "manufactured": False}
        transient = partial(transient_errors, refined, options["levels"], thrifty=True)
        self._check(
            "converge",
            checks.if_few(featured, planned, checks.MARCHED_CORNERS, transient),
            **options,
        )
        long_run = partial(steady_errors, featured, options["levels"])
        long_run = checks.if_few(featured, planned, checks.STEADY_CORNERS, long_run)
        self._check("converge-steady", long_run, **options, steady=True)
        tables = {"methods": self._methods(settings, runs, until)}
        sound = {k: run for k, run in runs.items() if k != "given" and not run.summary["failure"]}
        known = {cells: runs[k].timeseries for cells, k in chosen.items() if k in sound}
        fit = single.scenario.predator.present and len(sound) == len(runs) - given
        fit = fit and all(_can_fit(series) for series in known.values())
        if planned:
            fit, self._left_out["scores"] = False, _NO_SCORES
            note(_NO_SCORES)
        self._check("ode", lambda store: analysis(single, fit, store, known), fit=fit)

        table = table_from_rows(
            [
                {"design": k, "cells": label(run.summary["cells"] or [])} | run.summary["final"]
                for k, run in runs.items()
            ]
        )
        del table["min_density"], table["predator_reserve"]
        failures = [
            f"{k}: {p.summary['failure']}"
            for k, p in self._parts.items()
            if p.summary.get("failure")
        ]
        summary = {
            "findings": [
                *design.summary["answer"],
                *design.summary.get("advice", []),
                _at_the_end(table),
            ],
            "failure": failures[0] if failures else None,
            **{key: design.summary.get(key) for key in ("best", "pick", "baseline", "fence")},
            "goal": goal_of(design).name,
            "featured": f"simulate/{name}",
            "left_out": self._left_out,
        }
        if self._quick:
            summary["findings"].append(
                "This is a quick look, on a mesh twice as coarse as the scenario's."
            )
        return StudyResult(
            self._scenario, summary, tables | {"simulations": table}, parts=self._parts
        )


def _chosen(design: DesignResult, setting: Setting) -> dict[tuple[int, ...], str]:
    """The distinct designs to run in full, each with the name of its folder."""
    best = standing(design, "best")
    chosen = {tuple(best.cells): "best"} if best else {}
    for row in rows_of(design.tables.get("optima", {})):
        chosen.setdefault(tuple(row["cells"]), f"alpha-{row['alpha']}")
    chosen = {tuple(setting.planning.places(ids, "").tolist()): k for ids, k in chosen.items()}
    board = Board.of(setting)
    return chosen | {
        tuple(board.existing.tolist()): "existing" if board.has_baseline else "no-reserve"
    }


def _can_fit(series: Table) -> bool:
    return (
        len(series["time"]) >= 4 and series["prey_outside"][0] * series["predator_outside"][0] > 0
    )


def _at_the_end(table: Table) -> str:
    first, *_, last = rows_of(table)
    subjects = {"given": "the scenario's own design", "best": "the best design"}
    subjects |= {"no-reserve": "no reserve", "existing": "what exists"}
    own, baseline = (row["prey_reserve"] + row["prey_outside"] for row in (first, last))
    amount = f"{baseline:.4g}" if baseline > 1e-6 * own else "next to nothing"
    return (
        f"Simulated to t = {first['time']:.4g}, {subjects.get(first['design'], first['design'])} "
        f"has a prey total of {own:.4g}, and {subjects[last['design']]} has {amount}."
    )
