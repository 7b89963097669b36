"""Opening a raster. GDAL says whether a file is one, whatever its name."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fem_reserves.geometry.grids import EvenGrid
from fem_reserves.readers.band import Band, Pixels, band_number, chosen_variable
from fem_reserves.readers.netcdf_file import is_netcdf, netcdf_band
from fem_reserves.readers.offline import offline
from fem_reserves.readers.projection import is_planar, parse_crs
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.runtime.files import plainly_named, read_text, without_mark

_SURELY = (".tif", ".tiff", ".asc", ".nc", ".img", ".grd")
"""A file with such an ending is a damaged raster, if GDAL does not know it."""
_TEXT_GRIDS = ["AAIGrid", "GRASSASCIIGrid", "GSAG"]
_TEXT = (".csv", ".tsv", ".txt", ".xyz")
_NEVER = (".shp", ".geojson", ".json", ".kml", ".kmz", ".zip", ".fgb", ".xlsx")
"""Some drivers claim any file that has a header file of the same name beside it."""
_DECLINED = r"XYZ|HTTP|WMT?S|WCS|DAAS|EEDAI?|PLMOSAIC|STAC.*|OGCAPI|NGW|PostGISRaster|GeoRaster"
"""Lists of points are read as tables, and descriptions of services not at all."""
_PARTNERS = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}
"""Of a raster's two files, the one that GDAL does not open, and the one that it does."""
_DEGREES = r"(?i)\s*(north|south|east|west):\s*((?:\d+:)*\d+\.?\d*)([NSEW])\s*"
_NO_NUMBER = re.compile(r"(?<!\S)(?![+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?(?!\S))\S+")
_NO_VALUE = r"(?i)(?<!\S)(\*|na|[+-]?nan|null)(?!\S)"


def is_raster(path: Path) -> bool:
    if partner := _PARTNERS.get(path.suffix.lower()):
        raise InputError(f"{path} is half of a raster. Name {path.stem}{partner} instead.")
    if is_netcdf(path) or path.suffix.lower() in _SURELY:
        return True
    if path.suffix.lower() in _NEVER or not find_spec("rasterio"):
        return False
    try:
        with _dataset(path):
            return True
    except InputError as error:
        unknown = "not recognized as" in str(error) or path.suffix.lower() in (*_TEXT, ".gpkg")
        return not unknown


def companions(path: Path) -> list[Path]:
    """The other files that hold a raster's values or its header, as R's .gri does for a .grd."""
    if is_netcdf(path) or not is_raster(path):
        return []
    with suppress(InputError), _dataset(path) as raster:  # Reading it will say what is wrong.
        own = [] if raster.driver in ("GTiff", "AAIGrid") else map(Path, _parts(raster))
        if Path(raster.name) != path:  # It was opened under a plainer name.
            stem = path.name.partition(".")[0]
            own = [path.with_name(stem + "".join(file.suffixes)) for file in own]
        return [file for file in own if file.is_file()]
    return []


@contextmanager
def opened(
    path: Path, variable: str | None, band: int | str | None, declared: str | None
) -> Iterator[Band]:
    """`variable` chooses among several rasters in a file. `declared` is landscape.crs."""
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        if is_netcdf(path):
            yield stack.enter_context(netcdf_band(path, variable, band, declared))
            return
        raster = stack.enter_context(_dataset(path))
        _parts(raster)
        parts = {name.rpartition(":")[2]: name for name in raster.subdatasets}
        if variable is not None or (parts and not raster.count):
            name = parts[chosen_variable(list(parts), variable, path)]
            raster = stack.enter_context(_open(name))
        number = band_number(raster.count, partial(_label, raster), band, path, "1")
        crs, name = raster.crs, raster.descriptions[number - 1] or ""
        attributes = raster.tags() | raster.tags(number)
        attributes |= {"units": unit} if (unit := raster.units[number - 1]) else {}
        packed, count = raster.scales[number - 1] != 1, raster.count
        if raster.driver in _TEXT_GRIDS[:2]:
            raster = stack.enter_context(_checked(raster, path))
        transform = np.reshape(raster.transform[:6], (2, 3))
        if raster.transform.is_identity or raster.transform.is_degenerate:
            if not is_planar(declared):
                raise InputError(
                    f"{path} does not say where it lies. Save it with its georeferencing."
                )
            note(
                f"{path.name} does not say where it lies. Its pixels are unit squares from (0, 0).",
                code="raster-not-placed",
                subject=path.name,
            )
            transform = np.array([[1.0, 0, 0], [0, -1, raster.height]])
        fetch = partial(_fetch, raster, number)
        crs = crs.to_wkt() if crs else None if is_planar(declared) else _system_beside(path)
        grid = EvenGrid(raster.shape, transform)
        name = name or attributes.get("NETCDF_VARNAME", "")
        yield Band(path, grid, crs, fetch, name, attributes, packed, count)


