"""A map from values at scattered points, in which each place takes its nearest point's."""

import re
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from fem_reserves.geometry.blocks import in_steps
from fem_reserves.geometry.layout import Shape, lattice_in
from fem_reserves.geometry.raster import Raster
from fem_reserves.readers.cells import axis_of, bare, is_number
from fem_reserves.readers.coordinates import places_in, system_of
from fem_reserves.readers.maps import Reading, require_cover
from fem_reserves.readers.projection import Projection, convert
from fem_reserves.readers.table_file import InputTable
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, listing

_IDENTIFIER = r"(object|gbif|point|site|orig|[fo])?f?id\d?|"
_STRAY = 5.0
"""A point is a stray if it lies this many times further from the rest than any of them does."""
_PIXELS_PER_POINT, _FEWEST_PIXELS, _MOST_PIXELS = 256, 250_000, 4_000_000


def scattered(
    table: InputTable,
    column: str | None,
    reading: Reading,
    habitat: Shape,
    projection: Projection | None,
) -> Raster:
    """A table of points as a raster. Points on a regular grid become its pixels. Otherwise each
    pixel of a much finer grid takes the value of the nearest point."""
    path, given = table.path, places_in(table)
    values = table.numbers(table.column(column) if column else _value_column(table))
    if (missing := reading.missing(values)).all():
        raise InputError(f"Every value in {path} is {reading.nodata}, its nodata.")
    if missing.any():
        text = f"left out {counted(missing.sum(), 'point')} with no data."
        table.note(text, "points-without-data", Severity.WARNING)
    reading.refuse_markers(values[~missing], path)
    given, values = given[~missing], reading.scaled(values[~missing])
    system = system_of(table, projection)
    points = convert(given, system, projection.local) if projection and system else given
    if not np.isfinite(points).all():
        raise InputError(f"{path} has coordinates that its system cannot hold. Are they swapped?")
    tree = KDTree(points)
    spacing = tree.query(points, k=2)[0][:, 1]
    if spacing.min() == 0:
        x, y = given[spacing.argmin()]
        raise InputError(f"{path} lists the point ({x:g}, {y:g}) twice. Keep one value for it.")
    strays, distance = _strays(spacing), tree.query(lattice_in(habitat))[0]
    furthest = 2 * np.delete(spacing, strays).max() if len(points) > 1 else 0
    places = listing([f"({x:g}, {y:g})" for x, y in given[strays]], 3)
    hint = f" A lone point covers only the ground near it: {places}." if len(strays) else ""
    require_cover(distance > furthest, path, hint)

    systems = (projection.local, system) if projection and system else None
    grid = _grid(given)
    as_given = convert(points, *systems) if systems else points
    if grid and np.allclose(as_given, given, rtol=0, atol=1e-3 * grid[1].min()):
        corner, step, counts = grid
        nearest = KDTree(given).query(corner + step * _centres(counts))[1]
        pixel = float(np.median(spacing))
        return Raster(values[nearest], partial(_on_grid, systems, corner, step), pixel)
    low, high = np.reshape(habitat.bounds, (2, 2))
    pixels = np.clip(_PIXELS_PER_POINT * len(points), _FEWEST_PIXELS, _MOST_PIXELS)
    side = float(np.sqrt(np.prod(high - low) / pixels))
    nearest = tree.query(low + side * _centres(np.ceil((high - low) / side).astype(int)))[1]
    return Raster(values[nearest], partial(in_steps, low, side), side)


def _value_column(table: InputTable) -> int:
    """The only column of numbers that are no coordinates or ids."""
    names = table.headings
    others = [k for k, name in enumerate(names) if name and not axis_of(name)]
    if len(others) == 1:
        return others[0]
    numeric = [
        k
        for k in others
        if not re.fullmatch(_IDENTIFIER, bare(names[k])) and any(map(is_number, table.texts(k)))
    ]
    if len(numeric) != 1:
        choices = listing([names[k] for k in numeric or others]) or "none"
        raise InputError(
            f"{table.path} needs one column of values; beside the coordinates it has: {choices}. "
            f'Choose one, as in {{ file = "{table.path.name}", column = "density" }}.'
        )
    table.note(f"the values are those of {names[numeric[0]]}.", "column-chosen", Severity.RECORD)
    return numeric[0]


def _on_grid(systems: tuple[str, str] | None, corner: Array, step: Array, points: Array) -> Array:
    return in_steps(corner, step, convert(points, *systems) if systems else points)


def _centres(counts: Array) -> Array:
    """Of unit pixels, as (rows, columns, 2)."""
    return np.stack(np.meshgrid(*(np.arange(count) + 0.5 for count in counts)), axis=-1)


def _grid(points: Array) -> tuple[Array, Array, Array] | None:
    """The corner, the steps and the counts of a regular grid that the points mostly fill."""
    counts = np.array([len(np.unique(axis)) for axis in points.T])
    if counts.min() < 2 or counts.prod() > 4 * len(points):
        return None
    step = np.ptp(points, axis=0) / (counts - 1)
    places = (points - points.min(axis=0)) / step
    regular = all(
        np.allclose(np.unique(axis), range(n), 0, 0.01)
        for axis, n in zip(places.T, counts, strict=True)
    )
    return (points.min(axis=0) - step / 2, step, counts) if regular else None


def _strays(spacing: Array) -> Array:
    """Those of the few loneliest points that are far lonelier than the rest."""
    order = np.argsort(-spacing)[: 2 + len(spacing) // 20]
    (gaps,) = np.nonzero(spacing[order[:-1]] > _STRAY * spacing[order[1:]])
    return order[: gaps.max(initial=-1) + 1]
