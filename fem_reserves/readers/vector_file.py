"""Reading polygons from GeoJSON, Shapefile, GeoPackage and KML, zipped or not."""

import json
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from fem_reserves import limits
from fem_reserves.errors import InputError, did_you_mean, optional_module
from fem_reserves.feedback import listing, note
from fem_reserves.files import read_text
from fem_reserves.geometry.layout import Feature, polygons_of, repaired

_JSON = (".geojson", ".json")
_SUFFIXES = (*_JSON, ".shp", ".gpkg", ".kml")
Where = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class VectorSource:
    """A file and the part of it to read. `key` is the scenario key, for messages."""

    key: str
    path: Path
    layer: str | None = None
    where: Where | None = None
    name_field: str | None = None

    @property
    def option(self) -> str:
        """The start of the keys that choose a layer or features."""
        return self.key.removesuffix("_file")

    def __str__(self) -> str:
        return f"{self.key} ({self.path.name})"


@dataclass(frozen=True)
class Layer:
    """Valid polygons. `crs` is None where the file states none; `json` files then mean lon/lat."""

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
        text = str(value).strip().casefold()
        if not any(value == x or text == str(x).strip().casefold() for x in wanted):
            return False
    return True


def read_layer(source: VectorSource) -> Layer:
    """The polygons of one layer that pass the filter, repaired. Every change is noted."""
    pyogrio = optional_module("pyogrio", "geo", f"Reading {source}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset, is_json, stated = _dataset(source)
            layer = None if is_json else _choose_layer(pyogrio.list_layers(dataset), source)
            meta, _, wkb, columns = pyogrio.raw.read(dataset, layer=layer, force_2d=True)
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be read: {error}. Export it again.") from error
    if wkb is None or not len(wkb):
        raise InputError(f"{source} is empty: the layer has no features with a geometry.")
    rows = zip(*(column.tolist() for column in columns), strict=True)
    fields = [str(field) for field in meta["fields"]]
    features = []
    for index, shape in enumerate(shapely.from_wkb(wkb, on_invalid="fix")):
        values = dict(zip(fields, next(rows, ()), strict=True))
        features.append(Feature(_name(values, index, source), shape, values))
    crs = meta["crs"] if stated and "Undefined" not in str(meta["crs"])[:40] else None
    return Layer(_polygons(_filtered(features, source), source), crs, is_json)


def _dataset(source: VectorSource) -> tuple[str | bytes, bool, bool]:
    """What GDAL should open, whether it is GeoJSON, and whether it may state its system."""
    path, suffix = source.path, source.path.suffix.lower()
    if suffix in _JSON:
        return _geojson(read_text(path), source)
    if suffix in (".zip", ".kmz"):
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
            limits.require(size, limits.DATA_FILE_BYTES, f"bytes in {path}", "Zip less.")
            names = [name for name in archive.namelist() if "__MACOSX" not in name]
            member = _choose_member(names, source)
            if member.lower().endswith(_JSON):
                return _geojson(archive.read(member), source)
        _require_index(member, names, source)
        return f"/vsizip/{{{path}}}/{member}", False, True
    if suffix == ".kml":  # GDAL knows few of the encodings that XML may declare.
        data = path.read_bytes()
        if declared := re.match(rb"<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)[^>]*>", data):
            return data[declared.end() :].decode(declared[1].decode()).encode(), False, True
    if suffix not in _SUFFIXES:
        raise InputError(f"{source} must be one of {', '.join(_SUFFIXES)}, .kmz or .zip.")
    _require_index(path.name, [sibling.name for sibling in path.parent.iterdir()], source)
    return str(path), False, True


def _geojson(text: str | bytes, source: VectorSource) -> tuple[bytes, bool, bool]:
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from error
    if not isinstance(data, dict) or "type" not in data:
        raise InputError(f'{source} is not GeoJSON: it has no "type", such as "FeatureCollection".')
    if data.get("features") == []:
        raise InputError(f"{source} is empty: the layer has no features.")
    stated = bool(data.get("crs"))
    if stated and not (isinstance(data["crs"], dict) and "name" in str(data["crs"]).lower()):
        raise InputError(f"{source} has a crs that is not a name. Remove it; set landscape.crs.")
    return json.dumps(data).encode(), True, stated


def _choose_member(names: list[str], source: VectorSource) -> str:
    members = [name for name in names if name.lower().endswith(_SUFFIXES)]
    named = [name for name in members if PurePosixPath(name).stem == source.layer]
    if len(named or members) == 1:
        return (named or members)[0]
    if not members:
        raise InputError(f"{source} holds none of {', '.join(_SUFFIXES)}. Unzip any inner zip.")
    stems = listing([PurePosixPath(name).stem for name in members])
    raise InputError(f"{source} holds several files: {stems}. Name one in {source.option}_layer.")


def _require_index(name: str, siblings: list[str], source: VectorSource) -> None:
    index = name.lower().removesuffix(".shp") + ".shx"
    if name.lower().endswith(".shp") and index not in map(str.lower, siblings):
        raise InputError(
            f"{source} lacks its .shx file. A Shapefile is several files: keep the .shp, .shx, "
            ".dbf and .prj together."
        )


def _choose_layer(layers: Any, source: VectorSource) -> int:
    places = {str(name): k for k, (name, kind) in enumerate(layers) if kind is not None}
    names = list(places)
    if not names:
        raise InputError(f"{source} is empty: it has no layer with geometries.")
    if len(names) == 1 and (source.layer is None or source.path.suffix.lower() == ".zip"):
        return places[names[0]]
    if source.layer is None:
        raise InputError(
            f"{source} has several layers: {listing(names)}. Name one in {source.option}_layer."
        )
    if source.layer not in names:
        hint = did_you_mean(source.layer, names)
        raise InputError(f"{source} has no layer {source.layer!r}. {hint}")
    return places[source.layer]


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
    kept = [feature for feature in features if matches(feature, source.where, key)]
    if not kept:
        name = next(iter(source.where))
        values = sorted({str(attribute(feature, name, key)) for feature in features})
        raise InputError(f"{key} matches no feature of {source}. {name} is: {listing(values, 20)}.")
    note(f"{source}: {key} keeps {len(kept)} of {len(features)} features.")
    return kept


def _polygons(features: list[Feature], source: VectorSource) -> list[Feature]:
    kept, dropped, mended = [], [], []
    for feature in features:
        if not np.isfinite(shapely.get_coordinates(feature.shape)).all():
            raise InputError(f"{source}: {feature.name} has a coordinate that is not a number.")
        parts = polygons_of(feature.shape)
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
            f"{source}: dropped {len(dropped)} features with no readable area: {listing(dropped)}."
        )
    if mended:
        note(f"{source}: repaired {len(mended)} invalid polygons: {listing(mended)}.")
    return kept
