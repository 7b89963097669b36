"""GeoJSON as people and scripts write it. GDAL would silently drop a part that it cannot read, sort
the features by id, and take "10-11-12" for a date."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.readers.projection import LON_LAT, parse_crs
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import listing, note

Feature = tuple[Any, dict[str, Any]]
"""A geometry and its attributes."""


def features_in(text: str, source: object) -> tuple[list[Feature], str | None]:
    """The features, and the coordinate system that they state."""
    try:
        data = json.loads(text, object_pairs_hook=partial(_without_repeats, source))
    except json.JSONDecodeError as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from error
    if isinstance(data, dict) and ("spatialReference" in data or data.get("type") == "Topology"):
        raise InputError(f"{source} is Esri's JSON or TopoJSON. Export it as GeoJSON.")
    known = {"features", "geometry", "coordinates", "geometries"}
    if not isinstance(data, list) and not (isinstance(data, dict) and known & {*_lower(data)}):
        raise InputError(f'{source} is not GeoJSON: it has no "type", such as "FeatureCollection".')
    systems: set[str | None] = set()
    features = _features(data, None, systems, source)
    if not features:
        raise InputError(f"{source} is empty: the layer has no features.")
    if len(stated := sorted(filter(None, systems))) > 1 and not _alike(stated, source):
        raise InputError(f"{source} mixes the systems {listing(stated)}. Export it in one.")
    if stated and None in systems and not _alike([*stated, LON_LAT], source):
        raise InputError(f"{source} states {stated[0]} for only some features. Export it in one.")
    shapes = [(_shape(geometry, source, k), own) for k, (geometry, own) in enumerate(features)]
    try:
        crs = stated and (LON_LAT if _alike([*stated, LON_LAT], source) else stated[0])
        return shapes, parse_crs(crs, str(source)).to_string() if crs else None
    except InputError:
        note(
            f"{source} states the unknown coordinate system {stated[0]!r}, which was ignored.",
            code="unknown-crs",
            subject=str(source),
        )
        return shapes, None


def _without_repeats(source: object, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dict. A repeated member that holds shapes is refused, since only the last
    would be kept."""
    found = dict(pairs)
    if len(found) == len(pairs):
        return found
    for key, value in pairs:
        if key in ("features", "geometry", "coordinates") and value != found[key]:
            raise InputError(
                f'{source} has "{key}" twice within one pair of braces. Join the two lists, or '
                "give each feature its own braces."
            )
    return found


def _lower(item: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in item.items()}


def _alike(systems: list[str], source: object) -> bool:
    first, *others = (parse_crs(name, str(source)) for name in systems)
    return all(first.equals(other, ignore_axis_order=True) for other in others)


def _features(
    item: Any, crs: str | None, systems: set[str | None], source: object
) -> list[Feature]:
    """Each geometry with its attributes, however a script has nested them, and whatever their
    "type" says. The coordinate system of each is added to `systems`."""
    if isinstance(item, list):
        return [found for inner in item for found in _features(inner, crs, systems, source)]
    if not isinstance(item, dict):
        note(
            f"{source}: {item!r:.40} among its features is no feature, and was left out.",
            code="not-a-feature",
            subject=str(source),
        )
        return []
    item = _lower(item)
    crs, own = _system_of(item, source) or crs, item.get("properties")
    own = own if isinstance(own, dict) else {}
    if isinstance(item.get("features"), list):
        total = item.get("numbermatched", item.get("totalfeatures"))
        cut = item.get("exceededtransferlimit") or own.get("exceededTransferLimit")
        if cut or (isinstance(total, int) and total > len(item["features"])):
            note(
                f"{source} says that its server sent only {len(item['features']):,} of the "
                "features. Download the rest, if you need them.",
                code="incomplete-download",
                subject=str(source),
            )
        return _features(item["features"], crs, systems, source)
    own = ({"id": item["id"]} if "id" in item else {}) | own
    drawn = "geometry" not in item and ("coordinates" in item or "geometries" in item)
    geometry = item if drawn else item.get("geometry") or None
    if isinstance(geometry, dict):
        if {"geometry", "features"} & {*geometry}:
            return [(x, own | y) for x, y in _features(geometry, crs, systems, source)]
        systems.add(_system_of(geometry, source) or crs)
    return [(geometry, own)]


def _system_of(item: dict[str, Any], source: object) -> str | None:
    if not item.get("crs"):
        return None
    with suppress(KeyError, TypeError, AttributeError):
        return str(_lower(_lower(item["crs"])["properties"])["name"])
    raise InputError(f"{source} has a crs that is not a name. Remove it; set landscape.crs.")


def _shape(geometry: Any, source: object, number: int) -> Shape | None:
    """A line comes back empty, since none is used."""

    def polygon(rings: Any) -> Shape:
        arrays = [np.array([point[:2] for point in ring]) for ring in rings]
        if any(len(x) and (x.shape[1:] != (2,) or x.dtype.kind not in "iuf") for x in arrays):
            raise ValueError
        shell, *holes = [x if len(x) > 2 else None for x in arrays] or [None]
        holes = [x for x in holes if x is not None]
        if shell is None and holes:
            raise ValueError
        return shapely.Polygon(shell, holes)

    if not geometry:
        return None
    with suppress(AttributeError, KeyError, TypeError, ValueError, shapely.errors.GEOSException):
        own = _lower(geometry)
        kind, points = own["type"].lower(), own.get("coordinates") or []
        if kind == "geometrycollection":
            return shapely.GeometryCollection(
                [_shape(x, source, number) for x in own["geometries"]]
            )
        if kind in ("polygon", "multipolygon"):
            return (
                polygon(points)
                if kind == "polygon"
                else shapely.MultiPolygon([*map(polygon, points)])
            )
        if kind in ("point", "multipoint") and points:
            return shapely.MultiPoint([x[:2] for x in ([points] if kind == "point" else points)])
        if kind.removeprefix("multi") in ("point", "linestring"):
            return shapely.from_wkt(f"{kind} EMPTY")
    raise InputError(
        f"{source}: the geometry of feature {number} (counted from 0) cannot be read. Check that "
        'it has a "type", such as "Polygon", and numbers in as many brackets as that type needs.'
    )
