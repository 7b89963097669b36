"""A NetCDF variable as a raster, by the CF conventions.

GDAL assumes an order of the dimensions and an even spacing, and knows one marker of missing data.
The netCDF4 library unpacks values and masks all that CF calls missing, `valid_range` included.
xarray would not: it reads values outside that range, and cells never written, as data.
"""

import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, optional_module
from fem_reserves.feedback import listing
from fem_reserves.readers.band import Band, Pixels, as_written, band_number, chosen_variable
from fem_reserves.readers.cells import axis_of
from fem_reserves.readers.projection import LON_LAT, is_planar, parse_crs

_ROLES = {
    "standard_name": {
        "lon": "longitude",
        "lat": "latitude",
        "x": "projection_x_coordinate|grid_longitude",
        "y": "projection_y_coordinate|grid_latitude",
    },
    "units": {"lon": "degrees?[_ ]?e(ast)?", "lat": "degrees?[_ ]?n(orth)?"},
    "axis": {"x": "x", "y": "y"},
}
"""The attributes by which CF tells a coordinate, the most specific first."""
_METRES = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1e3, r"ft|f(oo|ee)t": 0.3048}
_SYSTEMS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4_params", "proj4text", "crs")
"""Where GDAL, ArcGIS and R write a coordinate system as text."""
_lock = threading.RLock()
"""The library is not safe in threads."""


class _Axis(NamedTuple):
    role: str
    dimension: str
    variable: Any


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


