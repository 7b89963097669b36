"""A layer's polygons and their attributes: chosen, repaired and named."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.layout import Feature, Shape, polygons_of, repaired
from fem_reserves.readers.antimeridian import closed_over_pole, pole_in, rejoined, unwrapped
from fem_reserves.readers.cells import folded
from fem_reserves.readers.datasets import VectorSource, Where, read_records
from fem_reserves.readers.projection import LON_LAT, could_be_degrees, is_planar, parse_crs
from fem_reserves.readers.raster_shapes import holds_pixels, pixels_with_data
from fem_reserves.runtime.errors import InputError, did_you_mean, optional_module
from fem_reserves.runtime.feedback import Severity, counted, listing, note


@dataclass(frozen=True)
class Layer:
    """`crs` is None where the file states none; `json` files then mean lon/lat."""

    features: list[Feature]
    crs: str | None
    json: bool


def attribute(feature: Feature, name: str, key: str) -> Any:
    """A feature's attribute, whatever its letter case."""
    for known in (name, *feature.attributes):
        if known in feature.attributes and known.lower() == name.lower():
            return feature.attributes[known]
    hint = did_you_mean(name, feature.attributes)
    raise InputError(f"{key}: there is no attribute {name!r}. {hint}")


def matches(feature: Feature, where: Where, key: str) -> bool:
    """Whether each named attribute has one of its listed values, as a number or as text."""
    for name, wanted in where.items():
        value = attribute(feature, name, key)
        text = folded(value)
        if not any(value == x or text == folded(x) for x in wanted):
            return False
    return True


def matching(features: Sequence[Feature], where: Where, key: str) -> list[bool]:
    """Whether each feature passes a filter. A value that none has is probably misspelt."""
    for name, values in where.items():
        for value in values:
            if not any(matches(feature, {name: [value]}, key) for feature in features):
                known = {str(attribute(feature, name, key)) for feature in features}
                hint = did_you_mean(str(value), sorted(known))
                note(
                    f"{key}: no feature has {name} = {value!r}. {hint}",
                    code="unmatched-filter",
                    subject=f"{key}: {name} = {value!r}",
                )
    return [matches(feature, where, key) for feature in features]


def read_shapes(source: VectorSource, declared: str | None) -> Layer:
    """The features of one layer that pass the filter, as they are drawn. `declared` is the
    coordinate system if the file states none."""
    optional_module("pyogrio", "geo", f"Reading {source}")
    try:
        with warnings.catch_warnings(action="ignore"):
            records = (
                pixels_with_data(source, declared) if holds_pixels(source) else read_records(source)
            )
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be read: {error}. Export it again.") from error
    features = [
        Feature(_name(values, index, source), shape, values)
        for index, (shape, values) in enumerate(
            zip(records.shapes, records.attributes, strict=True)
        )
    ]
    features = _filtered(features, source)
    points, owner = shapely.get_coordinates([f.shape for f in features], return_index=True)
    if not np.isfinite(points).all():
        k = owner[~np.isfinite(points).all(axis=1)][0]
        raise InputError(f"{source}: {features[k].name} has a coordinate that is not a number.")
    return Layer(features, records.crs, records.json)


def read_layer(source: VectorSource, declared: str | None = None) -> Layer:
    """Its polygons, repaired. Every change is noted."""
    records = read_shapes(source, declared)
    features = records.features
    system = records.crs or (LON_LAT if records.json and not is_planar(declared) else declared)
    if system and not is_planar(system) and could_be_degrees([f.shape for f in features]):
        in_degrees = parse_crs(system, "landscape.crs").is_geographic
        features = _across_the_meridian(features, source) if in_degrees else features
    return Layer(_polygons(features, source), records.crs, records.json)


