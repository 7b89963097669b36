"""When each reserve opens. A reserve that has always existed opens at −∞."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

import shapely

from fem_reserves.geometry.dividing import divided
from fem_reserves.geometry.layout import Feature, Layout, Shape, repaired
from fem_reserves.readers.dates import decimal_year
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.scenario.reserves import Reserves
from fem_reserves.scenario.schema import Scenario, TimeSection

_DATE = re.compile(r"(\d{4})([-/])(\d\d?)\2(\d\d?)([T ].*)?")
_YEARS = ("year", "years", "yr", "yrs", "y", "a")
COMMON_ERA = 1000
"""On a calendar that starts after this, a year of 0 stands for an unknown one, as in the WDPA."""


def counts_years(time: TimeSection) -> bool:
    return (time.unit or "years").strip().lower() in _YEARS


def usual_opening(scenario: Scenario) -> float:
    """That of a reserve which the scenario names, and which has no year of its own."""
    return -math.inf if scenario.design.since is None else scenario.design.since


def new_opening(scenario: Scenario) -> float:
    """That of a unit which a design adds."""
    return max(usual_opening(scenario), scenario.time.start)


def dated(layout: Layout, reserves: Reserves, scenario: Scenario, snap: float) -> Layout:
    """The layout of these reserves, with their history."""
    if scenario.design.added and not scenario.time.from_steady:
        note("design.added has no effect without time.from_steady.", Severity.INPUT)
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
    """The reserves of each time together. No run can tell apart those that precede it."""
    groups: dict[float, list[Shape]] = {}
    for own, reserve in zip(since, reserves, strict=True):
        earlier = own < time.start or (own == time.start and not time.from_steady)
        groups.setdefault(-math.inf if earlier else own, []).append(reserve.shape)
    return [(own, repaired(shapely.union_all(groups[own]))) for own in sorted(groups)]


def _own_years(reserves: Reserves, scenario: Scenario) -> list[float]:
    """Those of the reserves in the file."""
    design = scenario.design
    name, usual = design.since_field or "", design.since
    years, undated = [], []
    for feature in reserves.features[len(reserves.drawn) :]:
        value = attribute(feature, name, f"design.since_field, in {reserves.source}")
        subject = f"{reserves.source}: {feature.name}"
        year = _as_time(value, scenario.time, f"{subject} has {name} = {value!r}")
        if year is None and usual is None:
            raise InputError(
                f"{subject} has no year in {name}, only {value!r}. Give it one, or set "
                "design.since for the reserves that have none."
            )
        undated += [feature.name] * (year is None)
        years.append(usual_opening(scenario) if year is None else year)
    if undated:
        note(
            f"{reserves.source}: those with no year in {name} open at design.since = {usual:g}: "
            f"{listing(undated)}.",
            Severity.INPUT,
        )
    elif usual is not None and design.cells is None and not (reserves.drawn or design.add):
        note(
            f"design.since has no effect: every reserve has its own year in {name}.", Severity.INPUT
        )
    return years


def _as_time(value: object, time: TimeSection, subject: str) -> float | None:
    """A number, or a date as a decimal year; None if it is missing."""
    text = "" if value is None else str(value).strip()
    if not text:
        return None
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return None if number == 0 and time.start > COMMON_ERA else number
    day = None
    with suppress(ValueError):
        if found := _DATE.fullmatch(text):
            day = date(int(found[1]), int(found[3]), int(found[4]))
    if day is None:
        raise InputError(
            f"{subject}, which design.since_field cannot read. Write a number such as 2003, or a "
            "date such as 2003-04-09."
        )
    if not counts_years(time):
        raise InputError(
            f"{subject}, a date, which is read in years, but time.unit is {time.unit!r}. Write a "
            "number on the calendar of time.start."
        )
    return decimal_year(day)
