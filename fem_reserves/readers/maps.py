"""Fields from rasters and from scattered points, checked to cover the habitat."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError
from fem_reserves.feedback import listing, note
from fem_reserves.geometry.layout import Shape, lattice_in
from fem_reserves.readers.projection import LON_LAT, Projection, convert, parse_crs
from fem_reserves.readers.raster_file import band_of, opened, system_of
from fem_reserves.readers.table_file import PointTable

Map = Callable[[Array], Array]
_UNCOVERED = 0.02
"""The part of the habitat that may lie past a map's edge, as mismatched coastlines do."""
_MARKERS = (
    99,
    127,
    128,
    255,
    999,
    9999,
    32767,
    32768,
    65535,
    99999,
    999999,
    2**31 - 1,
    2**31,
    2**32 - 1,
)
"""Common stand-ins for missing data, of either sign. So is anything from 10²⁰ up."""
_STRAY = 5.0
"""A point is a stray if it lies this many times further from the rest than any of them does."""


class Reading(NamedTuple):
    """How to take values from a file: the keys of a map's table. `nodata` may be False, to say
    that every value is meant."""

    band: int | str | None = None
    variable: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None

    def missing(self, values: Array) -> Array:
        marker = np.nan if self.nodata is None or self.nodata is False else self.nodata
        return np.isclose(values, marker, 1e-6, 0)

    def scaled(self, values: Array) -> Array:
        return values * self.scale + self.offset

    def refuse_markers(self, values: Array, path: Path) -> None:
        """A marker is a usual number for one, and lies far from all other values."""
        if self.nodata is False:
            return
        for extreme in (values.min(), values.max()):
            others = values[values != extreme]
            apart = len(others) and (others * np.sign(extreme)).max() < abs(extreme) / 2
            if abs(extreme) >= 1e20 or (abs(extreme) in _MARKERS and apart):
                raise InputError(
                    f"{path} holds {extreme:.7g}, which looks like a marker of missing data. Say "
                    f'so with {{ file = "{path.name}", nodata = {extreme:.7g} }}, or set nodata = '
                    "false there if the value is meant."
                )


def read_raster(
    path: Path,
    reading: Reading,
    habitat: Shape,
    projection: Projection | None,
    crs: str | None,
    fill: float | None,
) -> tuple[Map, Array]:
    """The raster as a field, and its values on the habitat. `crs` serves if the file has none.

    Pixels without data take `fill`, or else the nearest value.
    """
    with opened(path, reading.variable) as raster:
        band = band_of(raster, reading.band, path)
        pixel = _to_pixels(raster, path, projection, crs)
        probes = pixel(lattice_in(habitat))
        size = np.array([raster.width, raster.height])
        _require_cover(np.asarray(((probes < 0) | (probes > size)).any(axis=1)), path)
        reach = np.vstack([probes, pixel(shapely.get_coordinates(habitat))])
        low = np.clip(np.floor(reach.min(axis=0)) - 2, 0, size - 1).astype(int)
        high = np.clip(np.ceil(reach.max(axis=0)) + 2, 1, size).astype(int)
        pixels = float(np.prod(high - low))
        limits.require(pixels, limits.RASTER_PIXELS, f"pixels in {path}", "Resample it.")
        data = raster.read(band, window=((low[1], high[1]), (low[0], high[0])), masked=True)
        values = data.data * np.float64(raster.scales[band - 1]) + raster.offsets[band - 1]
    if data.dtype == np.float32:
        # Undo single precision, so that a stored 0.07 is not above a threshold of 0.07.
        with np.errstate(all="ignore"):
            scale = 10.0 ** (6 - np.floor(np.log10(np.clip(abs(values), 1e-38, 1e38))))
            values = np.round(values * scale) / scale
    missing = np.ma.getmaskarray(data) | ~np.isfinite(values) | reading.missing(data.data)
    values = reading.scaled(values)

    def cell(places: Array) -> tuple[Array, Array]:
        column, row = np.clip(places - low, 0, high - low - 1).astype(int).T
        return row, column

    absent = missing[cell(probes)].mean()
    if absent == 1 or (absent > 0.5 and fill is None):
        raise InputError(
            f"{path} does not cover the habitat: {absent:.0%} of it is nodata. Use another raster; "
            "for an initial density, landscape.nodata can give the value there."
        )
    reading.refuse_markers(data.data[cell(reach)][~missing[cell(reach)]].astype(float), path)
    if absent > 0:
        used = "the nearest value" if fill is None else f"landscape.nodata = {fill:g}"
        note(f"{path.name}: {absent:.1%} of the habitat has no data and takes {used}.")
    if fill is not None:
        values[missing] = fill
    elif missing.any():
        values = values[tuple(distance_transform_edt(missing, None, False, True))]
    return (lambda points: values[cell(pixel(points))]), values[cell(reach)]


