"""When each reserve opens. A reserve that has always existed opens at −∞."""

import math
from collections.abc import Sequence
from dataclasses import replace

import shapely

from fem_reserves.geometry.dividing import divided
from fem_reserves.geometry.layout import Feature, Layout, Shape, repaired
from fem_reserves.readers.cells import as_cell, as_numbers
from fem_reserves.readers.dates import is_date, years_of
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.scenario.reserves import Reserves
from fem_reserves.scenario.schema import Scenario, TimeSection

_YEARS = ("year", "years", "yr", "yrs", "y", "a")
COMMON_ERA = 1000
"""On a calendar that starts after this, a year of 0 stands for an unknown one, as in the WDPA."""


def counts_years(time: TimeSection) -> bool:
    return (time.unit or "years").strip().lower() in _YEARS


def usual_opening(scenario: Scenario) -> float:
    """When a reserve opens if the scenario names it, and it has no year of its own."""
    return -math.inf if scenario.design.since is None else scenario.design.since


def new_opening(scenario: Scenario) -> float:
    """When a planning unit opens if a design adds it."""
    return max(usual_opening(scenario), scenario.time.start)


def dated(layout: Layout, reserves: Reserves, scenario: Scenario, snap: float) -> Layout:
    """The layout of these reserves, with their history."""
    if scenario.design.added and not scenario.time.from_steady:
        note(
            "design.added has no effect without time.from_steady.",
            Severity.INPUT,
            code="unused-key",
            subject="design.added",
        )
    if not (scenario.has_history and layout.reserves):
        return layout
    usual = usual_opening(scenario)
    since = [usual] * len(reserves.features)
    if scenario.design.since_field is not None:
        since[len(reserves.drawn) :] = _own_years(reserves, scenario)
    times, shapes = zip(*_by_time(since, layout.reserves, scenario.time), strict=True)
    grounds = zip(times, divided(layout.protected, shapes, snap), strict=True)
    return replace(layout, since=tuple(since), grounds=tuple(grounds))


def with_dated_units(
    layout: Layout, units: Sequence[Feature], since: Sequence[float], scenario: Scenario
) -> Layout:
    """The history of a layout whose first reserves are now these units."""
    if not scenario.has_history:
        return layout
    grounds = (*layout.grounds, *_by_time(since, units, scenario.time))
    return replace(layout, since=(*since, *layout.since), grounds=grounds)


def _by_time(
    since: Sequence[float], reserves: Sequence[Feature], time: TimeSection
) -> list[tuple[float, Shape]]:
    """Each time of opening, with the ground that opens then. All reserves that are older than the
    run count as having always existed."""
    groups: dict[float, list[Shape]] = {}
    for own, reserve in zip(since, reserves, strict=True):
        earlier = own < time.start or (own == time.start and not time.from_steady)
        groups.setdefault(-math.inf if earlier else own, []).append(reserve.shape)
    return [(own, repaired(shapely.union_all(groups[own]))) for own in sorted(groups)]


def _own_years(reserves: Reserves, scenario: Scenario) -> list[float]:
    """When each reserve in the file design.reserves opens."""
    design = scenario.design
    name, usual = design.since_field or "", design.since
    features = reserves.features[len(reserves.drawn) :]
    years, undated = [], []
    for feature, year in zip(features, _times(features, reserves.source, scenario), strict=True):
        if year is None:
            if usual is None:
                raise InputError(
                    f"{reserves.source}: {feature.name} has no year in {name}, only "
                    f"{attribute(feature, name, 'design.since_field')!r}. Give it one, or set "
                    "design.since for the reserves that have none."
                )
            undated.append(feature.name)
        years.append(usual_opening(scenario) if year is None else year)
    if undated:
        note(
            f"{reserves.source}: those with no year in {name} open at design.since = {usual:g}: "
            f"{listing(undated)}.",
            Severity.INPUT,
            code="reserves-without-year",
            subject=str(reserves.source),
        )
    elif usual is not None and design.cells is None and not (reserves.drawn or design.add):
        note(
            f"design.since has no effect: every reserve has its own year in {name}.",
            Severity.INPUT,
            code="unused-key",
            subject="design.since",
        )
    return years


def _times(features: Sequence[Feature], source: object, scenario: Scenario) -> list[float | None]:
    """Each one's design.since_field: a number, a date as a decimal year, or None if missing."""
    name, time = scenario.design.since_field or "", scenario.time
    key = f"design.since_field, in {source}"
    values = [attribute(feature, name, key) for feature in features]
    texts = ["" if value is None else str(value).strip() for value in values]
    dates = {k: text for k, text in enumerate(texts) if text and is_date(text)}
    cells = [
        (f"{source}: {features[k].name} has {name} = {text!r}", text) for k, text in dates.items()
    ]
    times: dict[int, float] = dict(zip(dates, years_of(cells), strict=True))
    if cells and not counts_years(time):
        raise InputError(
            f"{cells[0][0]}, a date, which is read in years, but time.unit is {time.unit!r}. Write "
            "a number on the calendar of time.start."
        )
    plain = [k for k, text in enumerate(texts) if text and k not in dates]
    for k, number in zip(
        plain, as_numbers([as_cell(values[k]).strip() for k in plain], key), strict=True
    ):
        if math.isfinite(number) and not (number == 0 and time.start > COMMON_ERA):
            times[k] = float(number)
    return [times.get(k) for k in range(len(features))]
