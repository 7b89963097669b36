"""Opening GeoJSON, Shapefile, GeoPackage, KML and file geodatabases, as they were written.

GDAL guesses at some things, and each guess has changed someone's data. This module undoes them.
"""

import json
import re
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely

from fem_reserves import limits
from fem_reserves.errors import InputError, did_you_mean, optional_module
from fem_reserves.feedback import Severity, listing, note
from fem_reserves.files import plainly_named, read_text
from fem_reserves.geometry.layout import Shape
from fem_reserves.readers.band import as_written

_JSON = (".geojson", ".json")
_SUFFIXES = (*_JSON, ".shp", ".gpkg", ".fgb", ".kml")
Where = Mapping[str, Sequence[Any]]
Attributes = dict[str, Any]


@dataclass(frozen=True)
class VectorSource:
    """A file and the part of it to read. `key` is the scenario key, for messages."""

    key: str
    path: Path
    layer: str | None = None
    where: Where | None = None
    name_field: str | None = None
    id_field: str | None = None

    @property
    def option(self) -> str:
        """The start of the keys that choose a layer or features."""
        return self.key.removesuffix("_file")

    def __str__(self) -> str:
        return f"{self.key} ({self.path.name})"


class Records(NamedTuple):
    """`crs` is None where the file states none; a `json` file then means lon/lat."""

    shapes: list[Shape]
    attributes: list[Attributes]
    crs: str | None
    json: bool


def read_records(source: VectorSource) -> Records:
    """Every feature of the chosen layer, in the file's order."""
    with plainly_named(source.path) as path:
        return _records(path, source)


def has_shapes(path: Path) -> bool:
    """Whether it is a GeoPackage with a layer of shapes."""
    if path.suffix.lower() != ".gpkg":
        return False
    pyogrio = optional_module("pyogrio", "geo", f"Reading {path.name}")
    with plainly_named(path) as plain, suppress(pyogrio.errors.DataSourceError):
        return any(kind is not None for _, kind in pyogrio.list_layers(plain))
    return False


def _records(path: Path, source: VectorSource) -> Records:
    suffix = path.suffix.lower()
    if suffix in _JSON:
        return _geojson(read_text(source.path), source)
    if suffix == ".kml":
        return _read_kml(path.read_bytes(), source)
    if suffix in (".zip", ".kmz"):
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
            limits.require(size, limits.DATA_FILE_BYTES, f"bytes in {path}", "Zip less.")
            names = [name for name in archive.namelist() if "__MACOSX" not in name]
            member = _choose_member(names, source)
            if member.lower().endswith(_JSON):
                return _geojson(archive.read(member), source)
            if member.lower().endswith(".kml"):
                return _read_kml(archive.read(member), source)
        dataset = f"/vsizip/{{{path}}}/{member}"
    elif suffix in _SUFFIXES:
        dataset, member, names = str(path), path.name, [p.name for p in path.parent.iterdir()]
    else:
        raise InputError(f"{source} must be one of {', '.join(_SUFFIXES)}, .kmz or .zip.")
    if not member.lower().endswith(".shp"):
        return _read(dataset, source)
    beside = {name.lower().removeprefix(member.lower().removesuffix(".shp")) for name in names}
    if ".shx" not in beside:
        raise InputError(
            f"{source} lacks its .shx file. A Shapefile is several files: keep the .shp, .shx, "
            ".dbf and .prj together."
        )
    records = _read(dataset, source)
    return records if ".cpg" in beside else _as_utf8(records, source)


