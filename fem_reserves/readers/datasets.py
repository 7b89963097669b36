"""Opening GeoJSON, Shapefile, GeoPackage, KML and file geodatabases, as they were written.

GDAL guesses at some things, and each guess has changed someone's data. This module undoes them.
"""

import json
import re
import tempfile
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.readers.band import as_written
from fem_reserves.readers.geojson_text import features_in
from fem_reserves.readers.kml_text import PLACEMARK, check_placemarks, standard_kml
from fem_reserves.readers.offline import offline
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError, did_you_mean, optional_module
from fem_reserves.runtime.feedback import Severity, counted, listing, note
from fem_reserves.runtime.files import decoded, encoding_of, plainly_named, read_text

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


class Layer(NamedTuple):
    """`crs` is None where the file states none; a `json` file then means lon/lat."""

    shapes: list[Shape]
    attributes: list[Attributes]
    crs: str | None
    json: bool


def read_records(source: VectorSource) -> Layer:
    """Every feature of the chosen layer, in the file's order."""
    with offline(), plainly_named(source.path) as path:
        return _records(path, source)


def is_vector(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() in (*_SUFFIXES, ".zip", ".kmz")


def has_shapes(path: Path) -> bool:
    """Whether it is a GeoPackage with a layer of shapes."""
    if path.suffix.lower() != ".gpkg":
        return False
    pyogrio = optional_module("pyogrio", "geo", f"Reading {path.name}")
    with offline(), plainly_named(path) as plain, suppress(pyogrio.errors.DataSourceError):
        return any(kind is not None for _, kind in pyogrio.list_layers(plain))
    return False


def _records(path: Path, source: VectorSource) -> Layer:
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
                size = archive.getinfo(member).file_size
                remedy = "Save it as a GeoPackage."
                limits.require(size, limits.TEXT_FILE_BYTES, f"bytes in {member}", remedy)
                return _geojson(decoded(archive.read(member), member), source)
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
    stem = member.lower().removesuffix(".shp")
    files = {name.lower().removeprefix(stem): name for name in names}
    records = _read(dataset, source)
    _require_matched(lambda ending: _start_of(path, files.get(ending)), records.shapes, source)
    return records if ".cpg" in beside else _recoded(records, source)


def _start_of(path: Path, name: str | None) -> tuple[bytes, int]:
    """The header and the size of a file in this archive, or else beside this file."""
    if name is None:
        return b"", 0
    if path.suffix.lower() == ".shp":
        with path.with_name(name).open("rb") as file:
            return file.read(32), path.with_name(name).stat().st_size
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        return member.read(32), archive.getinfo(name).file_size


def _require_matched(
    start: Callable[[str], tuple[bytes, int]], read: list[Shape], source: VectorSource
) -> None:
    """Check that a Shapefile's parts are whole and of equal length. GDAL silently stops at the end
    of the shortest, and pairs shapes with rows by their order."""
    (shapes, size), (index, _), (table, _) = map(start, (".shp", ".shx", ".dbf"))
    if size < 2 * int.from_bytes(shapes[24:28]) and read[-1] is None:
        raise InputError(f"{source} is cut short. Download or export it again.")
    count, rows = (int.from_bytes(index[24:28]) - 50) // 4, int.from_bytes(table[4:8], "little")
    if table and rows != count:
        text = (
            f"{source} has {counted(count, 'shape')}, but {counted(rows, 'row')} in its .dbf. "
            "Export it again, and do not add, delete or sort rows in a spreadsheet."
        )
        if len(read) < count:
            raise InputError(text)
        note(text, code="shapefile-rows-differ", subject=str(source))


def _read(dataset: str, source: VectorSource) -> Layer:
    pyogrio = optional_module("pyogrio", "geo", f"Reading {source}")
    layer = _choose_layer(pyogrio.list_layers(dataset), source)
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
    key = pyogrio.read_info(dataset, layer=layer)["fid_column"]
    if key and key.lower() not in ("fid", *map(str.lower, table)):
        table = {key: rows.tolist()} | table  # GDAL hides the column that is a table's key.
    attributes = [{name: values[k] for name, values in table.items()} for k in range(len(wkb))]
    crs = None if "Undefined" in str(meta["crs"])[:40] else meta["crs"]
    return Layer(list(shapely.from_wkb(wkb, on_invalid="fix")), attributes, crs, False)


def _plain(value: Any) -> Any:
    """A list or an object becomes its JSON."""
    if isinstance(value, list | dict | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)
    return None if value != value else value


def _geojson(text: str, source: VectorSource) -> Layer:
    features, crs = features_in(text, source)
    names = dict.fromkeys(name for _, own in features for name in own)
    attributes = [{name: _plain(own.get(name)) for name in names} for _, own in features]
    return Layer([shape for shape, _ in features], attributes, crs, True)


def _read_kml(data: bytes, source: VectorSource) -> Layer:
    """Shapes that are in no named folder make a layer that is named after the file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[!?#;{}]", "_", source.path.stem) + ".kml")
        copy.write_bytes(data := standard_kml(data, source.path.name))
        check_placemarks(data, source)
        records = _read(str(copy), source)
        pyogrio = optional_module("pyogrio", "geo", f"Reading {source}")
        others = [str(name) for name, _ in pyogrio.list_layers(copy) if name != source.layer]
    if source.layer and others and len(records.shapes) < len(re.findall(PLACEMARK, data)):
        note(
            f"{source}: only the shapes directly in the folder {source.layer} were read, and none "
            f"of: {listing(others)}.",
            code="kml-folders-not-read",
            subject=str(source),
        )
    return records


def _recoded(records: Layer, source: VectorSource) -> Layer:
    """GDAL reads a Shapefile that names no encoding as Latin-1, which gives back its bytes. They
    are decoded again as any other text is."""
    try:
        data = json.dumps(records.attributes, ensure_ascii=False).encode("latin-1")
        encoding = encoding_of(data)
        attributes = json.loads(data.decode(encoding))
    except UnicodeError:
        return records
    if attributes != records.attributes:
        note(
            f"{source} has no .cpg file to name its encoding. It was read as {encoding.upper()}.",
            Severity.RECORD,
            code="encoding",
            subject=str(source),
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
        note(
            f"{source}: read the layer {areas[0]}, the only one of polygons.",
            Severity.RECORD,
            code="layer-chosen",
            subject=str(source),
        )
        return places[areas[0]]
    if source.layer is None:
        raise InputError(
            f"{source} has several layers: {listing(names)}. Name one in {source.option}_layer."
        )
    if source.layer not in names:
        hint = did_you_mean(source.layer, names)
        raise InputError(f"{source} has no layer {source.layer!r}. {hint}")
    return places[source.layer]