@contextmanager
def netcdf_band(
    path: Path, name: str | None, band: int | str | None, declared: str | None
) -> Iterator[Band]:
    """North is up, whatever the file's order. Times and depths are the bands."""
    netcdf = optional_module("netCDF4", "geo", f"Reading {path.name}")
    try:
        with _lock, netcdf.Dataset(path) as file:
            _require_whole(file, path)
            yield _band(_variable(file, name, path), band, declared, path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {path} as NetCDF: {error}. Export it again.") from error


def _require_whole(file: Any, path: Path) -> None:
    """The library reads zeros past the end of a classic file."""
    if file.data_model.startswith("NETCDF3"):
        size = sum(math.prod(own.shape) * own.dtype.itemsize for own in file.variables.values())
        if path.stat().st_size < size:
            raise InputError(f"{path} is cut short. Download or export it again.")


def _text(owner: Any, attribute: str) -> str:
    return str(owner.getncattr(attribute)).strip() if attribute in owner.ncattrs() else ""


def _role(variable: Any) -> str | None:
    for attribute, forms in _ROLES.items():
        for role, form in forms.items():
            if re.fullmatch(form, _text(variable, attribute), re.IGNORECASE):
                return (attribute == "axis" and axis_of(variable.name)) or role
    return axis_of(variable.name)


def _within(group: Any) -> dict[str, Any]:
    """The variables of a group and of those inside it."""
    found = {f"{group.path}/{name}".lstrip("/"): own for name, own in group.variables.items()}
    return found | {k: v for inner in group.groups.values() for k, v in _within(inner).items()}


def _visible(group: Any) -> dict[str, Any]:
    """The variables of a group and of those that hold it."""
    return (_visible(group.parent) if group.parent else {}) | dict(group.variables)


def _variable(file: Any, wanted: str | None, path: Path) -> Any:
    every = _within(file)
    keys = ("bounds", "coordinates", "climatology")
    auxiliary = {word for own in every.values() for key in keys for word in _text(own, key).split()}
    maps = {
        name: own
        for name, own in every.items()
        if own.ndim > 1 and np.dtype(own.dtype).kind in "iuf"
        if name == wanted or not (own.name in auxiliary or _role(own))
    }
    if not maps:
        raise InputError(f"{path} holds no variable on a grid. Save points as a table (CSV).")
    placed = [name for name, own in maps.items() if name == wanted or _axes(own)]
    return maps[chosen_variable(placed or list(maps), wanted, path)]


def _axes(variable: Any) -> tuple[_Axis, _Axis] | None:
    """East and north. A dimension's own variable goes before any other that lies along it."""
    found = [
        _Axis(role, dimension, own)
        for own in sorted(_visible(variable.group()).values(), key=lambda own: own.ndim)
        if own.ndim in (1, 2) and {*own.dimensions} <= {*variable.dimensions}
        if (role := _role(own)) and (dimension := _varies_along(own))
    ]
    found.sort(key=lambda axis: axis.variable.name != axis.dimension)
    pairs = [
        (east, north)
        for east in found
        for north in found
        if east.role in ("lon", "x") and north.role in ("lat", "y")
        if east.dimension != north.dimension
    ]
    if not _text(variable, "grid_mapping"):  # Then x and y may only count the columns and rows.
        pairs.sort(key=lambda pair: (pair[0].role, pair[1].role) != ("lon", "lat"))
    return pairs[0] if pairs else None


def _varies_along(coordinate: Any) -> str | None:
    """Some models write a longitude for every cell, though each column has but one."""
    count = math.prod(coordinate.shape)
    limits.require(count, limits.RASTER_PIXELS, f"values of {coordinate.name}", "Resample it.")
    if coordinate.ndim == 1:
        return str(coordinate.dimensions[0])
    steady = [np.ptp(np.ma.getdata(coordinate[:]), axis=k).max() < 1e-6 for k in (1, 0)]
    return str(coordinate.dimensions[steady.index(True)]) if any(steady) else None


def _band(variable: Any, band: int | str | None, declared: str | None, path: Path) -> Band:
    axes, crs = _axes(variable), _system(variable, path)
    others = _visible(variable.group()).values()
    curved = any(own.ndim == 2 and _role(own) in ("lon", "lat") for own in others)
    if curved and not (axes and (crs or axes[0].role == "lon")):
        raise InputError(
            f"{path} is on a curvilinear grid, whose rows do not follow parallels. Resample it to "
            "longitude and latitude, as `cdo remapbil` does."
        )
    if axes is None:
        raise InputError(
            f"{path} does not say where it lies: among the dimensions of {variable.name} "
            f"({listing(variable.dimensions)}), no two have coordinates of east and north. Add "
            "them as lon and lat, or x and y."
        )
    (x, y), in_degrees = (_edges(axis, path) for axis in axes), axes[0].role == "lon"
    if in_degrees and abs(y).min() <= 90:
        if crs and not parse_crs(crs, str(path)).is_geographic:
            crs = parse_crs(crs, str(path)).geodetic_crs.to_wkt()
        stated = _text(axes[0].variable, "units").lower().startswith("degree")
        crs = crs or (LON_LAT if stated or not is_planar(declared) else None)
    elif (system := crs or declared) and not is_planar(system):
        x, y = x * _in_units_of(system, axes[0], path), y * _in_units_of(system, axes[1], path)
    flips = bool(x[0] > x[-1]), bool(y[0] < y[-1])
    x, y = np.sort(x), np.sort(y)[::-1]
    across, down = (x[-1] - x[0]) / (len(x) - 1), (y[-1] - y[0]) / (len(y) - 1)
    even = all(np.ptp(np.diff(own)) <= 1e-6 * abs(own[1] - own[0]) for own in (x, y))

    plane = [axis.dimension for axis in axes]
    sizes = {
        k: n for k, n in zip(variable.dimensions, variable.shape, strict=True) if k not in plane
    }
    count = math.prod(sizes.values())
    limits.require(count, limits.BANDS, f"times and depths in {path}", "Average over them.")
    number = band_number([None] * count, band, path)
    layer = dict(zip(sizes, np.unravel_index(number - 1, [*sizes.values()]), strict=True))
    return Band(
        path,
        (len(y) - 1, len(x) - 1),
        crs,
        np.array([[across, 0, x[0]], [0, down, y[0]]]),
        partial(_fetch, variable, layer, plane, flips),
        None if even else (x, y),
        _text(variable, "standard_name"),
        _text(variable, "units") or None,
    )


def _edges(axis: _Axis, path: Path) -> Array:
    """In the file's order: its own bounds, or else halfway between the centres."""
    own = axis.variable
    given = own[tuple(slice(None) if name == axis.dimension else 0 for name in own.dimensions)]
    centres = np.ma.getdata(given).astype(float)
    if axis.role in ("lon", "lat") and _text(own, "units").lower().startswith("rad"):
        centres = np.degrees(centres)
    if axis.role == "lon" and abs(centres).max(initial=0) <= 720:
        centres = np.unwrap(centres, period=360)
    steps = np.diff(centres)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{path}: {own.name} needs two or more values, which only rise or only fall. Sort the "
            "file by it, or cut out a larger part."
        )
    bounds = _visible(own.group()).get(_text(own, "bounds"))
    if bounds is not None and bounds.shape == (len(centres), 2):
        ends = np.sort(np.ma.getdata(bounds[:]).astype(float))[:, :: int(np.sign(steps[0]))]
        edges = np.append(ends[:, 0], ends[-1, 1])
        if ((edges[:-1] - centres) * (edges[1:] - centres) <= 0).all() and np.diff(edges).all():
            return edges
    rounding = 2 * np.spacing(abs(given).max()) if given.dtype.kind == "f" else 0
    if abs(np.linspace(centres[0], centres[-1], len(centres)) - centres).max() <= rounding:
        first, last = (as_written(centres) if given.dtype == "f4" else centres)[[0, -1]]
        centres = np.linspace(first, last, len(centres))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _system(variable: Any, path: Path) -> str | None:
    pyproj = optional_module("pyproj", "geo", f"Reading {path.name}")
    visible, name = _visible(variable.group()), _text(variable, "grid_mapping").partition(":")[0]
    mapping = next((visible[key] for key in (name, "crs", "spatial_ref") if key in visible), None)
    if mapping is not None:
        with suppress(pyproj.exceptions.CRSError, KeyError):
            return str(pyproj.CRS.from_cf(mapping.__dict__).to_wkt())
    for owner in (own for own in (mapping, variable, variable.group()) if own is not None):
        for text in filter(None, (_text(owner, attribute) for attribute in _SYSTEMS)):
            with suppress(pyproj.exceptions.CRSError):
                return str(pyproj.CRS.from_user_input(text).to_wkt())
    if mapping is not None and _text(mapping, "grid_mapping_name"):
        raise InputError(
            f"{path}: its grid mapping, {mapping.name}, is not a complete coordinate system. Add "
            "the attribute crs_wkt to it."
        )
    return None


