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

from fem_reserves.readers.band import (
    Band,
    Pixels,
    as_written,
    band_number,
    chosen_variable,
    unapplied_factor,
)
from fem_reserves.readers.cells import axis_of
from fem_reserves.readers.projection import LON_LAT, is_planar, parse_crs
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import listing, note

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
_NAMES = {
    "lon": r"nav_lon|lon_(rho|psi|[tuv])|longitude",
    "lat": r"nav_lat|lat_(rho|psi|[tuv])|latitude",
    "x": "rlon",
    "y": "rlat",
}
"""What models call their coordinates, by name or by long name."""
_MARKERS = ("_FillValue", "missing_value", "FillValue", "fill_value", "nodata", "nodatavals")
_GAP = 4
"""A step this many times longer than those beside it is a gap between two parts of a grid."""
_METRES = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1e3, r"ft|f(oo|ee)t": 0.3048}
_SYSTEMS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4_params", "proj4text", "crs")
"""Where GDAL, ArcGIS and R write a coordinate system as text."""
_CODES = ("epsg_code", "EPSG_code", "epsg", "EPSG")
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
    """Refuse a file that is cut short. The library would read zeros past the end of a classic
    file."""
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
    names = variable.name, _text(variable, "long_name")
    known = (k for k, form in _NAMES.items() for x in names if re.fullmatch(form, x.lower()))
    return axis_of(variable.name) or next(known, None)


def _numbers(owner: Any, attribute: str) -> list[float]:
    """An attribute's values as numbers, though some files write them as text."""
    given = owner.__dict__.get(attribute, [])
    with suppress(ValueError):
        words = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
        return [float(word) for word in words]
    return []


def _coordinates(variable: Any, index: Any = slice(None)) -> Array:
    """Unmasked, since a range that is stated wrongly would leave some of them packed."""
    variable.set_auto_mask(False)
    return np.asarray(variable[index])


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
    """The variable's eastward and northward axes. Those that it names as its coordinates, and a
    dimension's own variable, are preferred to others along the same dimension, such as a staggered
    grid has."""
    found = [
        _Axis(role, dimension, own)
        for own in sorted(_visible(variable.group()).values(), key=lambda own: own.ndim)
        if own.ndim in (1, 2) and {*own.dimensions} <= {*variable.dimensions}
        if own.name != variable.name and (role := _role(own)) and (dimension := _varies_along(own))
    ]
    named = {*_text(variable, "coordinates").split(), *variable.dimensions}
    found.sort(key=lambda axis: axis.variable.name != axis.dimension)
    found.sort(key=lambda axis: (_only_counts(axis.variable), axis.variable.name not in named))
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


def _only_counts(coordinate: Any) -> bool:
    if coordinate.ndim > 1 or _text(coordinate, "units") or not len(coordinate):
        return False
    values = _coordinates(coordinate)
    return values.dtype.kind in "iuf" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _varies_along(coordinate: Any) -> str | None:
    """Some models write a longitude for every cell, though each column has but one."""
    count = math.prod(coordinate.shape)
    limits.require(count, limits.RASTER_PIXELS, f"values of {coordinate.name}", "Resample it.")
    if coordinate.ndim == 1:
        return str(coordinate.dimensions[0])
    steady = [np.ptp(_coordinates(coordinate), axis=k).max() < 1e-6 for k in (1, 0)]
    return str(coordinate.dimensions[steady.index(True)]) if any(steady) else None


def _band(variable: Any, band: int | str | None, declared: str | None, path: Path) -> Band:
    axes = _axes(variable)
    crs = _system(variable, axes[0] if axes else None, path)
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
    for axis in axes:
        _require_alone(axis, variable, path)
    (x, columns), (y, rows) = (_pixels_along(axis, path) for axis in axes)
    in_degrees = axes[0].role == "lon"
    if in_degrees and abs(y).min() <= 90:
        if crs and not parse_crs(crs, str(path)).is_geographic:
            crs = parse_crs(crs, str(path)).geodetic_crs.to_wkt()
        stated = _text(axes[0].variable, "units").lower().startswith("degree")
        crs = crs or (LON_LAT if stated or not is_planar(declared) else None)
    elif (system := crs or declared) and not is_planar(system):
        x, y = x * _in_units_of(system, axes[0], path), y * _in_units_of(system, axes[1], path)
    y, rows = y[::-1], rows[::-1]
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
    packed = "scale_factor" in variable.ncattrs() or np.dtype(variable.dtype).kind == "f"
    return Band(
        path,
        (len(y) - 1, len(x) - 1),
        crs,
        np.array([[across, 0, x[0]], [0, down, y[0]]]),
        partial(_fetch, variable, layer, plane, (columns, rows), path),
        None if even else (x, y),
        _text(variable, "standard_name"),
        _text(variable, "units") or None,
        "" if packed else unapplied_factor(variable.group().__dict__ | variable.__dict__),
        count,
    )