def _read(dataset: str | bytes, source: VectorSource, layered: bool = True) -> Records:
    pyogrio = optional_module("pyogrio", "geo", f"Reading {source}")
    layer = _choose_layer(pyogrio.list_layers(dataset), source) if layered else None
    options = {"layer": layer, "return_fids": True, "datetime_as_string": True}
    meta, rows, wkb, columns = pyogrio.raw.read(dataset, force_2d=True, **options)
    if wkb is None or not len(wkb):
        raise InputError(f"{source} is empty: the layer has no features with a geometry.")
    table = {}
    for name, kind, column in zip(meta["fields"], meta["dtypes"], columns, strict=True):
        values = (as_written(column) if column.dtype == np.float32 else column).tolist()
        if column.dtype.kind == "f" and str(kind).startswith(("int", "bool")):
            # One null has made the whole column floats, which cannot hold a large id.
            where = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
            _, known, _, (exact,) = pyogrio.raw.read(
                dataset, columns=[name], where=where, read_geometry=False, **options
            )
            values = list(map(dict(zip(known, exact.tolist(), strict=True)).get, rows))
        table[str(name)] = list(map(_plain, values))
    key = pyogrio.read_info(dataset, layer=layer)["fid_column"] if layered else ""
    if key and key.lower() not in ("fid", *map(str.lower, table)):
        table = {key: rows.tolist()} | table  # GDAL hides the column that is a table's key.
    attributes = [{name: values[k] for name, values in table.items()} for k in range(len(wkb))]
    crs = None if "Undefined" in str(meta["crs"])[:40] else meta["crs"]
    return Records(list(shapely.from_wkb(wkb, on_invalid="fix")), attributes, crs, False)


def _plain(value: Any) -> Any:
    """A list or an object becomes its JSON."""
    if isinstance(value, list | dict | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)
    return None if value != value else value


def _geojson(text: str | bytes, source: VectorSource) -> Records:
    """GDAL gets only the shapes. It would sort by id, and take "10-11-12" for a date."""
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from error
    if isinstance(data, list) or (
        isinstance(data, dict) and {"geometry", "features"} & {*data} == {"geometry"}
    ):
        crs = {"crs": data["crs"]} if isinstance(data, dict) and "crs" in data else {}
        data = crs | {"features": data if isinstance(data, list) else [data]}
    if isinstance(data, dict) and ("spatialReference" in data or data.get("type") == "Topology"):
        raise InputError(f"{source} is Esri's JSON or TopoJSON. Export it as GeoJSON.")
    if isinstance(data, dict) and isinstance(data.get("features"), list):
        data |= {"type": "FeatureCollection", "features": _flattened(data["features"])}
    if not isinstance(data, dict) or "type" not in data:
        raise InputError(f'{source} is not GeoJSON: it has no "type", such as "FeatureCollection".')
    if data.get("features") == []:
        raise InputError(f"{source} is empty: the layer has no features.")
    stated = bool(data.get("crs"))
    if stated and not (isinstance(data["crs"], dict) and "name" in str(data["crs"]).lower()):
        raise InputError(f"{source} has a crs that is not a name. Remove it; set landscape.crs.")
    features = data.get("features", [])
    given: list[Attributes] = []
    drawn: list[bool] = []
    for number, feature in enumerate(features if isinstance(features, list) else ()):
        if not isinstance(feature, dict):
            note(f"{source}: item {number} of its features is no feature, and was left out.")
            continue
        own = feature.get("properties")
        named = {"id": feature.pop("id")} if "id" in feature else {}
        if "geometry" not in feature and ("coordinates" in feature or "geometries" in feature):
            feature["geometry"] = dict(feature)
        # GDAL passes over whatever is not marked as a feature.
        feature |= {"type": "Feature", "properties": {"place": len(given)}}
        geometry = feature.setdefault("geometry", None)
        if not _well_formed(geometry):
            raise _unreadable(source, len(given))
        drawn.append(bool(geometry and geometry.get("coordinates")))
        given.append(named | (own if isinstance(own, dict) else {}))
    records = _read(json.dumps(data).encode(), source, layered=False)
    for shape, read in zip(records.shapes, records.attributes, strict=True):
        if shape is None and given and drawn[read["place"]]:
            raise _unreadable(source, read["place"])
    names = dict.fromkeys(name for own in given for name in own)
    attributes = [
        {name: _plain(given[read["place"]].get(name)) for name in names} if given else read
        for read in records.attributes
    ]
    return Records(records.shapes, attributes, records.crs if stated else None, True)


def _flattened(features: list[Any]) -> list[Any]:
    """A script that joins files often puts whole collections among the features."""
    found = []
    for item in features:
        if isinstance(item, dict) and isinstance(item.get("features"), list) and "crs" not in item:
            found += _flattened(item["features"])
        else:
            found.append(
                {k.lower(): x for k, x in item.items()} if isinstance(item, dict) else item
            )
    return found