def _in_units_of(system: str, axis: _Axis, path: Path) -> float:
    """One of the axis's units, such as a km, in those of the coordinate system."""
    crs, unit = parse_crs(system, "landscape.crs"), _text(axis.variable, "units")
    for form, metres in _METRES.items():
        if found := re.fullmatch(rf"(\d+)? *(?:{form})", unit, re.IGNORECASE):
            metres *= int(found[1] or 1)
            if crs.is_geographic:
                raise InputError(
                    f"{path} has {axis.variable.name} in {unit}, but {crs.name} is in degrees. "
                    "Give the file a grid mapping, or set landscape.crs to its system."
                )
            return float(metres / crs.axis_info[0].unit_conversion_factor)
    return 1.0


def _fetch(
    variable: Any,
    layer: dict[str, Any],
    plane: list[str],
    flips: tuple[bool, bool],
    rows: slice,
    columns: slice,
) -> Pixels:
    index, order = dict(layer), variable.dimensions.index
    for name, part, flip in zip(plane, (columns, rows), flips, strict=True):
        size = variable.shape[order(name)]
        index[name] = slice(size - part.stop, size - part.start) if flip else part

    def read(decoded: bool) -> Any:
        variable.set_auto_maskandscale(decoded)
        data = variable[tuple(index[name] for name in variable.dimensions)]
        data = data.T if order(plane[0]) < order(plane[1]) else data
        return data[:: -1 if flips[1] else 1, :: -1 if flips[0] else 1]

    stored, values = read(False), read(True)
    missing = np.ma.getmaskarray(values) | _also_missing(variable, stored, np.ma.getdata(values))
    if _text(variable, "_Unsigned").lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    return Pixels(stored.astype(stored.dtype.newbyteorder("=")), np.ma.getdata(values), missing)


def _also_missing(variable: Any, stored: Array, values: Array) -> Array:
    """The library passes over a marker or a bound that is text, or not of its variable's type.
    Where whole numbers are packed, one with a fraction can only be of the unpacked values."""

    def numbers(name: str) -> list[float]:
        given = variable.__dict__.get(name, [])
        with suppress(ValueError):
            words = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
            return [float(word) for word in words]
        return []

    def compared(*own: float) -> Array:
        return values if stored.dtype.kind != "f" and any(x % 1 for x in own) else stored

    missing = np.zeros(stored.shape, bool)
    for marker in chain(*map(numbers, ("missing_value", "FillValue", "fill_value"))):
        data = compared(marker)
        missing |= np.isclose(data, marker, 2e-7 * (data.dtype.kind == "f"), 0)
    ends = numbers("valid_range") or [*(numbers("valid_min") or [-math.inf]), *numbers("valid_max")]
    low, high = [*ends, math.inf][:2]
    if (data := compared(*filter(math.isfinite, ends))).dtype.kind == "f":
        missing |= (data < low - 2e-7 * abs(low)) | (data > high + 2e-7 * abs(high))
    return missing