def scattered(
    table: PointTable, path: Path, reading: Reading, habitat: Shape, projection: Projection | None
) -> tuple[Map, Array]:
    """The value of the nearest point as a field, and the values."""
    if (missing := reading.missing(table.values)).any():
        if missing.all():
            raise InputError(f"Every value in {path} is {reading.nodata:g}, its nodata.")
        note(f"{path.name}: {missing.sum()} points have no data, and were left out.")
        table = replace(table, points=table.points[~missing], values=table.values[~missing])
    reading.refuse_markers(table.values, path)
    points, values = table.points, reading.scaled(table.values)
    if projection is not None:
        points = convert(points, LON_LAT if table.lon_lat else projection.user, projection.local)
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
    reach = 2 * np.delete(spacing, strays).max() if len(points) > 1 else 0
    places = listing([f"({x:g}, {y:g})" for x, y in table.points[strays]], 3)
    hint = f" A lone point covers only the ground near it: {places}." if len(strays) else ""
    _require_cover(distance > reach, path, hint)
    return (lambda places: values[tree.query(places)[1]]), values


def _strays(spacing: Array) -> Array:
    """Those of the few loneliest points that are far lonelier than the rest."""
    order = np.argsort(-spacing)[: 2 + len(spacing) // 20]
    (gaps,) = np.nonzero(spacing[order[:-1]] > _STRAY * spacing[order[1:]])
    return order[: gaps.max(initial=-1) + 1]


def _require_cover(beyond: Array, path: Path, hint: str = "") -> None:
    if beyond.mean() > _UNCOVERED:
        raise InputError(
            f"{path} does not cover the habitat: {beyond.mean():.0%} of the habitat lies past its "
            f"edge.{hint} Check its coordinate system, or use a larger map."
        )
    if beyond.any():
        note(f"{path.name}: {beyond.mean():.2%} of the habitat is past its edge; the edge serves.")


def _to_pixels(raster: Any, path: Path, projection: Projection | None, declared: str | None) -> Map:
    crs = system_of(raster)
    if projection is None and crs and not parse_crs(crs, str(path)).is_engineering:
        raise InputError(
            f"{path} is georeferenced, but the landscape is in plain x, y. Give a georeferenced "
            "landscape.habitat."
        )
    system = crs or declared
    if projection is not None and system is None:
        raise InputError(
            f"{path} states no coordinate system. Put its .prj beside it, or set landscape.crs."
        )
    inverse = np.reshape((~raster.transform)[:6], (2, 3))
    in_degrees = projection and system and parse_crs(system, str(path)).is_geographic
    middle = (raster.bounds.left + raster.bounds.right) / 2

    def pixel(points: Array) -> Array:
        if projection is not None and system is not None:
            points = np.nan_to_num(convert(points, projection.local, system), posinf=1e18)
        if in_degrees:  # The raster may run from 0 to 360, or across the 180th meridian.
            points[:, 0] -= 360 * np.round((points[:, 0] - middle) / 360)
        return points @ inverse[:, :2].T + inverse[:, 2]

    return pixel
