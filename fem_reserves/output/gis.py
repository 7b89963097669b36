"""Designs and fields for a GIS, in the coordinate system of the user's habitat."""

import io
import json
import re
import unicodedata
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, polygons_of
from fem_reserves.output.results import plain
from fem_reserves.readers.antimeridian import cut
from fem_reserves.readers.projection import LON_LAT, Projection, convert, convert_shapes, parse_crs
from fem_reserves.runtime.arrays import Array, Table, rows_of
from fem_reserves.runtime.errors import optional_module
from fem_reserves.solvers.fields import Fields, probe

_LONGEST_SIDE = 1500
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def write_shapes(
    shapes: list[Shape], table: Table, projection: Projection | None, path: Path, package: bool
) -> None:
    """Polygons with attributes as GeoJSON and, with `package`, as a GeoPackage beside it."""
    if projection is not None:
        shapes = list(_placed(np.array(shapes), projection))
    shapes = [shapely.orient_polygons(shapely.MultiPolygon(polygons_of(shape))) for shape in shapes]
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if projection is not None:
        crs = parse_crs(projection.user, "landscape.habitat")
        if not crs.equals("EPSG:4326", ignore_axis_order=True):
            code = crs.to_authority(min_confidence=90)
            name = "urn:ogc:def:crs:{}::{}".format(*code) if code else crs.to_wkt()
            collection["crs"] = {"type": "name", "properties": {"name": name}}
    collection["features"] = [
        {"type": "Feature", "properties": plain(row), "geometry": shapely.geometry.mapping(shape)}
        for row, shape in zip(rows_of(table), shapes, strict=True)
    ]
    path.write_text(json.dumps(collection) + "\n", encoding="utf-8")
    if package:
        pyogrio = optional_module("pyogrio", "geo", "Writing a GeoPackage")
        columns, gaps = zip(*map(_field, table.values()), strict=True)
        taken = set(map(str.casefold, table))
        own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
        own = {key: f"{name}_of_layer" if name in taken else name for key, name in own.items()}
        # Through memory, since a folder's name may mean something else to GDAL.
        with warnings.catch_warnings(action="ignore"), io.BytesIO() as memory:
            pyogrio.raw.write(
                memory,
                shapely.to_wkb(shapes),
                list(columns),
                list(table),
                field_mask=list(gaps),
                layer=path.stem,
                driver="GPKG",
                dataset_options={"VERSION": "1.2"},  # An older QGIS warns of any later one.
                layer_options=own,
                geometry_type="MultiPolygon",
                crs=projection and projection.user,
            )
            path.with_suffix(".gpkg").write_bytes(memory.getvalue())


def _placed(shapes: Array, projection: Projection) -> Array:
    """The shapes in the user's coordinate system, cut along the 180th meridian if that system ends
    there."""
    placed = convert_shapes(shapes, projection.local, projection.user)
    half, spans = _half_world(projection), np.diff(shapely.bounds(placed)[:, ::2])[:, 0]
    if len(torn := np.flatnonzero(spans > half)):
        halves = np.array(list(map(cut, convert_shapes(shapes[torn], projection.local, LON_LAT))))
        placed[torn] = convert_shapes(halves, LON_LAT, projection.user)
    return placed


def _half_world(projection: Projection) -> float:
    """Half the jump in x at the 180th meridian, in a system such as Mercator's that has one;
    otherwise infinity."""
    ((_, latitude),) = convert(np.zeros((1, 2)), projection.local, LON_LAT)
    places = np.array([[longitude, latitude] for longitude in (179, 180 - 1e-9, 1e-9 - 180)])
    before, east, west = convert(places, LON_LAT, projection.user)[:, 0].tolist()
    return (east - west) / 2 if east - west > 10 * abs(east - before) else np.inf


def _field(column: Array) -> tuple[Array, Array | None]:
    """A column as GDAL takes it, and where it has no value."""
    if column.dtype != object:
        return column.astype(object) if column.dtype.kind == "U" else column, None
    gaps = np.array([value is None for value in column])
    return np.array(np.where(gaps, column[~gaps][0], column).tolist()), gaps


def file_stems(species: Sequence[str]) -> list[str]:
    """A name for each species' file. Windows and macOS take N and n for one file, and Windows
    keeps some names for devices. Such a name gains the species' number, as in N-1 and n-2."""
    folded = [unicodedata.normalize("NFKC", name).casefold() for name in species]
    return [
        f"{name}-{k}" if folded.count(own) > 1 or _DEVICE.fullmatch(own) else name
        for k, (name, own) in enumerate(zip(species, folded, strict=True), 1)
    ]


def write_rasters(fields: Fields, projection: Projection | None, folder: Path) -> None:
    """Each species at the last time, with about four pixels to a cell, and NaN off the habitat."""
    corners = (
        convert(fields.points, projection.local, projection.user) if projection else fields.points
    )
    if projection and np.ptp(corners[:, 0]) > (half := _half_world(projection)):
        corners[:, 0] %= round(2 * half, 6)
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    pixel = np.sqrt((right - left) * (top - bottom) / (8 * len(fields.cells)))
    pixel = max(pixel, max(right - left, top - bottom) / _LONGEST_SIDE)
    width, height = int((right - left) / pixel) + 1, int((top - bottom) / pixel) + 1
    row, column = np.indices((height, width)).reshape(2, -1) + 0.5
    points = np.column_stack([left + pixel * column, top - pixel * row])
    if projection is not None:
        points = np.nan_to_num(convert(points, projection.user, projection.local), posinf=1e9)
    matrix, _ = probe(fields, points)
    for name, stem, values in zip(
        fields.species, file_stems(fields.species), fields.values[-1], strict=True
    ):
        pixels = (matrix @ values).reshape(height, width)
        title = f"{name} density at t = {fields.times[-1]:g}"
        transform = (pixel, 0, left, 0, -pixel, top)
        write_raster(
            pixels, transform, projection and projection.user, title, folder / f"{stem}.tif"
        )


def write_raster(pixels: Array, transform: Any, crs: Any, title: str, path: Path) -> None:
    """A GeoTIFF, by way of memory, since GDAL does not always report a full disk."""
    rasterio = optional_module("rasterio", "geo", "Writing a GeoTIFF")
    profile = dict(zip(("height", "width"), pixels.shape, strict=True))
    options = {"driver": "GTiff", "count": 1, "dtype": "float32", "compress": "deflate"}
    options |= {"crs": crs, "nodata": np.nan, "transform": rasterio.Affine(*transform)}
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as memory:
        with memory.open(**profile, **options) as raster:
            raster.write(pixels.astype(np.float32), 1)
            raster.set_band_description(1, title)
        path.write_bytes(memory.read())
        with rasterio.MemoryFile(path.read_bytes()) as alone, alone.open() as written:
            kept = written.crs and parse_crs(written.crs.to_wkt(), path.name)
    if crs and not (kept and kept.equals(parse_crs(crs, path.name), ignore_axis_order=True)):
        # GeoTIFF has no keys for some systems. GDAL and ArcGIS then look in this file.
        system = escape(parse_crs(crs, path.name).to_wkt())
        sidecar = path.with_name(f"{path.name}.aux.xml")
        sidecar.write_text(f"<PAMDataset><SRS>{system}</SRS></PAMDataset>\n", encoding="utf-8")
