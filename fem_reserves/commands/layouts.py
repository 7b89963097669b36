"""The one design that a command solves, when it does not search for the best."""

import math

from fem_reserves.geometry.layout import Layout
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.thesis.ranking import MANY_UNITS, rank_designs


def chosen_layout(landscape: Landscape) -> tuple[Layout, list[int] | None]:
    """The design that the scenario names, and its units' ids. If it names none, that is the
    thesis's optimum for α = 0.5, and for any other model what exists."""
    layout, cells = _chosen(landscape)
    opening = min(layout.since or [-math.inf]) if layout.reserves else math.inf
    for pulse in landscape.model.course.pulses if landscape.model.course else ():
        if pulse.in_reserves and pulse.time < opening:
            note(
                f"{pulse.key} acts in the reserves, but none is open at t = {pulse.time:.10g}. "
                "It does nothing until one is.",
                code="event-without-reserve",
                subject=pulse.key,
            )
    return layout, cells


def _chosen(landscape: Landscape) -> tuple[Layout, list[int] | None]:
    design, has_scores = landscape.scenario.design, landscape.scenario.is_thesis
    if design.add and design.cells is None:
        large = design.spends or len(landscape.planning.units) > MANY_UNITS
        if large or design.is_given or not has_scores:
            return _what_exists(landscape)
    if design.is_given:
        return landscape.given_layout(), None if design.cells is None else list(design.cells)
    landscape.check_rules(landscape.planning.units.features)
    if not has_scores:
        note(
            "No design is named in design.cells, so there is no reserve. `design` finds the best.",
            Severity.INPUT,
            code="no-design-named",
        )
        return landscape.design_layout([]), []
    try:
        cells = rank_designs(landscape).pick().tolist()
    except InputError as error:
        raise InputError(f"{error} Or name the design in design.cells ([] for none).") from error
    return landscape.layout(cells), landscape.units.numbers(cells)


def _what_exists(landscape: Landscape) -> tuple[Layout, list[int] | None]:
    is_given = landscape.scenario.design.is_given
    if not is_given:
        note(
            "No design is named in design.cells, so this is what exists. `design` adds to it.",
            Severity.INPUT,
            code="no-design-named",
        )
    landscape.given_layout()
    if cells := landscape.terms.locked_in.tolist():
        return landscape.design_layout(cells), landscape.units.numbers(cells)
    return landscape.design_layout([]), None if is_given else []
