"""Where a result's units lie on the Earth, and the list of those to buy."""

from collections.abc import Sequence

import numpy as np
import shapely

from fem_reserves.output import views
from fem_reserves.output.results import DesignResult, Result
from fem_reserves.readers.projection import LON_LAT, Projection, convert
from fem_reserves.runtime.arrays import Array, Table, select

_POINTS = 40
"""On a meridian or a parallel."""


def projection_of(result: Result) -> Projection | None:
    return Projection(**found) if (found := result.summary.get("projection")) else None


def label_points(shapes: Array) -> Array:
    """A point well within each shape, or NaN."""
    points, some = np.full((len(shapes), 2), np.nan), ~shapely.is_empty(shapes)
    centres = shapely.centroid(shapes[some])
    inside = shapely.contains(shapes[some], centres)
    centres[~inside] = shapely.point_on_surface(shapes[some][~inside])
    points[some] = shapely.get_coordinates(centres)
    return points


def positions(result: Result, points: Array) -> Table:
    """Longitudes and latitudes, or on a plane x and y."""
    if (projection := projection_of(result)) is None:
        return dict(zip("xy", points.T, strict=True))
    return dict(zip(("lon", "lat"), convert(points, projection.local, LON_LAT).T, strict=True))


def in_degrees(value: float, axis: int, digits: int = 6) -> str:
    """A longitude, or on axis 1 a latitude."""
    value = round((value + 180) % 360 - 180, digits)
    return f"{abs(value):.10g}°{('EW', 'NS')[axis][int(value < 0)] if value % 180 else ''}"


def graticule(result: Result, bounds: Sequence[float]) -> list[list[tuple[str, Array]]]:
    """The meridians and then the parallels that cross the map, each with its label, as lines in the
    plane from the south or the west. There are none for a planar landscape."""
    from matplotlib.ticker import MaxNLocator  # Matplotlib is slow to load.

    if (projection := projection_of(result)) is None:
        return []
    frame = shapely.box(*bounds)
    edge = shapely.get_coordinates(frame.segmentize(frame.length / _POINTS))
    ranges = [(own.min(), own.max()) for own in (projection.degrees(k, edge) for k in (0, 1))]
    found: list[list[tuple[str, Array]]] = [[], []]
    for axis, ends in enumerate(ranges):
        for value in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ends):
            places = np.full((_POINTS, 2), value)
            places[:, 1 - axis] = np.linspace(*ranges[1 - axis], _POINTS)
            if ends[0] < value < ends[1]:
                line = convert(places, LON_LAT, projection.local)
                found[axis].append((in_degrees(value, axis), line))
    return found


def parcels_to_buy(result: DesignResult) -> Table:
    """By year, and then by id. It is empty if none is recommended."""
    best, units = views.standing(result, "best"), result.tables["units"]
    if not (best and best.added) or result.summary.get("all_tie"):
        return {}
    rows, shapes = views.places_of(result, best.added), views.unit_shapes(result)
    table: Table = {k: units[k][rows] for k in ("unit", "name", "cost", "area") if k in units}
    if best.years:
        table["year"] = np.array(best.years, dtype=float)
    elif result.scenario.time.start:
        table["year"] = np.full(len(rows), result.scenario.time.start)
    if len(shapes):
        table |= positions(result, label_points(shapes[rows]))
    return select(table, np.argsort(table.get("year", rows), kind="stable"))