def _across_the_meridian(features: list[Feature], source: VectorSource) -> list[Feature]:
    left, _, right, _ = shapely.total_bounds([feature.shape for feature in features])
    if right - left <= 180 and left >= -180:
        return features
    given = [polygons_of(feature.shape) for feature in features]
    if names := [f.name for f, own in zip(features, given, strict=True) if any(map(pole_in, own))]:
        note(
            f"{source}: these go round a pole, and were taken to enclose it: {listing(names)}.",
            Severity.INPUT,
            code="encloses-pole",
            subject=str(source),
        )
    closed = [[piece for part in parts for piece in closed_over_pole(part)] for parts in given]
    whole = [list(map(unwrapped, parts)) for parts in closed]
    if names := [f.name for f, old, new in zip(features, closed, whole, strict=True) if old != new]:
        note(
            f"{source}: edges that span over 180° were taken the short way: {listing(names)}.",
            Severity.INPUT,
            code="crosses-meridian",
            subject=str(source),
        )

    def joined(feature: Feature, parts: list[Shape]) -> Feature:
        return replace(feature, shape=shapely.union_all(list(map(repaired, parts))))

    changes = zip(features, given, rejoined(whole), strict=True)
    return [feature if old == new else joined(feature, new) for feature, old, new in changes]


def _name(values: dict[str, Any], index: int, source: VectorSource) -> str:
    if source.name_field:
        name = attribute(Feature("", None, values), source.name_field, "design.name_field")
    else:
        name = next((value for key, value in values.items() if key.lower() == "name"), None)
    words = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", "" if name is None else str(name)).split()
    return " ".join(words) or f"feature {index}"


def _filtered(features: list[Feature], source: VectorSource) -> list[Feature]:
    if not source.where:
        return features
    key = f"{source.option}_filter"
    kept = list(compress(features, matching(features, source.where, key)))
    if not kept:
        name = next(iter(source.where))
        found = sorted({str(attribute(feature, name, key)) for feature in features})
        raise InputError(f"{key} matches no feature of {source}. {name} is: {listing(found, 20)}.")
    note(
        f"{source}: {key} keeps {len(kept):,} of {counted(len(features), 'feature')}.",
        Severity.RECORD,
        code="filtered",
        subject=str(source),
    )
    return kept


def _nested(polygon: Shape) -> list[Shape]:
    """Rings in any order, as Esri lists them: a ring within a hole is an island again."""
    if shapely.is_valid_reason(polygon).startswith(("Holes are nested", "Hole lies outside")):
        return polygons_of(shapely.make_valid(polygon, method="linework"))
    return [polygon]


def _polygons(features: list[Feature], source: VectorSource) -> list[Feature]:
    kept, dropped, mended = [], [], []
    shapes = [feature.shape for feature in features]
    plain = (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & shapely.is_valid(shapes)
    for feature, sound in zip(features, plain & (shapely.area(shapes) > 0), strict=True):
        if sound:
            kept.append(feature)
            continue
        parts = [piece for part in polygons_of(feature.shape) for piece in _nested(part)]
        shape = repaired(shapely.MultiPolygon(parts))
        if shape.is_empty:
            dropped.append(feature.name)
            continue
        if not feature.shape.is_valid:
            mended.append(f"{feature.name} ({shapely.is_valid_reason(feature.shape)})")
        kept.append(Feature(feature.name, shape, feature.attributes))
    if not kept:
        kinds = sorted({f.shape.geom_type for f in features if f.shape is not None})
        raise InputError(
            f"{source} has no polygons with an area, only: {listing(kinds) or 'empty features'}. "
            "Convert closed lines to polygons, or buffer points."
        )
    if dropped:
        note(
            f"{source}: dropped {counted(len(dropped), 'feature')} with no readable area: "
            f"{listing(dropped)}.",
            code="no-area",
            subject=str(source),
        )
    if mended:
        note(
            f"{source}: repaired {counted(len(mended), 'invalid polygon')}: {listing(mended)}.",
            Severity.INPUT,
            code="repaired",
            subject=str(source),
        )
    return kept
