"""Placing a file's polygons in the plane of the computation."""

import numpy as np
import shapely

from fem_reserves.geometry.layout import Feature, Shape, areas_within, repaired
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.projection import (
    HEMISPHERE,
    LON_LAT,
    Projection,
    convert,
    convert_shape,
    convert_shapes,
    could_be_degrees,
    is_planar,
    parse_crs,
)
from fem_reserves.readers.vector_file import Layer, read_layer, read_shapes
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, listing, note, waiting

_HAIR = 1e-3
"""The part of a feature that may be cut off without a word, as by the bending of its edges."""
_DECLARE = 'Set landscape.crs to its code, such as "EPSG:32610", or to "planar" for plain x, y.'


def read_habitat(source: VectorSource, declared: str | None) -> tuple[Shape, Projection | None]:
    """The union of a layer's polygons, and the projection that took it to km, if any did."""
    with waiting(f"Reading {source.path.name}"):
        return _habitat(read_layer(source, declared), source, declared)


def _habitat(
    layer: Layer, source: VectorSource, declared: str | None
) -> tuple[Shape, Projection | None]:
    shapes = [feature.shape for feature in layer.features]
    if len(shapes) > 1:
        note(
            f"{source}: its {len(shapes)} features were merged into one habitat.",
            Severity.RECORD,
            code="habitat-merged",
            subject=str(source),
        )
    if is_planar(declared):
        _require_planar(layer, source)
        return shapely.union_all(shapes), None
    crs = _system(layer, source, declared, ask=True)
    merged = shapely.union_all(shapes)
    projection = Projection.around(merged, crs)
    habitat = convert_shape(merged, crs, projection.local)
    if not (np.linalg.norm(shapely.get_coordinates(habitat), axis=1) < HEMISPHERE).all():
        raise InputError(
            f"{source} spans more than a hemisphere. Choose features with "
            f"landscape.habitat_filter, or check its coordinate system."
        )
    habitat = repaired(habitat)
    note(
        f"{source}: projected from {parse_crs(crs, str(source)).name} to an equal-area plane, "
        f"where it covers {habitat.area:,.6g} km². Every length and rate is now in km.",
        Severity.INPUT,
        code="projected",
        subject=str(source),
    )
    return habitat, projection


def read_features(
    source: VectorSource,
    declared: str | None,
    habitat: Shape,
    projection: Projection | None,
    *,
    clipped: bool = True,
) -> list[Feature]:
    """A layer's polygons in the habitat's plane. Those that miss the habitat come back empty. If
    they are to be `clipped` to it, a note says by how much."""
    with waiting(f"Reading {source.path.name}"):
        layer = read_layer(source, declared if projection else "planar")
    shapes = np.array([feature.shape for feature in layer.features])
    if projection is None:
        _require_planar(layer, source)
    else:
        shapes = _projected(shapes, _system(layer, source, declared, ask=False), projection)
    share = areas_within(shapes, habitat) / (shapely.area(shapes) + 1e-300)
    shapes[share <= 1e-9] = shapely.Polygon()
    features = [
        Feature(f.name, s, f.attributes) for f, s in zip(layer.features, shapes, strict=True)
    ]
    missing = [features[k].name for k in np.flatnonzero(share <= 1e-9)]
    crossing = [
        f"{features[k].name} ({1 - share[k]:.2%} cut off)"
        for k in np.flatnonzero((share > 1e-9) & (share < 1 - _HAIR))
    ]
    if len(missing) == len(features):
        raise InputError(
            f"{source} lies wholly outside the habitat. Check that both files cover the same "
            "place and state their coordinate systems rightly, longitude first."
        )
    if missing:
        note(
            f"{source}: dropped {len(missing):,} of {counted(len(features), 'feature')} outside "
            f"the habitat: {listing(missing)}.",
            Severity.INPUT,
            code="outside-habitat",
            subject=str(source),
        )
    if crossing and clipped:
        note(
            f"{source}: clipped {counted(len(crossing), 'feature')} to the habitat: "
            f"{listing(crossing)}.",
            Severity.INPUT,
            code="clipped",
            subject=str(source),
        )
    return features


def read_points(
    source: VectorSource, declared: str | None, projection: Projection | None
) -> tuple[Array, list[str]]:
    """A layer's points in the habitat's plane, and the name of each one's feature."""
    layer = read_shapes(source, declared if projection else "planar")
    for one in layer.features:
        if one.shape is None or one.shape.is_empty or shapely.get_dimensions(one.shape):
            raise InputError(f"{source}: {one.name} is no point. Keep only points, or centroids.")
    points, owners = shapely.get_coordinates([x.shape for x in layer.features], return_index=True)
    if projection is None:
        _require_planar(layer, source)
    else:
        points = convert(points, _system(layer, source, declared, ask=False), projection.local)
    return points, [layer.features[k].name for k in owners]


def _projected(shapes: Array, crs: str, projection: Projection) -> Array:
    """The shapes in the habitat's plane. Parts on the far side of the globe are left out, since a
    polygon round the antipode would be turned inside out."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    parts = convert_shapes(parts, crs, projection.local)
    points, part = shapely.get_coordinates(parts, return_index=True)
    distance, starts = np.linalg.norm(points, axis=1), np.searchsorted(part, np.arange(len(parts)))
    near = np.minimum.reduceat(distance, starts) < HEMISPHERE
    near &= np.isfinite(np.maximum.reduceat(distance, starts))
    found = np.full(len(shapes), shapely.MultiPolygon())
    if near.any():
        shapely.multipolygons(parts[near], indices=owner[near], out=found)
    for k in np.flatnonzero(~shapely.is_valid(found)):
        found[k] = repaired(found[k])
    return found


def _require_planar(layer: Layer, source: VectorSource) -> None:
    if layer.crs is not None and not parse_crs(layer.crs, str(source)).is_engineering:
        raise InputError(
            f"{source} is georeferenced ({parse_crs(layer.crs, str(source)).name}), but the "
            "landscape is in plain x, y. Give a georeferenced landscape.habitat, without "
            'landscape.crs = "planar".'
        )


def _system(layer: Layer, source: VectorSource, declared: str | None, ask: bool) -> str:
    """The system that the coordinates are in. With `ask`, doubt about lon/lat is an error."""
    left, bottom, right, top = shapely.total_bounds([feature.shape for feature in layer.features])
    degrees = could_be_degrees([feature.shape for feature in layer.features])
    box = f"x from {left:.6g} to {right:.6g}, y from {bottom:.6g} to {top:.6g}"
    if declared is not None:
        parse_crs(declared, "landscape.crs")
    crs = layer.crs or (LON_LAT if layer.json and degrees else declared)
    if crs is None:
        cause = f"is not in longitude and latitude ({box})" if layer.json else "has no .prj file"
        raise InputError(f"{source} {cause}, and states no coordinate system. {_DECLARE}")
    at_sea = max(-left, -bottom, right, top) < 4.5 or (0 <= left <= 1 and 0 <= bottom <= 1)
    if ask and at_sea and layer.crs is None and declared is None:
        raise InputError(
            f"{source} lies at the origin ({box}), so it could be plain x, y or degrees. "
            f'Set landscape.crs to "planar" or to "{LON_LAT}".'
        )
    if parse_crs(crs, str(source)).is_geographic and not degrees:
        raise InputError(
            f"{source} claims longitude and latitude but has {box}. Correct its coordinate "
            "system, or swap its axes."
        )
    return crs
