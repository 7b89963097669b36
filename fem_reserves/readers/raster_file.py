"""Opening GeoTIFF, NetCDF and ASCII grids, which are known by their content."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, did_you_mean, optional_module
from fem_reserves.feedback import listing, note
from fem_reserves.files import plainly_named, without_mark
from fem_reserves.readers.datasets import Records, VectorSource
from fem_reserves.readers.projection import LON_LAT

_SUFFIXES = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid", ".nc": "netCDF"}
_MARKS = {
    rb"II[*+]\0|MM\0[*+]": "GTiff",
    rb"CDF[\x01\x02\x05]|\x89HDF": "netCDF",
}


def raster_driver(path: Path) -> str | None:
    """GDAL's name for the file's format, if it is a raster."""
    with path.open("rb") as file:
        head = file.read(200)
    if re.match(rb"(?i)\W*n(cols|rows)\s+\d", head.replace(b"\0", b"")):
        return "AAIGrid"
    found = (driver for mark, driver in _MARKS.items() if re.match(mark, head))
    return next(found, _SUFFIXES.get(path.suffix.lower()))


@contextmanager
def opened(path: Path, variable: str | None = None) -> Iterator[Any]:
    """rasterio's dataset. `variable` chooses among those of a NetCDF file."""
    rasterio = optional_module("rasterio", "geo", f"Reading {path.name}")
    driver = raster_driver(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(AAIGRID_DATATYPE="Float64"),
            plainly_named(path) as named,
            without_mark(named) as plain,
            ExitStack() as stack,
        ):
            raster = stack.enter_context(rasterio.open(plain, driver=driver))
            if driver == "AAIGrid":
                _check_cells(plain, raster.width * raster.height, path)
            if driver == "netCDF" and (name := _variable(raster, variable, path)):
                raster = stack.enter_context(rasterio.open(f'NETCDF:"{plain}":{name}'))
            if driver == "netCDF":
                _check_axes(raster, plain, path, rasterio)
            if raster.transform.is_identity:
                raise InputError(
                    f"{path} does not say where it lies. Save it with its georeferencing."
                )
            yield raster
    except rasterio.errors.RasterioError as error:
        raise InputError(f"Cannot read {path} as a raster: {error}. Export it again.") from error


def _check_axes(raster: Any, plain: Path, path: Path, rasterio: Any) -> None:
    """GDAL takes the last dimension for longitude, and spaces the latitudes evenly even if they are
    not, as on an ocean model's Mercator grid."""
    uneven = InputError(
        f"{path} is not on an evenly spaced grid. Resample it to one, as `cdo remapbil` and "
        "xarray's `interp` do."
    )
    if raster.transform.is_identity and raster.tags(ns="GEOLOCATION"):
        raise uneven
    for tag, unit in raster.tags().items():
        if not (tag.endswith("#units") and re.fullmatch("degrees?_?(north|N)", unit)):
            continue
        try:
            with rasterio.open(f'NETCDF:"{plain}":{tag.removesuffix("#units")}') as axis:
                rows = np.sort(axis.read(1) * axis.scales[0] + axis.offsets[0])
        except rasterio.errors.RasterioError:
            continue
        if len(rows) > 1 or rows.size < 2 or raster.transform.is_identity:
            continue
        even, step = np.linspace(rows.min(), rows.max(), rows.size, retstep=True)
        middle = (raster.bounds.top + raster.bounds.bottom) / 2
        if rows.size != raster.height or abs(even.mean() - middle) > step:
            raise InputError(
                f"{path} has longitude before latitude among its dimensions. Save it with the "
                "order (latitude, longitude), as xarray's `transpose` does."
            )
        if abs(rows - even).max() > step / 2:
            raise uneven


def stated_quantity(
    path: Path, variable: str | None, band: int | str | None
) -> tuple[str, str | None]:
    """The standard name of a raster's values, or "", and their unit if they have one."""
    if not raster_driver(path):
        return "", None
    with opened(path, variable) as raster:
        number = band_of(raster, band, path)
        return raster.tags(number).get("standard_name", ""), raster.units[number - 1] or None