def _label(raster: Any, number: int) -> str:
    """A band's name, or the time and depth that GDAL copied from a NetCDF file."""
    tags = (f"{key} {value}".partition("NETCDF_DIM_") for key, value in raster.tags(number).items())
    return raster.descriptions[number - 1] or ", ".join(text for _, _, text in tags if text)


def _system_beside(path: Path) -> str | None:
    """GDAL reads the .prj of only some formats, and not of a TIFF with a world file."""
    for beside in filter(Path.is_file, map(path.with_suffix, (".prj", ".PRJ"))):
        with suppress(InputError):
            crs = parse_crs(read_text(beside), beside.name)
            note(
                f"{path.name} is in {crs.name}, as {beside.name} says.",
                Severity.INPUT,
                code="crs-from-prj",
                subject=path.name,
            )
            return str(crs.to_wkt())
    return None


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    rasterio = optional_module("rasterio", "geo", f"Reading {path.name}")
    try:
        with (
            offline(),
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"),
            plainly_named(path) as named,
            without_mark(named) as plain,
            _open(str(plain), path.suffix.lower() in _TEXT) as raster,
        ):
            yield raster
    except rasterio.errors.RasterioError as error:
        cause = str(error.__cause__ or error).rstrip(".")
        raise InputError(f"Cannot read {path} as a raster: {cause}. Export it again.") from error


def _open(name: str, text: bool = False) -> Any:
    rasterio = optional_module("rasterio", "geo", f"Reading {name}")
    with rasterio.Env() as gdal:
        drivers = [driver for driver in gdal.drivers() if not re.fullmatch(_DECLINED, driver)]
    return rasterio.io.DatasetReader(name, driver=["GTiff", *_TEXT_GRIDS] if text else drivers)


def _parts(raster: Any, within: tuple[str, ...] = ()) -> list[str]:
    """The other files that a raster is made of. Each source of a virtual raster must open, since
    GDAL may read zeros from one that does not."""
    found = raster.files[1:]
    if raster.driver != "VRT" or "VRTRawRasterBand" in str(raster.tags(ns="xml:VRT")):
        return list(found)
    for name in raster.files[1:] if raster.name not in within else ():
        try:
            with _open(name) as source:
                found += _parts(source, (*within, raster.name))
        except OSError as error:
            raise InputError(
                f"Cannot read {raster.name}: its source {name} is not a raster on this computer, "
                "and fem-reserves never uses the network. Save the data as a GeoTIFF."
            ) from error
    return list(found)


def _fetch(raster: Any, number: int, rows: slice, columns: slice) -> Pixels:
    window = ((rows.start, rows.stop), (columns.start, columns.stop))
    data = raster.read(number, window=window, masked=True)
    values, scale, offset = data.data, raster.scales[number - 1], raster.offsets[number - 1]
    if (scale, offset) != (1, 0):
        values = values * np.float64(scale) + offset
    return Pixels(data.data, values, np.ma.getmaskarray(data))


@contextmanager
def _checked(raster: Any, path: Path) -> Iterator[Any]:
    """GDAL reads a word in an ASCII grid as 0, and shifts the cells that follow a missing one. So
    it gets a copy in which the words for no data, such as GRASS's *, are infinite."""
    lines, found, marked = list[str](), 0, False
    with Path(raster.name).open(errors="replace") as file:
        for number, line in enumerate(file, 1):
            if not found and (key := re.match(r"(?i)\s*(?!nan?\s|null\s+[^:\s])([a-z_]+)", line)):
                if key[1].lower() == "multiplier" and line.split(":")[-1].strip() not in (
                    "1",
                    "1.0",
                ):
                    raise InputError(f"{path}, line {number}: remove the multiplier; give a scale.")
                if angle := re.fullmatch(_DEGREES, line):  # GDAL would read 10:30W as 10.
                    parts = enumerate(angle[2].split(":"))
                    size = sum(float(part) / 60**k for k, part in parts)
                    line = f"{angle[1]}: {-size if angle[3].upper() in 'SW' else size!r}\n"
                    marked = True
                no_number = re.search(_NO_VALUE, line[key.end() :].replace(":", " "))
                lines += [] if no_number or key[1].lower() == "type" else [line]
                continue
            line, count = (
                re.subn(_NO_VALUE, "1e999", line) if re.search("[*nN]", line) else (line, 0)
            )
            if word := _NO_NUMBER.search(line.rstrip("\x1a")):
                raise InputError(f"{path}, line {number}: {word[0]!r} is not a number. Use nodata.")
            found, marked = found + len(line.rstrip("\x1a").split()), marked or count > 0
            lines.append(line)
    if found != (count := raster.width * raster.height):
        raise InputError(
            f"{path} has {found} values, but its header says {count}. Export it again."
        )
    if not marked and (raster.nodata != 0 or raster.driver == "AAIGrid"):
        yield raster
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "grid.asc").write_text("".join(lines), encoding="utf-8")
        with _dataset(Path(folder, "grid.asc")) as copy:
            yield copy
