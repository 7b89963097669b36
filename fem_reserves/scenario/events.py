"""A scenario's events as the model's `Pulse`s, with their places on the habitat."""

import math
from collections.abc import Callable

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, repaired
from fem_reserves.model.course import Pulse
from fem_reserves.model.description import Tree
from fem_reserves.model.release import disc
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.outlines import read_features
from fem_reserves.readers.projection import convert, convert_shape
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.event_keys import EventSection, PlaceSection
from fem_reserves.scenario.planning import Planning
from fem_reserves.scenario.schema import Scenario


def pulses_of(
    scenario: Scenario,
    basemap: Basemap,
    written_out: Callable[[Tree, str], tuple[Tree, ...]],
) -> tuple[Pulse, ...]:
    """`written_out` gives a key's formula as it is on each side of the fence."""
    names, time, pulses, count = scenario.names, scenario.time, [], 0.0
    for k, event in enumerate(scenario.events):
        key, where = f"events[{k}]", event.where
        pulse = Pulse(
            key,
            names.species.index(event.species or names.focal),
            event.time,
            _interval(event, key, time.period),
            math.inf if event.until is None else event.until,
            event.add or 0.0,
        )
        if pulse.every:
            last = max(time.end, pulse.time) if pulse.is_endless else pulse.until
            count += max(last - max(pulse.time, time.start), time.period or 0) / pulse.every
        limits.require(count + k, limits.OCCURRENCES, "events in the run", f"Raise {key}.every.")
        if event.becomes is not None:
            tree = scenario.parameters.parsed(event.becomes, names.reported)
            pulse = pulse._replace(becomes=written_out(tree, f"{key}.becomes"))
        if where and where.reserves:
            pulse = pulse._replace(in_reserves=True)
        elif where:
            if where not in basemap.places:
                basemap.places[where] = _place(where, f"{key}.where", scenario, basemap)
            pulse = pulse._replace(place=basemap.places[where])
        first = next(pulse.times(time.start), None)
        if first is None or first > time.end:
            note(
                f"{key} does not happen between time.start = {time.start:.10g} and time.end = "
                f"{time.end:.10g}. Its time is on their calendar.",
                Severity.WARNING,
                code="event-outside-run",
                subject=key,
            )
        pulses.append(pulse)
    return tuple(pulses)


def _interval(event: EventSection, key: str, period: float | None) -> float | None:
    """One that goes on for ever must divide the period, and is made to do so exactly."""
    if not (event.every and period) or event.until is not None:
        return event.every
    times = round(period / event.every)
    if not math.isclose(times * event.every, period, rel_tol=1e-5):
        raise InputError(
            f"{key}.every = {event.every:g} does not divide time.period = {period:g}, so the model "
            f"does not repeat. Set time.period to a multiple of it, or give {key}.until."
        )
    return period / times


def _place(where: PlaceSection, key: str, scenario: Scenario, basemap: Basemap) -> Shape:
    projection, shapes = basemap.projection, dict[str, Shape]()
    for k, (x, y, radius) in enumerate(where.discs or ()):
        centre = np.array([[x, y]])
        centre = convert(centre, projection.user, projection.local) if projection else centre
        shapes[f"{key}.discs[{k}]"] = disc(np.nan_to_num(centre[0], posinf=1e9), radius)
    for k, corners in enumerate(where.polygons or ()):
        own, shape = f"{key}.polygons[{k}]", shapely.Polygon(corners)
        if not shape.is_valid:
            reason = shapely.is_valid_reason(shape)
            raise InputError(f"{own} is no simple polygon ({reason}). List its corners in order.")
        shape = convert_shape(shape, projection.user, projection.local) if projection else shape
        shapes[own] = shape if shape.is_valid else shapely.Polygon()
    if where.cells:
        planning = Planning(scenario, basemap)
        for cell in planning.places(where.cells, f"{key}.cells"):
            own = f"Unit {planning.units.ids[cell]} of {key}.cells"
            shapes[own] = planning.units.features[cell].shape
    if where.file:
        source = VectorSource(f"{key}.file", where.file)
        features = read_features(source, basemap.declared, basemap.raw, projection, clipped=False)
        shapes[str(source)] = shapely.union_all([feature.shape for feature in features])
    for own, shape in shapes.items():
        if not shape.intersection(basemap.raw).area > 1e-9 * shape.area:
            raise InputError(f"{own} lies wholly off the habitat. {where_the_habitat_is(basemap)}")
    whole = shapely.union_all([*shapes.values()])
    place = repaired(whole.intersection(basemap.raw))
    if (lost := 1 - place.area / whole.area) > 0.01:
        note(
            f"{key}: {lost:.0%} of it is off the habitat, so the event acts on the rest.",
            Severity.INPUT,
            code="clipped",
            subject=key,
        )
    return place


def where_the_habitat_is(basemap: Basemap) -> str:
    habitat, projection = basemap.raw.envelope, basemap.projection
    if projection:
        habitat = convert_shape(habitat, projection.local, projection.user)
    left, bottom, right, top = habitat.bounds
    return (
        f"Give it in the habitat's coordinates, in which x runs from {left:.6g} to {right:.6g} and "
        f"y from {bottom:.6g} to {top:.6g}."
    )