def _well_formed(geometry: Any) -> bool:
    """GDAL passes over a part that has no type, or too few brackets."""

    def nested(value: Any, depth: int) -> bool:
        if not isinstance(value, list) or not depth:
            return not depth and isinstance(value, int | float)
        return all(nested(inner, depth - 1) for inner in (value if depth > 2 else value[:1]))

    if not geometry:
        return True
    if not isinstance(geometry, dict) or "type" not in geometry:
        return False
    if isinstance(parts := geometry.get("geometries"), list):
        return all(map(_well_formed, parts))
    depth = {"polygon": 3, "multipolygon": 4}.get(str(geometry["type"]).lower())
    return depth is None or nested(geometry.get("coordinates") or [], depth)


def _unreadable(source: VectorSource, number: int) -> InputError:
    return InputError(
        f"{source}: the geometry of feature {number} (counted from 0) cannot be read. Check that "
        'it has a "type", such as "Polygon", and numbers in as many brackets as that type needs.'
    )


def _read_kml(data: bytes, source: VectorSource) -> Records:
    """Shapes that are in no named folder make a layer that is named after the file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[!?#;{}]", "_", source.path.stem) + ".kml")
        copy.write_bytes(_kml(data))
        return _read(str(copy), source)


def _kml(data: bytes) -> bytes:
    """GDAL knows few of the encodings that XML may declare, and keeps one ring of each
    innerBoundaryIs, where Google Earth writes several."""
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)[^>]*>", data)
    if declared:
        data = data[declared.end() :].decode(declared[1].decode()).encode()
    elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = re.sub(r"^<\?xml[^>]*>", "", data.decode("utf-16")).encode()

    def one_each(boundary: re.Match[bytes]) -> bytes:
        rings = re.findall(rb"(?s)<(?:\w+:)?LinearRing\b.*?</(?:\w+:)?LinearRing>", boundary[2])
        return b"".join(b"<%b>%b</%b>" % (boundary[1], ring, boundary[1]) for ring in rings)

    return re.sub(rb"(?s)<((?:\w+:)?innerBoundaryIs)\b[^>/]*>(.*?)</\1>", one_each, data)


def _as_utf8(records: Records, source: VectorSource) -> Records:
    """A Shapefile that names no encoding is read as Latin-1, which accepts anything. Accented text
    that is also valid UTF-8 was all but surely written so."""

    def decoded(value: Any) -> Any:
        return value.encode("latin-1").decode() if isinstance(value, str) else value

    try:
        attributes = [
            {decoded(k): decoded(v) for k, v in own.items()} for own in records.attributes
        ]
    except UnicodeError:
        return records
    if attributes != records.attributes:
        note(
            f"{source} has no .cpg file to name its encoding. Its text was read as UTF-8.",
            Severity.RECORD,
        )
    return records._replace(attributes=attributes)


def _choose_member(names: list[str], source: VectorSource) -> str:
    folders = (re.match(r"(?i).*\.gdb(?=/)", name) for name in names)
    members = [name for name in names if name.lower().endswith(_SUFFIXES)]
    members += dict.fromkeys(folder[0] for folder in folders if folder)
    named = [name for name in members if PurePosixPath(name).stem == source.layer]
    if len(named or members) == 1:
        return (named or members)[0]
    if not members:
        raise InputError(
            f"{source} holds none of {', '.join(_SUFFIXES)}, .gdb. Unzip a raster or an inner zip."
        )
    stems = listing([PurePosixPath(name).stem for name in members])
    raise InputError(f"{source} holds several files: {stems}. Name one in {source.option}_layer.")


def _choose_layer(layers: Any, source: VectorSource) -> int:
    places = {str(name): k for k, (name, kind) in enumerate(layers) if kind is not None}
    names = list(places)
    if not names:
        raise InputError(f"{source} is empty: it has no layer with geometries.")
    if len(names) == 1 and (source.layer is None or source.path.suffix.lower() == ".zip"):
        return places[names[0]]
    areas = [str(name) for name, kind in layers if "Polygon" in str(kind)]
    if source.layer is None and len(areas) == 1 and not any("Unknown" in str(k) for _, k in layers):
        note(f"{source}: read the layer {areas[0]}, the only one of polygons.", Severity.RECORD)
        return places[areas[0]]
    if source.layer is None:
        raise InputError(
            f"{source} has several layers: {listing(names)}. Name one in {source.option}_layer."
        )
    if source.layer not in names:
        hint = did_you_mean(source.layer, names)
        raise InputError(f"{source} has no layer {source.layer!r}. {hint}")
    return places[source.layer]