def _variable(raster: Any, wanted: str | None, path: Path) -> str | None:
    """The one to open, or None if the file has only the one that is open."""
    names = [name.rpartition(":")[2].lstrip("/") for name in raster.subdatasets]
    known = names or [raster.tags(1).get("NETCDF_VARNAME", "")]
    if wanted is None and len(known) > 1:
        raise InputError(
            f"{path} holds the variables {listing(known)}. Choose one, as in "
            f'{{ file = "{path.name}", variable = "{known[0]}" }}.'
        )
    if wanted is not None and wanted not in known:
        raise InputError(f"{path} has no variable {wanted!r}. {did_you_mean(wanted, known)}")
    return wanted or names[0] if names else None


def system_of(raster: Any) -> str | None:
    """NetCDF's conventions name no system for plain longitude and latitude."""
    if raster.crs:
        return str(raster.crs.to_wkt())
    return LON_LAT if "degrees_east" in raster.tags().values() else None


def band_of(raster: Any, wanted: int | str | None, path: Path) -> int:
    """From its number, counted from 1, or its name."""
    names = [name or str(k) for k, name in enumerate(raster.descriptions, 1)]
    if wanted is None and raster.count > 1:
        raise InputError(
            f"{path} has {raster.count} bands: {listing(names, 12)}. Choose one, as in "
            f'{{ file = "{path.name}", band = 1 }}.'
        )
    if isinstance(wanted, str):
        if wanted.casefold() not in (folded := [name.casefold() for name in names]):
            raise InputError(f"{path} has no band {wanted!r}. {did_you_mean(wanted, names)}")
        return folded.index(wanted.casefold()) + 1
    if (wanted or 1) > raster.count:
        raise InputError(f"{path} has no band {wanted}: they run from 1 to {raster.count}.")
    return wanted or 1


def pixels_with_data(source: VectorSource) -> Records:
    """The pixels that have data in the first band: as one feature or, for planning units, as one
    each, by rows from the top."""
    if source.key == "design.reserves":
        raise InputError(
            f"{source} is a raster, where polygons are needed. Convert it to them, or give it as "
            "design.locked_in."
        )
    features = optional_module("rasterio.features", "geo", f"Reading {source}")
    with opened(source.path, source.layer) as raster:
        pixels = raster.width * raster.height
        limits.require(pixels, limits.RASTER_PIXELS, f"pixels in {source.path}", "Resample it.")
        data = raster.read(1, masked=True)
        present = ~np.ma.getmaskarray(data) & np.isfinite(data.data)
        if not present.any():
            raise InputError(f"{source} has no pixel with data. Check its nodata value.")
        if source.key == "design.units_file":
            return _each_pixel(raster, data.data, present, source)
        if 0 < (zeros := (data.data[present] == 0).mean()) < 1:
            note(
                f"{source}: {zeros:.0%} of its pixels are 0, and count as habitat. If they are "
                "not, declare 0 as the raster's nodata."
            )
        found = features.shapes(present.astype(np.uint8), present, transform=raster.transform)
        parts = [shapely.geometry.shape(outline) for outline, _ in found]
        return Records([shapely.MultiPolygon(parts)], [{}], system_of(raster), False)


def _each_pixel(raster: Any, values: Array, present: Array, source: VectorSource) -> Records:
    limits.require(present.sum(), limits.UNITS, f"units in {source}", "Resample it.")
    rows, columns = np.nonzero(present)
    corners = np.column_stack([columns, rows])[:, None] + [(0, 0), (0, 1), (1, 1), (1, 0)]
    squares = shapely.polygons(
        np.stack(raster.transform * tuple(corners.T), axis=-1).swapaxes(0, 1)
    )
    if (raster.scales[0], raster.offsets[0]) != (1, 0):
        values = values * raster.scales[0] + raster.offsets[0]
    attributes = [
        {"row": row, "column": column, "value": value}
        for row, column, value in zip(
            rows.tolist(), columns.tolist(), values[present].tolist(), strict=True
        )
    ]
    return Records(list(squares), attributes, system_of(raster), False)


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