def _require_alone(axis: _Axis, variable: Any, path: Path) -> None:
    """A staggered grid has several longitudes, and the variable must say which are its own."""
    own = axis.variable
    if own.name in (*_text(variable, "coordinates").split(), axis.dimension):
        return
    for other in _visible(variable.group()).values():
        if other.dimensions != own.dimensions or _role(other) != axis.role or _only_counts(other):
            continue
        if not np.allclose(_coordinates(own), _coordinates(other), 1e-6, 0):
            raise InputError(
                f"{path}: {variable.name} may lie at {own.name} or at {other.name}. Name the right "
                "one in its attribute coordinates."
            )


def _pixels_along(axis: _Axis, path: Path) -> tuple[Array, Array]:
    """The edges of the pixels, ascending, and each pixel's place in the file, or −1 in a gap."""
    own, unit = axis.variable, _text(axis.variable, "units").lower()
    given = _coordinates(
        own, tuple(slice(None) if x == axis.dimension else 0 for x in own.dimensions)
    )
    centres, order = given.astype(float), np.arange(len(given))
    if (
        re.fullmatch(r"degrees?[_ ]?(w|west|south)|degrees[_ ]?s", unit)
        and centres.max(initial=0) > 0
    ):
        raise InputError(
            f"{path}: {own.name} is in {unit}, so {centres.max():g} may mean {-centres.max():g}. "
            "Give it in degrees_east or degrees_north."
        )
    if axis.role in ("lon", "lat") and unit.startswith("rad"):
        centres = np.degrees(centres)
    if axis.role == "lon" and abs(centres).max(initial=0) <= 720:
        if len(centres) > 2 and (np.diff(centres) > 0).all() and np.diff(centres).max() > 180:
            # A region across the end of the longitudes, whose halves were sorted apart.
            order = np.roll(order, -1 - np.diff(centres).argmax())
        centres = np.unwrap(centres[order], period=360)
    if len(centres) > 1 and centres[0] > centres[-1]:
        centres, order = centres[::-1], order[::-1]
    if not len(steps := np.diff(centres)) or not (steps > 0).all():
        raise InputError(
            f"{path}: {own.name} needs two or more values, which only rise or only fall. Sort the "
            "file by it, or cut out a larger part."
        )
    single = given.dtype.kind == "f" and given.dtype.itemsize == 4
    gaps = 2 + np.flatnonzero(steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]))
    parts = zip(np.split(centres, gaps), np.split(order, gaps), strict=True)
    edges = [_edges(own, part, places, single) for part, places in parts]
    return np.concatenate(edges), np.insert(order, gaps, -1)


def _edges(own: Any, centres: Array, places: Array, single: bool) -> Array:
    """The coordinate's own bounds, or else halfway between the centres."""
    bounds = _visible(own.group()).get(_text(own, "bounds"))
    if bounds is not None and bounds.shape in ((own.size, 2), (2, own.size)):
        ends = _coordinates(bounds).astype(float)
        ends = np.sort(ends if bounds.dimensions[0] in own.dimensions else ends.T)[places]
        edges = np.append(ends[:, 0], ends[-1, 1])
        slack = 1e-3 * np.diff(edges)  # A centre may be a corner, in another precision.
        if ((edges[:-1] - slack <= centres) & (centres <= edges[1:] + slack) & (slack > 0)).all():
            return edges
    rounding = 2 * np.spacing(abs(centres).max().astype("f4" if single else "f8"))
    if abs(np.linspace(centres[0], centres[-1], len(centres)) - centres).max() <= rounding:
        first, last = (as_written(centres) if single else centres)[[0, -1]]
        centres = np.linspace(first, last, len(centres))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _mapping(variable: Any, east: _Axis | None, path: Path) -> Any:
    """The variable that describes the coordinate system, if any does."""
    visible, text = _visible(variable.group()), _text(variable, "grid_mapping")
    name = text.partition(":")[0]
    for key, axes in re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", text):
        name = key if east and east.variable.name in axes.split() else name
    keys = [name, "crs", "spatial_ref"]
    described = [key for key, own in visible.items() if _text(own, "grid_mapping_name")]
    if east and east.role == "x" and len(described) == 1:  # Arithmetic in xarray drops the link.
        keys += described
    found = next((visible[key] for key in keys if key in visible), None)
    if found is None and name and east and east.role == "x":
        note(
            f"{path.name} lacks its grid mapping, {name}. Check its coordinate system.",
            code="no-grid-mapping",
            subject=path.name,
        )
    return found


def _in_metres(mapping: dict[str, Any], east: _Axis | None) -> dict[str, Any]:
    """CF gives a false origin in the unit of the axes, and pyproj takes it for metres. Some files
    do give metres, which shows if the origin would otherwise be off the Earth."""
    metres = (east and _metres(east)) or 1.0
    keys = {"false_easting", "false_northing"} & {*mapping}
    origin = {key: metres * float(mapping[key]) for key in keys}
    return mapping | origin if all(abs(x) < 2e7 for x in origin.values()) else mapping


