"""The `risk` command."""

import numpy as np

from fem_reserves.analysis.extinction import Runs, Z, first_resolution, runs_of
from fem_reserves.commands.cautions import warn_of_late_reserves
from fem_reserves.commands.design.command import check_workers
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import history_of, setup_of
from fem_reserves.geometry.layout import Layout
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.output.results import RiskResult
from fem_reserves.output.summaries import RiskSummary
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.solvers.risk.noise import Weather
from fem_reserves.solvers.scales import warn_of_scales

QUANTILES = (5, 25, 50, 75, 95)


def assess_risk(
    scenario: Source = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> RiskResult:
    """The chance that one design's focal species falls below a floor by each time, under
    `[disturbance]`, and that of its baseline on the same random numbers.

    The design is the one that `simulate` would solve. Runs use `workers` threads or the Dask
    `scheduler`, neither of which changes a number. With `out` they resume.
    """
    check_workers(workers, scheduler)
    with Executor.of(workers, scheduler) as executor:
        return execute(
            "risk", scenario, {}, out, force, lambda s, work: risk_of(s, None, executor, work.store)
        )


def weather_of(landscape: Landscape) -> Weather:
    scenario, basemap = landscape.scenario, landscape.basemap
    period = scenario.landscape.width if scenario.landscape.boundary == "periodic" else None
    return Weather.of(scenario.disturbance, basemap.raw, period, scenario.time.duration)


def _what_exists(landscape: Landscape, layout: Layout) -> Layout:
    """With design.add: the locked-in units, and the reserves that are no units."""
    if not landscape.scenario.design.add:
        return landscape.basemap.layout_on(layout.habitat)
    bare = landscape.varied({"design.cells": [], "design.added": None, "design.bought": None})
    return bare.design_layout(bare.terms.locked_in.tolist())


def risk_of(
    landscape: Landscape, baseline: Layout | None, executor: Executor, store: Checkpoints
) -> RiskResult:
    rules, weather = landscape.scenario.disturbance, weather_of(landscape)
    focal, total = landscape.scenario.names.focal, landscape.scenario.names.total
    time, (layout, cells) = landscape.scenario.time, chosen_layout(landscape)
    baseline = baseline or _what_exists(landscape, layout)
    problems = [landscape.problem(layout), landscape.problem(baseline)]
    problems[0].save_times()
    warn_of_scales(problems[0])
    warn_of_late_reserves(problems[0])
    if not rules.is_random:
        note(
            "[disturbance] has neither noise nor catastrophes, so every run is the same. Set "
            "disturbance.noise or disturbance.catastrophe_rate.",
            code="no-disturbance",
        )
    first = first_resolution(problems, weather)
    own = other = runs_of(problems[0], weather, first, executor, store.within("design"))
    if not own.start[0, 0] > 0:
        key = f"{landscape.scenario.key_of(focal)}.initial"
        remedy = f"Remove time.from_steady, and set {key}" if time.from_steady else f"Set {key}"
        raise InputError(f"There is no {focal} at the start, and so no floor. {remedy}.")
    reference = "its initial total" if own.total[0, 0] else "the number first released"
    if not layout.protected.equals(baseline.protected):
        other = runs_of(problems[1], weather, first, executor, store.within("baseline"))
    elif landscape.scenario.design.add:
        note(
            "This is the risk with the existing reserves alone, and nothing added. To assess an "
            "addition, run `study`, or name its units in design.cells.",
            code="nothing-added",
        )
    name = "what exists" if baseline.reserves else "no reserve"
    older = [sum(since < time.start for since in one.since) for one in (layout, baseline)]
    if time.from_steady and older[0] != older[1]:
        note(
            f"With {name}, time.from_steady begins in another steady state than with the design. "
            "Each has its floor at the same part of its own initial total.",
            code="other-start",
        )
    for runs, subject in ((own, "the design"), (other, name)):
        if not runs.resolved:
            note(
                f"With {subject}, the mesh and the step may move the probability by "
                f"{runs.numerical_errors.max():.2g}, which is more than the sampling does. Finer "
                f"ones would take too long; to have them, set mesh.size = {runs.mesh_size / 4:.2g} "
                f"and time.step = {runs.step / 2:.2g}.",
                code="risk-unresolved",
                subject=subject,
            )
    table = {"time": own.times} | _columns(own, "", total) | _columns(other, "baseline_", total)
    counts = [len(weather.catastrophes(run, time.duration).times) for run in range(rules.runs)]
    each = {"run": np.arange(rules.runs), "catastrophes": np.array(counts)}
    for runs, prefix in ((own, ""), (other, "baseline_")):
        each |= {
            f"{prefix}{total}": runs.total[:, -1],
            f"{prefix}least_{total}": runs.least[:, -1],
        }
        each[f"{prefix}fell"] = runs.fallen()[:, -1]
    saved = each["baseline_fell"] * 1.0 - each["fell"]
    # One run of each kind is added, so that no interval has a width of 0.
    margin = Z * np.append(saved, [1, -1]).std() / np.sqrt(rules.runs) * rules.is_random
    error = max(own.numerical_errors.max(), other.numerical_errors.max())
    effect = f"may add {error:.2g} at any time" if error else "showed no effect on the probability"
    summary: RiskSummary = {
        "findings": [
            f"By t = {own.times[-1]:g} the {focal} falls below {percent(rules.floor)} of "
            f"{reference} with a probability of {_stated(own)}: "
            f"{setup_of(problems[0], cells)}.",
            *[
                f"With {name}, on the same random numbers, it is {_stated(other)}. The design "
                f"{'lowers' if saved.mean() >= 0 else 'raises'} it by "
                f"{abs(saved.mean()):.2f} ± {margin:.2f}."
            ]
            * (other is not own),
            f"Those are 95% intervals, from {rules.runs:,} runs. "
            * rules.is_random
            + f"The mesh, of size {rounded(own.mesh_size, 3)}, and the step of "
            f"{rounded(own.step, 3)} {effect}.",
            *history_of(problems[0]),
        ],
        "cells": cells,
        "floor": rules.floor * own.start[0, 0],
        "final": {key: column[-1] for key, column in table.items() if "probability" in key},
        "reduction": {"value": saved.mean(), "error": margin},
        "baseline": name,
        "mesh_size": own.mesh_size,
        "step": own.step,
        **placement(landscape),
    }
    return RiskResult(landscape.scenario, summary, {"risk": table, "runs": each})


def _stated(runs: Runs) -> str:
    value, low, high = (column[-1] for column in runs.chance)
    return f"{value:.2f}" + (f" ({low:.2f} to {high:.2f})" if runs.random else "")


def _columns(runs: Runs, prefix: str, total: str) -> Table:
    names = ("probability", "probability_low", "probability_high", "probability_numerical_error")
    table = dict(zip(names, (*runs.chance, runs.numerical_errors), strict=True))
    table |= {f"{total}_{q}": np.percentile(runs.total, q, axis=0) for q in QUANTILES}
    return {prefix + name: column for name, column in table.items()}
