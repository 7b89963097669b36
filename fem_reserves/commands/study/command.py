"""The `study` command: every other command, and a report."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from math import inf
from typing import Unpack

from fem_reserves.analysis.comparison import beside, by_other_methods, meaningful, stack_common
from fem_reserves.commands.converge import steady_errors, transient_errors
from fem_reserves.commands.design.command import check_workers, design_reserves
from fem_reserves.commands.design.covering import covered
from fem_reserves.commands.mesh import mesh_design
from fem_reserves.commands.ode import (
    Compartments,
    Portrait,
    ode_analysis,
    start_compartments,
    start_portrait,
)
from fem_reserves.commands.risk import risk_of, weather_of
from fem_reserves.commands.running import Out, SavedWork, execute, is_final
from fem_reserves.commands.sensitivity import sensitivities
from fem_reserves.commands.simulate import simulate_design
from fem_reserves.commands.study import checks, margin, warming
from fem_reserves.commands.study.quick import CAVEAT, coarsened
from fem_reserves.commands.study.switching import switching_values
from fem_reserves.design.goals import Goal
from fem_reserves.design.space import DesignSpace
from fem_reserves.geometry.layout import Layout
from fem_reserves.model.outcomes import Names
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import DesignResult, Result, SimulationResult, StudyResult
from fem_reserves.output.summaries import Options, StudySummary
from fem_reserves.output.tables import label
from fem_reserves.output.views import goal_of, options_of, standing
from fem_reserves.runtime.arrays import Table, rows_of, table_from_rows
from fem_reserves.runtime.background import BackgroundTask, second_process
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import (
    Note,
    Severity,
    announce,
    for_the_record,
    note,
    tell_answer,
)
from fem_reserves.scenario.chance import DisturbanceSection
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.solvers.fem.solve import frame_times
from fem_reserves.thesis.reduction import can_fit

CHECKED_UNTIL = 30.0
"""`compare` and `converge` run this long in a study, since the converged grid takes tiny steps."""
_LEVELS = 4
_SIDE_BY_SIDE = 100_000
"""If the design's mesh has more nodes, each part takes gigabytes, so they take turns."""
_CHECKS = ("mesh", "steady", "sensitivity", "risk", "compare", "converge", "converge-steady", "ode")
_OF_THE_LONG_RUN = ("steady", "sensitivity", "converge-steady", *margin.PARTS)
_ALL_AT_ONCE = (
    "It would open every reserve at the start, and the released animals may then fare otherwise "
    "than in this schedule."
)
_NO_SCORES = (
    "The thesis's scores, the sweep over γ and the fit of the ODE are left out: they need every "
    "design of one size to be enumerated."
)
_ONLY_THESIS = (
    "The scores, the spillover and the reduced ODE belong to the thesis's model, and are left out."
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
    the convergence of the thesis's model without predators.
    """
    check_workers(workers, scheduler)

    def compute(landscape: Landscape, work: SavedWork) -> StudyResult:
        if not landscape.scenario.has_animals:
            return _without_animals(landscape, work)
        # The grid is only a check, and a run's passing area matters only to a goal at a set time.
        minor = ["grid-step"]
        if Goal.of(landscape.scenario).time is None:
            minor.append("recovered-area-error")
        with for_the_record(*minor):
            return _Study(landscape, work, quick, workers, scheduler).run()

    with second_process(workers != 1):
        return execute("study", scenario, {"quick": quick}, out, force, compute)


def _without_animals(landscape: Landscape, work: SavedWork) -> StudyResult:
    design = work.part("design", {"simulate": True}, lambda _: covered(landscape))
    work.add_figures()
    summary: StudySummary = {
        "findings": list(design.summary["findings"]),
        "failure": None,
        "best": design.summary["best"],
        "featured": "design",
        "left_out": {},
    }
    return StudyResult(landscape.scenario, summary, {}, parts={"design": design})


class _Study:
    """Its parts are the design, a run of each chosen design, and the checks on the first run."""

    def __init__(
        self,
        landscape: Landscape,
        work: SavedWork,
        quick: bool,
        workers: int | None,
        scheduler: str | None,
    ) -> None:
        self._scenario, self._work, self._quick = landscape.scenario, work, quick
        self._landscape = coarsened(landscape) if quick else landscape
        self._workers, self._scheduler = workers, scheduler
        self._parts: dict[str, Result] = {}
        self._left_out: dict[str, Note] = {}
        self._switching: Table = {}

    def _part(
        self, name: str, compute: Callable[[Checkpoints], Result], **options: Unpack[Options]
    ) -> None:
        announce(f"Study: {name}")
        self._parts[name] = self._work.part(name, options, compute)

    def _check(
        self, name: str, compute: Callable[[Checkpoints], Result], **options: Unpack[Options]
    ) -> None:
        """A check that does not apply to this scenario is left out, and the study goes on."""
        try:
            if name in _OF_THE_LONG_RUN and self._order_matters:
                raise InputError(_ALL_AT_ONCE)
            self._part(name, compute, **options)
        except (InputError, ComputationError) as error:
            severity = Severity.WARNING if isinstance(error, ComputationError) else Severity.RECORD
            self._left_out[name] = Note(
                f"The {name} part is left out. {error}", severity, "part-left-out", name
            )

    @property
    def _order_matters(self) -> bool:
        """Animals that are released may live or die by which reserves are open at the time."""
        scenario = self._scenario
        adds = scenario.releases or any(event.add for event in scenario.events)
        return adds and max(scenario.design.years, default=-inf) > scenario.time.start

    def _run(self, name: str) -> SimulationResult:
        part = self._parts[f"simulate/{name}"]
        assert isinstance(part, SimulationResult)
        return part

    def run(self) -> StudyResult:
        whole = self._landscape
        frame_times(whole.problem(Layout(whole.basemap.raw)))
        weather_of(whole)
        for task in warming.tasks_for(whole):
            BackgroundTask(task)
        prepare = cache(self._prepare_checks)
        search = partial(design_reserves, whole, True, workers=self._workers, answered=prepare)
        self._part("design", partial(search, scheduler=self._scheduler), simulate=True)
        design, single = self._parts["design"], whole.varied({"landscape.count": 1})
        assert isinstance(design, DesignResult)
        tell_answer([*design.summary["answer"], *design.summary.get("advice", [])])
        announce("The rest of the study checks that.")
        portrait = prepare()
        if not is_final(design):  # A rerun may find another design, which these parts are not of.
            mark = hashlib.sha256(str(design.summary.get("best")).encode()).hexdigest()[:8]
            self._work = replace(self._work, subfolder=f"so-far-{mark}")

        chosen, rules = _chosen(design, single), whole.scenario.design
        landscapes = {name: single.reserving(cells) for cells, name in chosen.items()}
        if rules.is_given and not rules.add and whole.given_layout().reserves:
            landscapes = {"given": single} | landscapes
        planned = "optima" not in design.tables
        switch = partial(self._switch, single, design)
        mixed = {} if planned else start_compartments(single)
        reduce = partial(self._reduce, single, chosen, planned, portrait, mixed)
        methods = self._run_and_check(landscapes, planned, switch, reduce)
        self._work.add_figures()
        return self._result(design, list(landscapes), methods, planned)

    def _prepare_checks(self) -> BackgroundTask[Portrait] | None:
        """Work for the second process, which must not delay the answer. After that, it fills the
        moments in which the design leaves a core idle."""
        for task in warming.later_tasks(self._landscape):
            BackgroundTask(task)
        try:
            return start_portrait(self._landscape)
        except InputError:  # The ode part says why it is left out.
            return None

    def _reduce(
        self,
        landscape: Landscape,
        chosen: dict[tuple[int, ...], str],
        planned: bool,
        portrait: BackgroundTask[Portrait] | None,
        mixed: Compartments,
    ) -> None:
        """The reduced ODE, fitted to the runs of the chosen designs."""
        if not self._scenario.is_thesis:
            self._left_out["ode"] = Note(_ONLY_THESIS, Severity.RECORD, "part-left-out", "ode")
            return
        known = {cells: self._run(name) for cells, name in chosen.items()}
        fit = not planned and all(
            can_fit(run.timeseries) and not run.summary["failure"] for run in known.values()
        )
        series = {cells: run.timeseries for cells, run in known.items()}
        analysis = partial(ode_analysis, landscape, fit, runs=series, started=portrait, mixed=mixed)
        self._check("ode", analysis, fit=fit)

    def _switch(self, landscape: Landscape, design: DesignResult) -> None:
        store = self._work.store.within(f"switching{self._work.subfolder}")
        try:
            self._switching = switching_values(landscape, design, self._quick, store)
        except (InputError, ComputationError) as error:
            text = f"No assumption was tested against the choice. {error}"
            self._left_out["switching"] = Note(text, Severity.WARNING, "part-left-out", "switching")

    def _run_and_check(
        self,
        landscapes: dict[str, Landscape],
        planned: bool,
        switch: Callable[[], None],
        reduce: Callable[[], None],
    ) -> Table:
        """Returns the grid and the ODE beside every run, if `compare` found that they apply."""
        featured, *_, baseline = landscapes.values()
        scenario = featured.scenario
        span = scenario.design.horizon if self._quick else CHECKED_UNTIL
        until = min(scenario.time.end, scenario.time.start + span)
        brief = featured.varied({"time.end": until})
        alone = self._quick and scenario.is_thesis
        refined = brief.varied({"predator.present": False}) if alone else brief
        levels = _LEVELS - (self._quick or planned)
        if_few = partial(checks.if_few, featured, planned)
        transient = if_few(
            checks.MARCHED_CORNERS, partial(transient_errors, refined, levels, coarse=True)
        )
        settled = if_few(checks.STEADY_CORNERS, partial(steady_errors, featured, levels))
        converge = partial(self._check, levels=levels, manufactured=False)
        problems = {
            k: s.problem(s.given_layout()).retimed(end=until) for k, s in landscapes.items()
        }
        store = self._work.store.within(f"methods{self._work.subfolder}")
        others = cache(partial(by_other_methods, problems, store))

        def while_comparing() -> None:
            if "compare" not in self._left_out:
                with suppress(InputError, ComputationError):  # `compare` is about to say why.
                    others()

        def simulate(name: str) -> None:
            run = partial(simulate_design, landscapes[name], "fem")
            self._part(f"simulate/{name}", run, method="fem")

        jobs: list[Callable[[], None]] = [
            partial(self._check, "compare", partial(checks.compared, brief, planned)),
            while_comparing,
            switch,
            reduce,
            partial(converge, "converge-steady", settled, steady=True),
            partial(self._check, "sensitivity", partial(sensitivities, featured)),
            partial(self._check, "steady", partial(checks.established, featured)),
            partial(self._part, "mesh", lambda _: mesh_design(featured)),
            partial(converge, "converge", transient),
        ]
        if not self._quick and (pressure := margin.pressure_on(featured)):
            for name, own in zip(margin.PARTS, (featured, baseline), strict=True):
                follow = partial(margin.followed, own, pressure)
                jobs.insert(2, partial(self._check, name, follow, **pressure._asdict()))
        design = self._parts["design"]
        assert isinstance(design, DesignResult)
        workers = 1 if (design.summary.get("nodes") or 0) > _SIDE_BY_SIDE else self._workers
        Executor(workers).map(simulate, list(landscapes), "Study: running the chosen designs")
        Executor(workers).from_both_ends(jobs, "Study: finishing the checks")
        if scenario.disturbance != DisturbanceSection():
            with Executor.of(self._workers, self._scheduler) as executor:
                self._check("risk", partial(risk_of, featured, baseline.given_layout(), executor))
        if "compare" not in self._parts:
            return {}
        series = {name: self._run(name).timeseries for name in landscapes}
        return beside(problems, series, others(), self._parts["compare"].tables["comparison"])

    def _result(
        self, design: DesignResult, names: list[str], methods: Table, planned: bool
    ) -> StudyResult:
        order = ["design", *(f"simulate/{name}" for name in names), *_CHECKS, *margin.PARTS]
        order.append("switching")
        parts = {name: self._parts[name] for name in order if name in self._parts}
        left_out = {name: self._left_out[name] for name in order if name in self._left_out}
        if planned and self._scenario.is_thesis:
            left_out["scores"] = Note(_NO_SCORES, Severity.RECORD, "part-left-out", "scores")
        for reason in left_out.values():
            note(reason.text, reason.severity, code=reason.code, subject=reason.subject)
        runs = {name: self._run(name).summary for name in names}
        rows = [
            {"design": k, "cells": label(r["cells"] or []), **r["final"]} for k, r in runs.items()
        ]
        table = stack_common([table_from_rows([row]) for row in rows])
        table = meaningful(table, self._scenario.threshold)
        del table["min_density"]
        if self._scenario.is_thesis:
            del table["predator_reserve"]
        failures = {name: part.summary.get("failure") for name, part in parts.items()}
        summary: StudySummary = {
            "findings": [
                *design.summary["answer"],
                *design.summary.get("advice", []),
                _at_the_end(table, self._scenario.names),
                *margin.margin(parts),
                *(parts["risk"].summary["findings"] if "risk" in parts else []),
                *([CAVEAT] if self._quick else []),
            ],
            "failure": next((f"{name}: {why}" for name, why in failures.items() if why), None),
            "best": design.summary.get("best"),
            "nodes": design.summary.get("nodes"),
            "mesh_error": design.summary.get("mesh_error"),
            "pick": design.summary.get("pick"),
            "baseline": design.summary.get("baseline"),
            "fence": design.summary.get("fence"),
            "goal": goal_of(design).name,
            "margin": margin.margin(parts),
            "featured": f"simulate/{names[0]}",
            "left_out": {name: reason.text for name, reason in left_out.items()},
        }
        tables = {"methods": methods, "simulations": table, "switching": self._switching}
        return StudyResult(self._scenario, summary, tables, parts=parts)


def _chosen(design: DesignResult, landscape: Landscape) -> dict[tuple[int, ...], str]:
    """The distinct designs to run in full, each with the name of its folder."""
    best = standing(design, "best")
    chosen = {tuple(options_of(landscape, best).tolist()): "best"} if best else {}
    for row in rows_of(design.tables.get("optima", {})):
        places = landscape.planning.places(row["cells"], "").tolist()
        chosen.setdefault(tuple(places), f"alpha-{row['alpha']}")
    space = DesignSpace.of(landscape)
    return chosen | {
        tuple(space.existing.tolist()): "existing" if space.has_baseline else "no-reserve"
    }


def _at_the_end(table: Table, names: Names) -> str:
    first, *_, last = rows_of(table)
    subjects = {"given": "the scenario's own design", "best": "the best design"}
    subjects |= {"no-reserve": "no reserve", "existing": "what exists"}
    own, baseline = (row[names.reserve] + row[names.outside] for row in (first, last))
    amount = rounded(baseline) if baseline > 1e-6 * own else "next to nothing"
    return (
        f"Simulated to t = {first['time']:g}, {subjects.get(first['design'], first['design'])} "
        f"has a total of {rounded(own)} {names.focal}, and "
        f"{subjects[last['design']]} has {amount}."
    )