def _system(variable: Any, east: _Axis | None, path: Path) -> str | None:
    pyproj = optional_module("pyproj", "geo", f"Reading {path.name}")
    if (mapping := _mapping(variable, east, path)) is not None:
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError):
            return str(pyproj.CRS.from_cf(_in_metres(mapping.__dict__, east)).to_wkt())
    for owner in (own for own in (mapping, variable, variable.group()) if own is not None):
        for text in filter(None, (_text(owner, attribute) for attribute in _SYSTEMS + _CODES)):
            with suppress(pyproj.exceptions.CRSError):
                return str(pyproj.CRS.from_user_input(text).to_wkt())
    if mapping is not None and _text(mapping, "grid_mapping_name"):
        raise InputError(
            f"{path}: its grid mapping, {mapping.name}, is not a complete coordinate system. Add "
            "the attribute crs_wkt to it."
        )
    return None


def _metres(axis: _Axis) -> float | None:
    """The length of the axis's unit."""
    for form, metres in _METRES.items():
        if found := re.fullmatch(rf"(\d+)? *(?:{form})", _text(axis.variable, "units"), re.I):
            return metres * int(found[1] or 1)
    return None


def _in_units_of(system: str, axis: _Axis, path: Path) -> float:
    """The length of one of the axis's units, such as a km, in the units of the coordinate
    system."""
    crs, unit = parse_crs(system, "landscape.crs"), _text(axis.variable, "units")
    if (metres := _metres(axis)) is None:
        return 1.0
    if crs.is_geographic:
        raise InputError(
            f"{path} has {axis.variable.name} in {unit}, but {crs.name} is in degrees. "
            "Give the file a grid mapping, or set landscape.crs to its system."
        )
    return float(metres / crs.axis_info[0].unit_conversion_factor)


def _fetch(
    variable: Any,
    layer: dict[str, Any],
    plane: list[str],
    places: tuple[Array, Array],
    path: Path,
    rows: slice,
    columns: slice,
) -> Pixels:
    index, order = dict(layer), variable.dimensions.index
    across, down = places[0][columns], places[1][rows]
    for name, own in zip(plane, (across, down), strict=True):
        index[name] = slice(own[own >= 0].min(initial=max(own.max(), 0)), max(own.max(), 0) + 1)
    picked = np.ix_(
        (down - index[plane[1]].start).clip(0), (across - index[plane[0]].start).clip(0)
    )

    def read(masked: bool, scaled: bool) -> Any:
        variable.set_auto_mask(masked)
        variable.set_auto_scale(scaled)
        data = variable[tuple(index[name] for name in variable.dimensions)]
        return (data.T if order(plane[0]) < order(plane[1]) else data)[picked]

    packing = ("scale_factor", "add_offset")
    in_words = any(isinstance(variable.__dict__.get(name), str) for name in packing)
    stored = read(False, False)
    values = read(False, True) if not in_words else stored.astype(float)
    if in_words:
        scale, offset = (_numbers(variable, name) for name in packing)
        values = values * [*scale, 1][0] + [*offset, 0][0]
    masked = np.ma.getmaskarray(read(True, not in_words))
    missing = _missing(variable, stored, values, masked, path) | (down < 0)[:, None] | (across < 0)
    if _text(variable, "_Unsigned").lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    return Pixels(stored.astype(stored.dtype.newbyteorder("=")), values, missing)


def _missing(variable: Any, stored: Array, values: Array, masked: Array, path: Path) -> Array:
    """Which pixels have no data. The library has `masked` some, but ignores a marker or a bound
    that is text, or is not of its variable's type. Where whole numbers are packed, a marker or
    bound with a fraction can only refer to the unpacked values."""
    numbers, whole = partial(_numbers, variable), stored.dtype.kind != "f"
    marked = np.zeros(stored.shape, bool)
    for marker in chain(*map(numbers, _MARKERS)):
        data = values if whole and marker % 1 else stored
        marked |= np.isclose(data, marker, 2e-7 * (data.dtype.kind == "f"), 0)
    ends = numbers("valid_range") or [*(numbers("valid_min") or [-math.inf]), *numbers("valid_max")]
    low, high = [*ends, math.inf][:2]

    def invalid(data: Array) -> Array:
        return np.asarray((data < low - 2e-7 * abs(low)) | (data > high + 2e-7 * abs(high)))

    if not whole or any(x % 1 for x in filter(math.isfinite, ends)):
        data = values if whole else stored
        return masked | marked | (invalid(data) & (data.dtype.kind == "f"))
    bounds = (np.asarray(x) for name, x in variable.__dict__.items() if name.startswith("valid_"))
    doubtful = masked & ~marked & invalid(stored) & ~invalid(values)
    if doubtful.any() and any(own.dtype.kind == "f" for own in bounds):
        # CF bounds the packed numbers, but NCEP's files, among others, bound the unpacked ones.
        unpacked = doubtful.sum() > (~masked).sum() and not (invalid(values) & ~masked).any()
        taken = "unpacked" if unpacked else "packed"
        note(
            f"{path.name}: the valid range of {variable.name}, {low:g} to {high:g}, may be of its "
            f"packed or its unpacked values, and was taken for the {taken} ones. "
            "If that is wrong, remove the attribute.",
            code="ambiguous-valid-range",
            subject=f"{path.name}: {variable.name}",
        )
        masked = masked & ~doubtful if unpacked else masked
    return masked | marked
