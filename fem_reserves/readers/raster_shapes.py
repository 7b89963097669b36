"""A raster's pixels as the habitat, or as planning units."""

from collections import defaultdict
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.grids import CurvilinearGrid
from fem_reserves.geometry.layout import Shape
from fem_reserves.readers.band import Band, Pixels, likely_markers
from fem_reserves.readers.datasets import Attributes, Layer, VectorSource, has_shapes
from fem_reserves.readers.raster_file import is_raster, opened
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import Severity, note

_STRIP = 4_000_000
_TOO_MANY = 'Resample it; or, if its values label the units, set design.id_field = "value".'


def holds_pixels(source: VectorSource) -> bool:
    """Whether the file is to be read as a raster. A GeoPackage may hold both pixels and shapes, and
    then its shapes are meant."""
    return is_raster(source.path) and not has_shapes(source.path)


def pixels_with_data(source: VectorSource, declared: str | None) -> Layer:
    """The pixels of the first band that have data, as polygons. Planning units are one pixel each,
    by rows from the top, unless their ids are the pixels' values. A habitat is one feature, or one
    for each value if there is a filter."""
    if source.key == "design.reserves":
        raise InputError(
            f"{source} is a raster, where polygons are needed. Convert it to them, or give it as "
            "design.locked_in."
        )
    units, labelled = source.key == "design.units_file", (source.id_field or "").lower() == "value"
    with opened(source.path, source.layer, 1, declared) as band:
        if units and not labelled:
            _require_few(band, source)
        pixels = band.read()
    if band.count > 1:
        note(
            f"{source} has {band.count} bands, of which the first was read"
            + (f": {band.label}." if band.label else "."),
            Severity.INPUT,
            code="first-band-read",
            subject=str(source),
        )
    present = ~pixels.missing
    if not present.any():
        raise InputError(f"{source} has no pixel with data. Check its nodata value.")
    values = pixels.values[present]
    if not source.where:
        _refuse_markers(band, pixels, source)
        if (labelled or not units) and 0 < (zeros := (values == 0).mean()) < 1:
            note(
                f"{source}: {zeros:.0%} of its pixels are 0, and count as "
                f"{'unit 0' if units else 'habitat'}. If they are not, declare 0 as the raster's "
                "nodata.",
                code="zeros-count",
                subject=str(source),
            )
    attributes: list[Attributes]
    if units and not (labelled and len(np.unique(values)) < len(values)):
        limits.require(len(values), limits.UNITS, f"units in {source}", _TOO_MANY)
        rows, columns = np.nonzero(present)
        corners = np.column_stack([columns, rows])[:, None] + [(0, 0), (0, 1), (1, 1), (1, 0)]
        shapes = list(shapely.polygons(corners))
        attributes = [
            {"row": row, "column": column, "value": value}
            for row, column, value in zip(
                *(x.tolist() for x in (rows, columns, values)), strict=True
            )
        ]
    elif units or source.where:
        labels, index = np.unique(values, return_inverse=True)
        limits.require(len(labels), limits.UNITS, f"values in {source}", "Merge some.")
        shapes, attributes = _traced(index, present, band), [{"value": x} for x in labels.tolist()]
    else:
        shapes, attributes = _traced(0, present, band), [{}]
    if isinstance(band.grid, CurvilinearGrid):  # Its rows and columns bend at every pixel.
        shapes = list(shapely.segmentize(shapes, 1))
    shapes = list(shapely.transform(shapes, band.grid.coordinates))
    return Layer(shapes, attributes, band.crs, False)


def _require_few(band: Band, source: VectorSource) -> None:
    """Refuse a raster with too many planning units. They are counted by strips, since the whole of
    a large raster may not fit in memory."""
    (height, width), count = band.grid.shape, 0
    if not _STRIP < height * width <= limits.RASTER_PIXELS:
        return
    step = _STRIP // width + 1
    for top in range(0, height, step):
        strip = band.read(np.array([0, top]), np.array([width, min(top + step, height)]))
        count += int((~strip.missing).sum())
        limits.require(count, limits.UNITS, f"units or more in {source}", _TOO_MANY)


def _refuse_markers(band: Band, pixels: Pixels, source: VectorSource) -> None:
    """Where the file does mark missing data, a 255 or a 9999 beside it is a label or a cost."""
    stored = pixels.stored[~pixels.missing]
    marker, others = next(iter(likely_markers(stored)), None), stored[stored != stored.min()]
    if marker is None and len(others):
        # The only value below 0, or the 0 of a mask that has no other way to mark the outside.
        mask = stored.min() == 0 and others.min() == others.max() and not pixels.missing.any()
        marker = float(stored.min()) if mask or stored.min() < 0 <= others.min() else None
    held = [f"{code:.7g} ({meaning})" for code, meaning in band.flags_among(stored).items()]
    if not held and marker is not None and not (0 < marker < 1e20 and pixels.missing.any()):
        held = [f"{marker:.7g}"]
    if held:
        raise InputError(
            f"{source} holds {held[0]}, which may be a value or a marker of missing data. If it "
            "is a marker, declare it as the raster's nodata. Or list the values that count, as in "
            f"{source.option}_filter = {{ value = [1, 2] }}."
        )
    top = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else None
    if len(others) and stored.max() == top and not pixels.missing.any():
        note(
            f"{source}: {(stored == top).mean():.0%} of its pixels are {top}, and count as ground. "
            "If that marks the outside, declare it as the raster's nodata.",
            code="possible-nodata",
            subject=str(source),
        )


def _traced(index: Array | int, present: Array, band: Band) -> list[Shape]:
    """The pixels of each index from 0 up, as polygons in columns and rows."""
    features = optional_module("rasterio.features", "geo", f"Reading {band.path.name}")
    image = np.zeros(present.shape, np.int32)
    image[present] = index
    parts: dict[int, list[Any]] = defaultdict(list)
    for outline, number in features.shapes(image, present):
        parts[int(number)].append(shapely.geometry.shape(outline))
    return [shapely.MultiPolygon(parts[k]) for k in range(len(parts))]
