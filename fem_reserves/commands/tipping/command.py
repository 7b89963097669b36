"""The `tipping` command."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fem_reserves.analysis.comparison import meaningful
from fem_reserves.analysis.tipping.branch import Branch, Point
from fem_reserves.analysis.tipping.diagram import Diagram, diagram_of, mesh_errors
from fem_reserves.analysis.tipping.family import ModelFamily
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.tipping import findings as tipping_findings
from fem_reserves.commands.wording import design_sentence
from fem_reserves.design.accuracy import target_of
from fem_reserves.output.results import TippingResult
from fem_reserves.output.summaries import Options, TippingSummary
from fem_reserves.runtime.arrays import Table, table_from_rows
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.solvers.adaptivity.estimate import PROMISE
from fem_reserves.solvers.adaptivity.loop import is_adaptive
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.longrun.solve import MeshedProblem, refined
from fem_reserves.solvers.scales import warn_of_scales
from fem_reserves.thesis import bifurcations
from fem_reserves.thesis.reduction import family_of

_POINT_COLUMNS = (
    "kind",
    "value",
    "value_error",
    "species",
    "everywhere",
    "period",
    "branch",
    "frame",
)

_MOST_UNKNOWNS = 30_000


def find_tipping_points(
    scenario: Source = None, *, vary: str, to: float, out: Out = None, force: bool = False
) -> TippingResult:
    """Follow one design's steady state as the key `vary` goes from the scenario's value `to`
    another, round any folds, and find where it collapses, begins to oscillate or loses a species.

    The design is the one that `simulate` would solve. A branch that is lost is no error: the result
    has what was found, and says why it ends.
    """
    options: Options = {"vary": vary, "to": float(to) if type(to) is int else to}
    return execute("tipping", scenario, options, out, force, lambda s, _: tipping(s, vary, to))


def require_constant(landscape: Landscape) -> None:
    if course := landscape.model.course:
        key = next(iter([*course.fields, *(one.key for one in course.pulses)]))
        raise InputError(
            f"`tipping` follows a steady state, and there is none, since {key} changes the model "
            "in time. Run `steady` with --set at several values of your key instead: the "
            "population can come back from being rare as long as growth_when_rare is above 0."
        )


def tipping(landscape: Landscape, key: str, end: float, only_stable: bool = False) -> TippingResult:
    require_constant(landscape)
    layout, cells = chosen_layout(landscape)
    problem = landscape.problem(layout)
    family = ModelFamily.of(landscape, problem, key, end)
    for one in (problem, replace(problem, model=family.problem_at(1.0).model)):
        warn_of_scales(one, measured=landscape.scenario.mesh.tolerance is not None)
    if is_adaptive(problem, target := target_of(landscape.scenario)):
        family = family.on(adapted_long_run(family.problem_at(0.0), target).problem)
        note(
            "The mesh was chosen for the first state. Each point has its own error.",
            Severity.RECORD,
            code="tolerance-at-first-state",
        )
    diagram = diagram_of(family, only_stable)
    if not diagram.branches[0].stops:
        raise ComputationError(f"The steady state cannot be followed. {diagram.branches[0].lost}")
    found, errors = _distinct(diagram)
    while problem.resolution.automatic and not only_stable and _is_rough(diagram, found, errors):
        family = family.on(refined(family.problem_at(0.0)))
        found, errors = _distinct(diagram := diagram_of(family, only_stable))
    branch, points = _branch_table(diagram), _points_table(diagram, found, errors)
    spans = [sorted(map(family.value, span)) for span in diagram.hysteresis()]
    collapse = tipping_findings.collapse_of(diagram)
    summary: TippingSummary = {
        "findings": [
            *tipping_findings.findings(diagram, points, found),
            design_sentence(problem, cells),
        ],
        "key": family.key,
        "start": family.start,
        "end": family.end,
        "logarithmic": family.is_wide,
        "collapse": None if collapse is None else family.value(collapse),
        "hysteresis": spans,
        "lost": next((one.lost for one in diagram.branches if one.lost), None),
        "cells": cells,
        **family.mesh.measures(),
        **placement(landscape),
    }
    stops = [diagram.branches[0].stops[0], *(own.stops[point.row] for own, point in found)]
    states = np.maximum([stop.at.w for stop in stops], 0)
    fields = MeshedProblem(family.problem_at(0.0)).fields(
        states, np.arange(len(stops), dtype=float)
    )
    tables = {"branch": branch, "points": points, "reduced": _reduced_table(landscape)}
    return TippingResult(landscape.scenario, summary, tables, fields.arrays())


def _is_rough(diagram: Diagram, found: list[tuple[Branch, Point]], errors: list[float]) -> bool:
    """Whether some point is not known well enough, and a finer mesh can be afforded."""
    family, known = diagram.family, True
    for (branch, point), error in zip(found, errors, strict=True):
        at = branch.stops[point.row].at.progress
        known &= abs(family.value(at + error) - family.value(at)) <= 2 * PROMISE * abs(
            family.value(at)
        )
    return not known and 4 * family.first.size <= _MOST_UNKNOWNS


def _distinct(diagram: Diagram) -> tuple[list[tuple[Branch, Point]], list[float]]:
    """The points, and the mesh's errors in their progress. Two branches may meet at a point, which
    is then listed once. So is the threshold at which a species dies out in one direction and can
    invade in the other, although the mesh may put those two slightly apart."""
    found: list[tuple[Branch, Point]] = []
    for branch in diagram.branches:
        known = [own.stops[point.row].at.progress for own, point in found]
        for point in branch.points:
            if not np.isclose(known, branch.stops[point.row].at.progress, 0, 2e-4).any():
                found.append((branch, point))
    errors = mesh_errors(diagram.family, [point for _, point in found])
    places = [own.stops[point.row].at.progress for own, point in found]
    kept = [
        k
        for k, (_, point) in enumerate(found)
        if not any(
            {point.kind, other.kind} == {"extinction", "crossing"}
            and point.species == other.species
            and abs(places[k] - places[j]) < errors[k] + errors[j] + point.error + other.error
            for j, (_, other) in enumerate(found[:k])
        )
    ]
    return [found[k] for k in kept], [errors[k] for k in kept]


def _branch_table(diagram: Diagram) -> Table:
    family, rows = diagram.family, []
    for number, branch in enumerate(diagram.branches, 1):
        kinds = {point.row: point.kind for point in branch.points}
        for k, (stop, stable) in enumerate(zip(branch.stops, branch.stable, strict=True)):
            leading = complex(stop.eigenvalues[0])
            rows.append(
                {"branch": number, "value": family.value(stop.at.progress)}
                | family.first.names.named(stop.measures)
                | {"stable": stable if k in kinds else not stop.unstable}
                | {"eigenvalue_real": leading.real, "eigenvalue_imag": abs(leading.imag)}
                | {"point": kinds.get(k, "")}
            )
    return meaningful(table_from_rows(rows), family.problem.threshold)


def _points_table(
    diagram: Diagram, found: list[tuple[Branch, Point]], errors: list[float]
) -> Table:
    """It has its headings even if there is no point."""
    family, rows = diagram.family, []
    for frame, ((branch, point), error) in enumerate(zip(found, errors, strict=True), 1):
        at, measures = (stop := branch.stops[point.row]).at, stop.measures
        names, value = family.first.names, family.value(at.progress)
        own = (
            point.kind,
            value,
            abs(family.value(at.progress + error + point.error + 1e-7) - value),
            "" if point.species is None else names.species[point.species],
            point.kind != "extinction" or not names.totals_of(measures)[point.species],
            2 * np.pi / abs(point.eigenvalue.imag) if point.kind == "hopf" else np.nan,
            1 + [one is branch for one in diagram.branches].index(True),
            frame,
        )
        row: dict[str, Any] = dict(zip(_POINT_COLUMNS, own, strict=True))
        local = point.species is not None and names.totals_of(measures)[point.species] > 0
        rows.append(
            row
            | names.named(measures)
            | {"reserve": tipping_findings.reserve_lost(diagram, point) * bool(local)}
        )
    if not rows:
        return dict.fromkeys(_POINT_COLUMNS, np.empty(0))
    return meaningful(table_from_rows(rows), family.problem.threshold)


def _reduced_table(landscape: Landscape) -> Table:
    """The equilibria of the thesis's reduced ODE over α, if the scenario has one."""
    with suppress(InputError):
        if landscape.scenario.is_thesis:
            family = family_of(landscape)
            alphas = np.union1d(np.linspace(0, 1, 101), family.hopf() or 0.0)
            return table_from_rows(
                [
                    {"alpha": alpha} | {k: row[k] for k in ("equilibrium", "prey", "stability")}
                    for alpha in alphas
                    for row in bifurcations.equilibrium_rows(family.at(alpha))
                    if row["exists"]
                ]
            )
    return {}
