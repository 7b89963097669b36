"""How much of each feature a map puts within each of some shapes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from scipy.sparse import csr_array

from fem_reserves.geometry.layout import areas_within, triangles_of
from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.raster import Raster
from fem_reserves.readers.band import Band
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.maps import Reading, placement
from fem_reserves.readers.outlines import read_features
from fem_reserves.readers.raster_file import opened
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.target_keys import FeatureSource

KEY = "design.features"
Named = Iterator[tuple[str, Array]]
_OUTSIDE = 0.05
"""If this part of a feature lies in no unit, that is worth a note."""


def of_polygons(source: FeatureSource, path: Path, shapes: Array, basemap: Basemap) -> Named:
    """The area of each class."""
    file, classes = VectorSource(KEY, path, source.layer), dict[str, list[object]]()
    for one in read_features(
        file, basemap.declared, basemap.raw, basemap.projection, clipped=False
    ):
        value = attribute(one, source.field or "", KEY)
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        classes.setdefault(" ".join(str("" if value is None else value).split()), []).append(
            one.shape
        )
    if unnamed := classes.pop("", None):
        text = f"{file}: left out {counted(len(unnamed), 'polygon')} with no {source.field}."
        note(text, code="features-without-class", subject=str(file))
    limits.require(len(classes), limits.FEATURES, f"classes in {file}", "Choose another field.")
    for name in sorted(classes, key=lambda x: (len(x) * x.isdigit(), x)):
        yield name, areas_within(shapes, shapely.union_all(classes[name]))


class _Pixels:
    """The part of each pixel that is in each shape, within a window of a raster."""

    def __init__(self, band: Band, shapes: Array, basemap: Basemap) -> None:
        place = placement(band, basemap.raw, basemap.projection, basemap.declared)
        triangles, owner = triangles_of(shapes)
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        places, size = place(corners.reshape(-1, 2)), np.array(band.grid.shape[::-1])
        self.low = np.clip(np.floor(places.min(axis=0)), 0, size - 1).astype(int)
        self.high = np.clip(np.ceil(places.max(axis=0)), self.low + 1, size).astype(int)
        count = (self.high - self.low).prod()
        limits.require(count, limits.RASTER_PIXELS, f"pixels in {band.path}", "Resample it.")
        # A ring of empty pixels stands for all that is past the raster's edge.
        padded = np.zeros(tuple(self.high - self.low + 2)[::-1])
        weights = Raster(padded, replace(place, origin=self.low - 1), 1.0).weights(corners)
        covered, every = abs(signed_areas(places.reshape(-1, 3, 2))), np.arange(len(owner))
        inner = np.arange(padded.size).reshape(padded.shape)[1:-1, 1:-1].ravel()
        sizes = len(shapes), len(owner)
        self.parts = csr_array((covered, (owner, every)), sizes) @ weights[:, inner]
        self.areas = csr_array((shapely.area(triangles), (owner, every)), sizes) @ weights[:, inner]
        self.used = np.asarray(self.parts.sum(axis=0) > 0)
        if not self.used.any():
            raise InputError(f"{KEY}: {band.path} covers no unit. Check its coordinate system.")


def of_raster(source: FeatureSource, path: Path, shapes: Array, basemap: Basemap) -> Named:
    """For each band, the sum of its pixels' values, each by the part of it that is in the shape.
    For a map of classes, the area of each. A pixel with no data holds nothing."""
    with opened(path, None, source.band or 1, basemap.fallback_crs) as band:
        pixels, count = _Pixels(band, shapes, basemap), band.count
    limits.require(count, limits.FEATURES, f"bands in {path}", "Choose some with band.")
    reading = Reading(nodata=source.nodata)
    for number in [source.band] if source.band else range(1, count + 1):
        with opened(path, None, number, basemap.fallback_crs) as band:
            stored, values, missing = (x.ravel() for x in band.read(pixels.low, pixels.high))
        known = ~(missing | reading.missing(stored))
        reading.refuse_markers(stored[known & pixels.used].astype(float), path, {})
        name = " ".join(band.name.split()) or f"{path.stem}{f' {number}' * (count > 1)}"
        codes = np.unique(values[known & pixels.used])
        if source.classes:
            limits.require(len(codes), limits.FEATURES, f"classes in {path}", "Remove classes.")
            for code in codes.tolist():
                yield f"{name} {code:.10g}", pixels.areas @ (known & (values == code))
            continue
        if codes.min(initial=0) < 0:
            raise InputError(
                f"{KEY}: {path}, band {number}, has the negative amount {codes[0]:g}. Correct it, "
                f'or mark it as missing, as in {{ file = "{path.name}", nodata = {codes[0]:g} }}.'
            )
        if count == 1 and source.classes is None and 2 < len(codes) < 60 and not (codes % 1).any():
            note(
                f"{path.name} was read as the amounts of one feature. If its values are classes, "
                f'write {{ file = "{path.name}", classes = true }}, and otherwise classes = false.',
                code="possible-classes",
                subject=path.name,
            )
        values = np.where(known, values, 0.0)
        found = pixels.parts @ values
        if found.sum() < (1 - _OUTSIDE) * values.sum():
            text = f"{path.name}: a feature's total is what lies in the units and the reserves."
            note(text, Severity.INPUT, code="features-outside-units", subject=path.name)
        yield name, found
