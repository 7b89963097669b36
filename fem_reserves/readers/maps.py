"""Fields from rasters and from scattered points, checked to cover the habitat."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, optional_module
from fem_reserves.feedback import note
from fem_reserves.files import without_mark
from fem_reserves.geometry.layout import Shape, lattice_in
from fem_reserves.readers.projection import LON_LAT, Projection, convert
from fem_reserves.readers.table_file import PointTable

RASTER_SUFFIXES = (".tif", ".tiff", ".asc")
Map = Callable[[Array], Array]
_UNCOVERED = 0.02
"""The part of the habitat that may lie past a map's edge, as mismatched coastlines do."""


def read_raster(
    path: Path, habitat: Shape, projection: Projection | None, crs: str | None, fill: float | None
) -> tuple[Map, Array]:
    """The raster as a field, and its values on the habitat. `crs` serves if the file has none.

    Pixels without data take `fill`, or else the nearest value.
    """
    rasterio = optional_module("rasterio", "geo", f"Reading {path.name}")
    driver = "AAIGrid" if path.suffix.lower() == ".asc" else "GTiff"
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(AAIGRID_DATATYPE="Float64"),
            without_mark(path) as plain,
            rasterio.open(plain, driver=driver) as raster,
        ):
            if driver == "AAIGrid":
                _check_cells(plain, raster.width * raster.height, path)
            pixel = _to_pixels(raster, path, projection, crs)
            probes = pixel(lattice_in(habitat))
            size = np.array([raster.width, raster.height])
            _require_cover(np.asarray(((probes < 0) | (probes > size)).any(axis=1)), path)
            rim = pixel(shapely.get_coordinates(habitat))
            reach = np.vstack([probes, rim])
            low = np.clip(np.floor(reach.min(axis=0)) - 2, 0, size - 1).astype(int)
            high = np.clip(np.ceil(reach.max(axis=0)) + 2, 1, size).astype(int)
            pixels = float(np.prod(high - low))
            limits.require(pixels, limits.RASTER_PIXELS, f"pixels in {path}", "Resample it.")
            data = raster.read(1, window=((low[1], high[1]), (low[0], high[0])), masked=True)
            values = data.data * np.float64(raster.scales[0]) + raster.offsets[0]
    except rasterio.errors.RasterioError as error:
        raise InputError(f"Cannot read {path} as a raster: {error}. Export it again.") from error
    if data.dtype == np.float32:
        # Undo single precision, so that a stored 0.07 is not above a threshold of 0.07.
        with np.errstate(all="ignore"):
            scale = 10.0 ** (6 - np.floor(np.log10(np.clip(abs(values), 1e-38, 1e38))))
            values = np.round(values * scale) / scale
    missing = np.ma.getmaskarray(data) | ~np.isfinite(values)

    def cell(places: Array) -> tuple[Array, Array]:
        column, row = np.clip(places - low, 0, high - low - 1).astype(int).T
        return row, column

    absent = missing[cell(probes)].mean()
    if absent == 1 or (absent > 0.5 and fill is None):
        raise InputError(
            f"{path} does not cover the habitat: {absent:.0%} of it is nodata. Use another raster; "
            "for an initial density, landscape.nodata can give the value there."
        )
    if absent > 0:
        used = "the nearest value" if fill is None else f"landscape.nodata = {fill:g}"
        note(f"{path.name}: {absent:.1%} of the habitat has no data and takes {used}.")
    if fill is not None:
        values[missing] = fill
    elif missing.any():
        values = values[tuple(distance_transform_edt(missing, None, False, True))]
    return (lambda points: values[cell(pixel(points))]), values[cell(reach)]


def scattered(
    table: PointTable, path: Path, habitat: Shape, projection: Projection | None
) -> tuple[Map, Array]:
    """The value of the nearest point as a field, and the values."""
    points = table.points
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
    reach = 2 * spacing.max() if len(points) > 1 else 0
    _require_cover(tree.query(lattice_in(habitat))[0] > reach, path)
    return (lambda places: table.values[tree.query(places)[1]]), table.values


def _check_cells(plain: Path, count: int, path: Path) -> None:
    """GDAL reads a word in an ASCII grid as 0, and shifts the cells that follow a missing one."""
    found = 0
    with plain.open(errors="replace") as file:
        for number, line in enumerate(file, 1):
            if not found and re.match(r"\s*(n[cr]o|[xy]ll|cell|d[xy]|nodata)", line, re.IGNORECASE):
                continue
            if word := re.search(r"[^\s\d.,eE+-]\S*", re.sub("(?i)nan|null", "", line)):
                raise InputError(f"{path}, line {number}: {word[0]!r} is not a number. Use nodata.")
            found += len(line.split())
    if found != count:
        raise InputError(
            f"{path} has {found} values, but its header says {count}. Export it again."
        )


def _require_cover(beyond: Array, path: Path) -> None:
    if beyond.mean() > _UNCOVERED:
        raise InputError(
            f"{path} does not cover the habitat: {beyond.mean():.0%} of the habitat lies past its "
            "edge. Check its coordinate system, or use a larger map."
        )
    if beyond.any():
        note(f"{path.name}: {beyond.mean():.2%} of the habitat is past its edge; the edge serves.")


def _to_pixels(raster: Any, path: Path, projection: Projection | None, declared: str | None) -> Map:
    if raster.count != 1:
        raise InputError(f"{path} has {raster.count} bands. Save the one that you mean by itself.")
    if raster.transform.is_identity:
        raise InputError(f"{path} does not say where it lies. Save it with its georeferencing.")
    crs = raster.crs.to_wkt() if raster.crs else None
    if projection is None and crs and (raster.crs.is_geographic or raster.crs.is_projected):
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

    def pixel(points: Array) -> Array:
        if projection is not None and system is not None:
            points = np.nan_to_num(convert(points, projection.local, system), posinf=1e18)
        return points @ inverse[:, :2].T + inverse[:, 2]

    return pixel
