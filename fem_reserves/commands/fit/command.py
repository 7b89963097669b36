"""The `fit` command."""

import numpy as np

from fem_reserves.commands import mesh_errors
from fem_reserves.commands.design.command import check_workers
from fem_reserves.commands.fit import findings as fit_findings
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.design.accuracy import target_of
from fem_reserves.geometry.layout import Layout
from fem_reserves.inference import skill
from fem_reserves.inference.calibration import Calibration, Fit
from fem_reserves.inference.estimates import QUANTILES, learned, mesh_shifts
from fem_reserves.inference.forward import Forward
from fem_reserves.inference.skill import Forecast
from fem_reserves.output.phrases import percent
from fem_reserves.output.results import FitResult
from fem_reserves.output.summaries import FitSummary
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.sampling import overrides_at
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.surveys import Records, read_surveys
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.loop import Adapted, is_adaptive, on_first_mesh
from fem_reserves.solvers.scales import warn_of_currents

_COLUMNS = "estimate", "low", "high"
_PERIODS = 24


def fit_surveys(
    scenario: Source = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> FitResult:
    """Estimate the keys of `[uncertain]` from `[[surveys]]`, and test the fit on held-out records.

    `workers` and `scheduler` are those of `find_designs`, and change no number. With `out` the fit
    is saved as it goes and resumes, and `fitted.toml` there is ready for `design` and `study`.
    """
    check_workers(workers, scheduler)

    def compute(landscape: Landscape, store: Checkpoints) -> FitResult:
        with Executor.of(workers, scheduler) as executor:
            return _fitted(landscape, executor, store)

    return execute("fit", scenario, {}, out, force, lambda s, work: compute(s, work.store))


def _require_keys(scenario: Scenario) -> None:
    if not scenario.surveys:
        raise InputError(
            'There is nothing to fit to. Add a [[surveys]] table, with file = "surveys.csv" and '
            "the headings of its columns."
        )
    if not scenario.uncertain:
        raise InputError(
            "There is nothing to fit. Give each key a range under [uncertain], as in "
            '"parameters.r" = { low = 0.1, high = 3, scale = "log" }.'
        )
    limits.require(len(scenario.uncertain), limits.FITTED_KEYS, "keys to fit", "Fix some of them.")
    if (key := "landscape.seed") in scenario.uncertain:
        raise InputError(
            f"[uncertain]: {key} numbers random maps, and cannot be fitted. Remove it."
        )


def _surveyed_layout(landscape: Landscape) -> Layout:
    """The reserves that exist, and never a design that a score has picked."""
    design = landscape.scenario.design
    if design.is_given:
        return chosen_layout(landscape)[0]
    if design.add and len(locked := landscape.terms.locked_in):
        return landscape.design_layout(locked.tolist())
    note(
        "The scenario names no reserve, so the surveys are taken to be of a landscape with none.",
        code="no-surveyed-reserve",
    )
    return landscape.given_layout()


def _fitted(landscape: Landscape, executor: Executor, store: Checkpoints) -> FitResult:
    scenario, options = landscape.scenario, landscape.scenario.fit
    _require_keys(scenario)
    records = read_surveys(scenario, landscape.basemap)
    held, after = skill.held_out(records, options)
    problem = landscape.problem(_surveyed_layout(landscape))
    warn_of_currents(problem)
    known, later, every = np.flatnonzero(~held), np.flatnonzero(held), np.arange(len(records))
    opens = problem.layout.opening(records.points)
    protected = (opens < np.inf) & (opens <= records.time)

    forward = Forward(on_first_mesh(problem), records)
    calibration, test, whole, adapted = _both_fits(landscape, forward, known, executor, store)
    step = skill.step_fit(records, known, protected, options, executor, store.within("step"))
    forecasts = {
        "model": skill.forecast(test, later, options.seed),
        "site means": skill.site_means(records, held, landscape.basemap.snap, options.seed),
        "step": skill.forecast(step, later, options.seed),
    }
    shown = skill.forecast(whole, every, options.seed)
    for own, unseen in zip(shown[:3], forecasts["model"], strict=False):
        own[..., later] = unseen
    skills = [
        {"name": name}
        | skill.skill_of(found, records.observed[later])
        | {"lead_error": skill.lead_error(forecasts["model"], found, records, later)}
        for name, found in forecasts.items()
    ]
    parameters, scatter = _estimates(scenario, whole)
    tables = {
        "parameters": parameters | {"mesh_shift": mesh_shifts(calibration, whole)},
        "scatter": scatter,
        "factors": _factors(records, whole),
        "posterior": table_from_rows([overrides_at(scenario, row) for row in whole.parts]),
        "predictions": _predictions(scenario, records, shown, held, opens < np.inf),
        "skill": table_from_rows(skills),
    }
    tables["series"] = _series(tables["predictions"], records.exposure, shown)
    fits = {"whole": fit_findings.checks_of(whole), "test": fit_findings.checks_of(test)}
    summary: FitSummary = {
        "findings": [],
        "records": len(records),
        "held_out": len(later),
        "hold_out_after": after,
        "beats_rivals": not fit_findings.better_rivals(tables["skill"]),
        "converged": not any(map(fit_findings.faults_of, fits.values())),
        "fits": fits,
        "doubts": [],
        "solves": len(calibration.parts),
        "failed_solves": int(calibration.failed.sum()),
        "nodes": calibration.forward.mesh.measures()["nodes"],
        "mesh_error": mesh_errors.error_of(adapted),
        **placement(landscape),
    }
    if summary["failed_solves"]:
        note(
            f"{summary['failed_solves']} of {summary['solves']} solves gave no prediction, and "
            f"such values are ruled out. {calibration.failure()}",
            code="failed-solves",
        )
    of_places = fit_findings.unexplained(records, scatter)
    found, summary["doubts"] = fit_findings.findings(scenario, summary, tables, of_places)
    summary["findings"] = found + _of_mesh(adapted, target_of(scenario))
    mesh = problem.mesh
    arrays = {
        "outline": np.stack(mesh.ends(mesh.rim), axis=1),
        "fence": np.stack(mesh.ends(mesh.fence[0]), axis=1),
    }
    return FitResult(scenario, summary, tables, arrays)


def _of_mesh(adapted: Adapted[None], target: Target | None) -> list[str]:
    if target:
        return mesh_errors.finding(adapted, target, " near the estimates")
    if not (adapted.passes and adapted.accuracy):
        return []
    return [
        f"The mesh was chosen for the estimates, and has {adapted.passes[-1].nodes:,} nodes. Near "
        f"them, no outcome errs on it by more than about {percent(adapted.accuracy.error)}."
    ]


def _both_fits(
    landscape: Landscape, forward: Forward, known: Array, executor: Executor, store: Checkpoints
) -> tuple[Calibration, Fit, Fit, Adapted[None]]:
    """Fit to the `known` records, and then to all. A mesh that the tool chooses must suit the
    estimates and not the first guesses, so a rough fit on a first mesh finds the values for which
    to refine."""
    target, every = target_of(landscape.scenario), np.arange(len(forward.records))
    solves, adapted = landscape.scenario.fit.solves, Adapted(forward.problem, None)
    if is_adaptive(forward.problem, target):
        first = Calibration(landscape, forward, executor, store.within("rough"))
        guess = first.fit(every, "whole", "On the first mesh", solves // 2, rough=True).medians
        adapted = forward.adapted(first.posed(guess), target)
        forward = Forward(adapted.problem, forward.records)
    calibration = Calibration(landscape, forward, executor, store)
    test = calibration.fit(known, "test", "Without the held-out records", solves * 3 // 4)
    whole = calibration.fit(every, "whole", "With all records", solves)
    return calibration, test, whole, adapted


def _estimates(scenario: Scenario, fit: Fit) -> tuple[Table, Table]:
    """The tables of estimates: of the fitted keys, and of the scales of the random scatter about
    the model."""
    keys, posterior, diagnostics = len(scenario.uncertain), fit.posterior, fit.chains.diagnostics()
    parts = np.quantile(fit.parts, QUANTILES, axis=0)
    values = np.array([list(overrides_at(scenario, row).values()) for row in parts])
    scales = np.exp(np.quantile(fit.draws[:, keys : posterior.leading], QUANTILES, axis=0))
    return (
        {"parameter": np.array([*scenario.uncertain]), **dict(zip(_COLUMNS, values, strict=True))}
        | {"learned": np.array(list(map(learned, fit.parts.T)))}
        | {name: column[:keys] for name, column in diagnostics.items()},
        {"parameter": np.array(posterior.scales), **dict(zip(_COLUMNS, scales, strict=True))}
        | {name: column[keys:] for name, column in diagnostics.items()},
    )


def _factors(records: Records, fit: Fit) -> Table:
    posterior, groups = fit.posterior, fit.posterior.levels.group
    logs = np.array([posterior.at(position).factors for position in fit.draws[:1000]])
    rows = [
        {"group": group.name, "level": label} | dict(zip(_COLUMNS, values, strict=True))
        for k, group in enumerate(records.groups)
        for label, values in zip(
            group.labels,
            np.exp(np.quantile(logs[:, groups == k], QUANTILES, axis=0)).T,
            strict=True,
        )
    ]
    return table_from_rows(rows)


def _predictions(
    scenario: Scenario, records: Records, shown: Forecast, held: Array, reserved: Array
) -> Table:
    low, high = shown.interval
    return {
        "survey": records.table,
        "line": records.line,
        "species": np.array(scenario.names.species)[records.species],
        "x": records.points[:, 0],
        "y": records.points[:, 1],
        "time": np.where(records.time < np.inf, records.time, np.nan),
        "reserve": reserved,
        "observed": records.observed,
        "expected": shown.expected,
        "low": low,
        "high": high,
        "held_out": held,
        "without_factors": np.exp(shown.density) * records.exposure,
    }


def _series(predictions: Table, exposure: Array, shown: Forecast) -> Table:
    """Mean densities by survey, side and period, with the band in which such a mean should lie."""
    time = predictions["time"]
    distinct, period = np.unique(time, return_inverse=True)
    if len(distinct) > _PERIODS:
        period = np.digitize(time, np.linspace(distinct[0], np.nanmax(time), _PERIODS + 1)[1:-1])
    labels = "survey", "species", "reserve", "held_out"
    keys = np.column_stack([predictions["survey"], predictions["reserve"], period])
    kinds, kind = np.unique(
        np.column_stack([keys, predictions["held_out"]]), axis=0, return_inverse=True
    )
    rows = []
    for own in (np.flatnonzero(kind == k) for k in range(len(kinds))):
        searched = exposure[own].sum()
        low, high = np.quantile(shown.simulated[:, own].sum(axis=1) / searched, QUANTILES[1:])
        rows.append(
            {name: predictions[name][own[0]] for name in labels}
            | {"time": time[own].mean(), "records": len(own)}
            | {name: predictions[name][own].sum() / searched for name in ("observed", "expected")}
            | {"low": low, "high": high}
        )
    return table_from_rows(rows)
