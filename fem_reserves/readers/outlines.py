"""Placing a file's polygons in the plane of the computation."""

from dataclasses import replace

import numpy as np
import shapely

from fem_reserves.errors import InputError
from fem_reserves.feedback import listing, note
from fem_reserves.geometry.layout import Feature, Shape, polygons_of, repaired
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.projection import (
    HEMISPHERE,
    LON_LAT,
    Projection,
    convert_shape,
    could_be_degrees,
    is_planar,
    parse_crs,
)
from fem_reserves.readers.vector_file import Layer, read_layer

_DECLARE = 'Set landscape.crs to its code, such as "EPSG:32610", or to "planar" for plain x, y.'


def read_habitat(source: VectorSource, declared: str | None) -> tuple[Shape, Projection | None]:
    """The union of a layer's polygons, and the projection that took it to km, if any did."""
    layer = read_layer(source, declared)
    shapes = [feature.shape for feature in layer.features]
    if len(shapes) > 1:
        note(f"{source}: its {len(shapes)} features were merged into one habitat.")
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
        f"where it covers {habitat.area:,.6g} km². Every length and rate is now in km."
    )
    return habitat, projection


def read_features(
    source: VectorSource, declared: str | None, habitat: Shape, projection: Projection | None
) -> list[Feature]:
    """A layer's polygons in the habitat's plane. Those that miss the habitat come back empty."""
    layer = read_layer(source, declared if projection else "planar")
    features = layer.features
    if projection is None:
        _require_planar(layer, source)
    else:
        crs = _system(layer, source, declared, ask=False)
        features = [replace(f, shape=_projected(f.shape, crs, projection)) for f in features]
    shapely.prepare(habitat)
    missing, crossing = [], []
    for index, feature in enumerate(features):
        if habitat.covers(feature.shape):
            continue
        area = habitat.intersection(feature.shape).area if habitat.intersects(feature.shape) else 0
        if area <= 1e-9 * feature.shape.area:
            missing.append(feature.name)
            features[index] = replace(feature, shape=shapely.Polygon())
        elif area < (1 - 1e-4) * feature.shape.area:
            crossing.append(f"{feature.name} ({1 - area / feature.shape.area:.2%} cut off)")
    if len(missing) == len(features):
        raise InputError(
            f"{source} lies wholly outside the habitat. Check that both files cover the same "
            "place and state their coordinate systems rightly, longitude first."
        )
    if missing:
        note(
            f"{source}: dropped {len(missing)} of {len(features)} features that lie outside the "
            f"habitat: {listing(missing)}."
        )
    if crossing:
        note(f"{source}: clipped {len(crossing)} features to the habitat: {listing(crossing)}.")
    return features


def _projected(shape: Shape, crs: str, projection: Projection) -> Shape:
    """Parts on the far side of the globe are left out: one about the antipode turns inside out."""
    parts = [convert_shape(part, crs, projection.local) for part in polygons_of(shape)]
    reach = [np.linalg.norm(shapely.get_coordinates(part), axis=1) for part in parts]
    near = [
        part
        for part, distance in zip(parts, reach, strict=True)
        if np.isfinite(distance).all() and distance.min() < HEMISPHERE
    ]
    return repaired(shapely.MultiPolygon(near))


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
