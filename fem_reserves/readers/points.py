"""A map from values at scattered points, in which each place takes its nearest point's."""

from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves.geometry.blocks import in_steps
from fem_reserves.geometry.layout import Shape, lattice_in
from fem_reserves.geometry.raster import Raster
from fem_reserves.readers.maps import Reading, require_cover
from fem_reserves.readers.projection import LON_LAT, Projection, convert
from fem_reserves.readers.table_file import PointTable
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import counted, listing, note

_STRAY = 5.0
"""A point is a stray if it lies this many times further from the rest than any of them does."""
_PIXELS_PER_POINT, _FEWEST_PIXELS, _MOST_PIXELS = 256, 250_000, 4_000_000


def scattered(
    table: PointTable, path: Path, reading: Reading, habitat: Shape, projection: Projection | None
) -> Raster:
    """A table of points as a raster. Points on a regular grid become its pixels. Otherwise each
    pixel of a much finer grid takes the value of the nearest point."""
    if (missing := reading.missing(table.values)).any():
        if missing.all():
            raise InputError(f"Every value in {path} is {reading.nodata}, its nodata.")
        note(
            f"{path.name}: left out {counted(missing.sum(), 'point')} with no data.",
            code="points-without-data",
            subject=path.name,
        )
        table = replace(table, points=table.points[~missing], values=table.values[~missing])
    reading.refuse_markers(table.values, path)
    points, values = table.points, reading.scaled(table.values)
    system = projection and (LON_LAT if table.lon_lat else projection.user)
    if projection and system:
        points = convert(points, system, projection.local)
    elif table.lon_lat:
        raise InputError(f"{path} is in lon/lat, but the landscape is not. Head its columns x, y.")
    if not np.isfinite(points).all():
        raise InputError(f"{path} has coordinates that its system cannot hold. Are they swapped?")
    tree = KDTree(points)
    spacing = tree.query(points, k=2)[0][:, 1]
    if spacing.min() == 0:
        x, y = table.points[spacing.argmin()]
        raise InputError(f"{path} lists the point ({x:g}, {y:g}) twice. Keep one value for it.")
    strays, distance = _strays(spacing), tree.query(lattice_in(habitat))[0]
    furthest = 2 * np.delete(spacing, strays).max() if len(points) > 1 else 0
    places = listing([f"({x:g}, {y:g})" for x, y in table.points[strays]], 3)
    hint = f" A lone point covers only the ground near it: {places}." if len(strays) else ""
    require_cover(distance > furthest, path, hint)

    systems = (projection.local, system) if projection and system else None
    grid = _grid(table.points)
    as_given = convert(points, *systems) if systems else points
    if grid and np.allclose(as_given, table.points, rtol=0, atol=1e-3 * grid[1].min()):
        corner, step, counts = grid
        nearest = KDTree(table.points).query(corner + step * _centres(counts))[1]
        pixel = float(np.median(spacing))
        return Raster(values[nearest], partial(_on_grid, systems, corner, step), pixel)
    low, high = np.reshape(habitat.bounds, (2, 2))
    pixels = np.clip(_PIXELS_PER_POINT * len(points), _FEWEST_PIXELS, _MOST_PIXELS)
    side = float(np.sqrt(np.prod(high - low) / pixels))
    nearest = tree.query(low + side * _centres(np.ceil((high - low) / side).astype(int)))[1]
    return Raster(values[nearest], partial(in_steps, low, side), side)


def refuse_coordinates(
    matrix: Array, path: Path, habitat: Shape, projection: Projection | None
) -> None:
    """Refuse a matrix that could as well be a list of points, since two neighbouring columns lie
    on the habitat as coordinates would. On a plane, where they may do so by chance, they must
    also spread over it."""
    rows, width = matrix.shape
    narrow = width <= 8 and rows > width
    if width < 3 or not (narrow or projection):
        return
    outlines = [shapely.get_coordinates(habitat.envelope)]
    if projection:
        outlines = [convert(outlines[0], projection.local, x) for x in (LON_LAT, projection.user)]
        outlines += [outlines[0] + (360, 0), outlines[1] / 1e3]
    for k, order, outline in product(range(min(width - 1, 8)), (1, -1), outlines):
        points, least, most = matrix[:, k : k + 2][:, ::order], outline.min(0), outline.max(0)
        spread = np.minimum(points.max(axis=0), most) - np.maximum(points.min(axis=0), least)
        within = ((points >= least) & (points <= most)).all(axis=1).mean() > 0.5
        distinct = len(np.unique(points, axis=0)) > 0.9 * rows
        off_origin = projection and (least * most > 0).any()
        if distinct and (
            (narrow and (spread > 0.4 * (most - least)).all()) or (off_origin and within)
        ):
            raise InputError(
                f"{path} could be a matrix of values, or a list of points with coordinates in "
                f"columns {k + 1} and {k + 2}. For points, add the headings x and y, or lon and "
                "lat. For a matrix, write its rows in the scenario, or save it as an ASCII grid."
            )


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
