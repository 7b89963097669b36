"""Designs and fields for a GIS, in the coordinate system of the user's habitat."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_reserves.arrays import Array, Table, rows_of
from fem_reserves.errors import optional_module
from fem_reserves.geometry.layout import Shape, polygons_of
from fem_reserves.output.data import plain
from fem_reserves.readers.antimeridian import cut
from fem_reserves.readers.projection import Projection, convert, convert_shapes, parse_crs
from fem_reserves.solvers.fields import Fields, probe
from fem_reserves.solvers.solution import SPECIES

_LONGEST_SIDE = 1500


def write_shapes(
    shapes: list[Shape], table: Table, projection: Projection | None, path: Path, package: bool
) -> None:
    """Polygons with attributes as GeoJSON and, with `package`, as a GeoPackage beside it."""
    if projection is not None:
        shapes = list(convert_shapes(np.array(shapes), projection.local, projection.user))
        if parse_crs(projection.user, "landscape.habitat").is_geographic:
            shapes = list(map(cut, shapes))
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
        try:
            with warnings.catch_warnings(action="ignore"):
                pyogrio.raw.write(
                    str(path.with_suffix(".gpkg")),
                    shapely.to_wkb(shapes),
                    list(columns),
                    list(table),
                    field_mask=list(gaps),
                    layer_options=own,
                    geometry_type="MultiPolygon",
                    crs=projection and projection.user,
                )
        except RuntimeError as error:
            raise OSError(str(error)) from error


def _field(column: Array) -> tuple[Array, Array | None]:
    """A column as GDAL takes it, and where it has no value."""
    if column.dtype != object:
        return column.astype(object) if column.dtype.kind == "U" else column, None
    gaps = np.array([value is None for value in column])
    return np.array(np.where(gaps, column[~gaps][0], column).tolist()), gaps


def write_rasters(fields: Fields, projection: Projection | None, folder: Path) -> None:
    """Each species at the last time, with about four pixels to a cell, and NaN off the habitat."""
    rasterio = optional_module("rasterio", "geo", "Writing a GeoTIFF")
    corners = (
        convert(fields.points, projection.local, projection.user) if projection else fields.points
    )
    if projection and parse_crs(projection.user, "").is_geographic and np.ptp(corners[:, 0]) > 180:
        corners[:, 0] %= 360
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    pixel = np.sqrt((right - left) * (top - bottom) / (8 * len(fields.cells)))
    pixel = max(pixel, max(right - left, top - bottom) / _LONGEST_SIDE)
    width, height = int((right - left) / pixel) + 1, int((top - bottom) / pixel) + 1
    row, column = np.indices((height, width)).reshape(2, -1) + 0.5
    points = np.column_stack([left + pixel * column, top - pixel * row])
    if projection is not None:
        points = np.nan_to_num(convert(points, projection.user, projection.local), posinf=1e9)
    matrix, _ = probe(fields, points)
    profile = {"driver": "GTiff", "width": width, "height": height, "count": 1, "dtype": "float32"}
    profile |= {"crs": projection and projection.user, "nodata": np.nan, "compress": "deflate"}
    profile["transform"] = rasterio.Affine(pixel, 0, left, 0, -pixel, top)
    for name, values in zip(SPECIES, fields.values[-1], strict=False):
        # Through memory, since GDAL does not always report a full disk.
        with rasterio.MemoryFile() as memory:
            with memory.open(**profile) as raster:
                raster.write((matrix @ values).reshape(height, width).astype(np.float32), 1)
                raster.set_band_description(1, f"{name} density at t = {fields.times[-1]:g}")
            (folder / f"{name}.tif").write_bytes(memory.read())
