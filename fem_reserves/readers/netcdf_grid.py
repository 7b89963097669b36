"""Where a NetCDF variable lies: its axes or its two-dimensional coordinates, and their system."""

import math
import re
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.geometry.grids import CurvilinearGrid, Grid, grid_between
from fem_reserves.readers.band import (
    as_written,
    numbers_in,
)
from fem_reserves.readers.cells import axis_of
from fem_reserves.readers.projection import LON_LAT, convert, is_planar, parse_crs
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import Severity, listing, note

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
_X_NAMES = r"(?i)xi(_.*)?|x(_grid.*)?|n?i|nx|nlon|west_east.*"
"""What models call the dimension along their grid's x axis."""
_GAP = 4
"""A step this many times longer than those beside it is a gap between two parts of a grid."""
_METRES = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1e3, r"ft|f(oo|ee)t": 0.3048}
_SYSTEMS = r"crs(_wkt)?|spatial_ref|esri_pe_string|proj4|proj4?_?(params|text|string)|epsg(_code)?"
"""Where GDAL, ArcGIS, R and models write a coordinate system as text."""
_WKT = ("crs_wkt", "spatial_ref")
_FIGURE = ("earth_radius", "semi_major_axis", "semi_minor_axis", "inverse_flattening")
_NAMED_FIGURE = ("reference_ellipsoid_name", "horizontal_datum_name", "geographic_crs_name")
_DATUM_SHIFT = 250
"""In metres. Latitudes that are this near to a grid mapping's may merely be on another datum."""


class _Axis(NamedTuple):
    role: str
    dimension: str
    variable: Any


class _Layout(NamedTuple):
    """`plane` names the dimensions along the columns and rows, and `order` gives each column's and
    row's index in the file, or −1 in a gap."""

    grid: Grid
    crs: str | None
    plane: list[str]
    order: tuple[Array, Array]


def text_of(owner: Any, attribute: str) -> str:
    return str(owner.getncattr(attribute)).strip() if attribute in owner.ncattrs() else ""


def role_of(variable: Any) -> str | None:
    for attribute, forms in _ROLES.items():
        for role, form in forms.items():
            if re.fullmatch(form, text_of(variable, attribute), re.IGNORECASE):
                return (attribute == "axis" and axis_of(variable.name)) or role
    names = variable.name, text_of(variable, "long_name")
    known = (k for k, form in _NAMES.items() for x in names if re.fullmatch(form, x.lower()))
    return axis_of(variable.name) or next(known, None)


def numbers_of(owner: Any, attribute: str) -> list[float]:
    return numbers_in(owner.__dict__.get(attribute, []))


def unmasked(variable: Any, index: Any = slice(None)) -> Array:
    """Unmasked, since a range that is stated wrongly would leave some of them packed."""
    variable.set_auto_mask(False)
    return np.asarray(variable[index])


def visible_in(group: Any) -> dict[str, Any]:
    """The variables of a group and of those that hold it."""
    return (visible_in(group.parent) if group.parent else {}) | dict(group.variables)


def axes_of(variable: Any) -> tuple[_Axis, _Axis] | None:
    """The variable's eastward and northward axes. Those that it names as its coordinates, and a
    dimension's own variable, are preferred to others along the same dimension, such as a staggered
    grid has."""
    found = [
        _Axis(role, dimension, own)
        for own in sorted(visible_in(variable.group()).values(), key=lambda own: own.ndim)
        if own.ndim in (1, 2) and {*own.dimensions} <= {*variable.dimensions}
        if own.name != variable.name
        and (role := role_of(own))
        and (dimension := _varies_along(own))
    ]
    named = {*text_of(variable, "coordinates").split(), *variable.dimensions}
    found.sort(key=lambda axis: axis.variable.name != axis.dimension)
    found.sort(key=lambda axis: (_only_counts(axis.variable), axis.variable.name not in named))
    pairs = [
        (east, north)
        for east in found
        for north in found
        if east.role in ("lon", "x") and north.role in ("lat", "y")
        if east.dimension != north.dimension
    ]
    if not text_of(variable, "grid_mapping"):  # Then x and y may only count the columns and rows.
        pairs.sort(key=lambda pair: (pair[0].role, pair[1].role) != ("lon", "lat"))
    return pairs[0] if pairs else None


def _only_counts(coordinate: Any) -> bool:
    if coordinate.ndim > 1 or text_of(coordinate, "units") or not len(coordinate):
        return False
    values = unmasked(coordinate)
    return values.dtype.kind in "iuf" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _varies_along(coordinate: Any) -> str | None:
    """Some models write a longitude for every cell, though each column has but one."""
    count = math.prod(coordinate.shape)
    limits.require(count, limits.RASTER_PIXELS, f"values of {coordinate.name}", "Resample it.")
    if coordinate.ndim == 1:
        return str(coordinate.dimensions[0])
    for k, dimension in enumerate(coordinate.dimensions):
        parts = (unmasked(coordinate, part) for part in (np.s_[:2, :2], np.s_[:]))
        if all(np.ptp(part, axis=1 - k).max() < 1e-6 for part in parts):
            return str(dimension)
    return None


def lon_lat_of(variable: Any) -> list[Any]:
    """The variable's two-dimensional longitude and latitude, if it has them. Those of ROMS's rho
    points serve for the u and v points between them."""
    named, visible = text_of(variable, "coordinates").split(), visible_in(variable.group())
    own = [x for x in visible.values() if x.ndim == 2 and {*x.dimensions} <= {*variable.dimensions}]
    own.sort(key=lambda x: x.name not in named)
    pair = [next((x for x in own if role_of(x) == role), None) for role in ("lon", "lat")]
    if None in pair and {"xi_u", "eta_v"} & {*variable.dimensions}:
        pair = [visible.get("lon_rho"), visible.get("lat_rho")]
    return [] if None in pair or len({x.dimensions for x in pair if x is not None}) > 1 else pair


def layout_of(variable: Any, declared: str | None, path: Path) -> _Layout:
    """By the variable's axes, unless its longitudes and latitudes say more than they do."""
    axes, pair = axes_of(variable), lon_lat_of(variable)
    if axes is None and not pair:
        raise InputError(
            f"{path} does not say where it lies: among the dimensions of {variable.name} "
            f"({listing(variable.dimensions)}), no two have coordinates of east and north. Add "
            "them as lon and lat, or x and y. If the model keeps them in a grid file, copy them."
        )
    if axes and (not pair or is_planar(declared) or _in_lon_lat(axes[0], pair)):
        return _rectilinear(variable, axes, declared, path)
    if axes and axes[0].role == "x":
        with suppress(InputError):
            if _agree(plain := _rectilinear(variable, axes, declared, path), pair, declared, path):
                return plain
    if axes and axes[0].role == "x" and text_of(variable, "grid_mapping"):
        note(
            f"{path.name}: its grid mapping does not agree with its own {pair[0].name} and "
            f"{pair[1].name}, so it was placed by those.",
            Severity.INPUT,
            code="placed-by-latitudes",
            subject=path.name,
        )
    return _curvilinear(variable, pair, axes, path)


def _in_lon_lat(east: _Axis, pair: list[Any]) -> bool:
    """Whether this axis is a longitude, other than on a model's grid that is turned by exactly one
    or more right angles. On that, y is anticlockwise from x, and x does not point east."""
    if east.role != "lon" or east.variable.ndim == 1 or min(pair[0].shape) < 2:
        return east.role == "lon"
    lon, lat = (unmasked(own, np.s_[:2, :2]).ravel() for own in pair)
    across, up = (lon[1:3] - lon[0] + 180) % 360 - 180, lat[1:3] - lat[0]
    return bool(across[0] > 1e-6 or across[0] * up[1] < across[1] * up[0])


def _agree(plain: _Layout, pair: list[Any], declared: str | None, path: Path) -> bool:
    """Whether a sample of pixels lies where their longitudes and latitudes say."""
    if (crs := plain.crs or declared) is None or {*pair[0].dimensions} != {*plain.plane}:
        return False
    sample = [np.linspace(0, len(own) - 1, 3).astype(int) for own in plain.order]
    places = np.array(list(product(*sample)))
    index = {name: plain.order[k][places[:, k]] for k, name in enumerate(plain.plane)}
    cells = zip(*(index[name] for name in pair[0].dimensions), strict=True)
    stated = np.array([_centres(pair, cell, path) for cell in cells])
    here, beside = (convert(plain.grid.coordinates(places + k), crs, LON_LAT) for k in (0.5, 0.6))
    distance = parse_crs(LON_LAT, "").get_geod().inv
    off, tenth = (distance(*here.T, *there.T)[2] for there in (stated, beside))
    return bool(np.isfinite(here).all() and not (off > np.maximum(tenth, _DATUM_SHIFT)).any())


def _centres(pair: list[Any], index: Any, path: Path) -> Array:
    """Longitudes and latitudes on the last axis, or NaN. NEMO writes 0 or −1 for both where it has
    left out a block of land."""
    lon, lat = (_degrees(own, unmasked(own, index), path) for own in pair)
    known = (abs(lon) <= 720) & (abs(lat) <= 90) & ~((lon == lat) & np.isin(lon, (0, -1)))
    return np.where(known[..., None], np.stack([lon, lat], axis=-1), np.nan)


def _rectilinear(
    variable: Any, axes: tuple[_Axis, _Axis], declared: str | None, path: Path
) -> _Layout:
    crs = _system(variable, axes[0], path)
    for axis in axes:
        _require_alone(axis.variable, variable, path)
    (x, columns), (y, rows) = (_pixels_along(axis, path) for axis in axes)
    if axes[0].role == "lon" and abs(y).min() <= 90:
        if crs and not parse_crs(crs, str(path)).is_geographic:
            crs = parse_crs(crs, str(path)).geodetic_crs.to_wkt()
        stated = text_of(axes[0].variable, "units").lower().startswith("degree")
        crs = crs or (LON_LAT if stated or not is_planar(declared) else None)
    elif (system := crs or declared) and not is_planar(system):
        x, y = x * _in_units_of(system, axes[0], path), y * _in_units_of(system, axes[1], path)
    plane = [axis.dimension for axis in axes]
    return _Layout(grid_between(x, y[::-1]), crs, plane, (columns, rows[::-1]))


def _curvilinear(
    variable: Any, pair: list[Any], axes: tuple[_Axis, _Axis] | None, path: Path
) -> _Layout:
    """A model's x axis is along its last dimension, unless the file's names or axes say not."""
    for own in pair:
        limits.require(own.size, limits.RASTER_PIXELS, f"values of {own.name}", "Resample it.")
        _require_alone(own, variable, path)
    centres, plane = _centres(pair, ..., path), list(pair[0].dimensions[::-1])
    straight = axes if axes and all(axis.variable.ndim == 1 for axis in axes) else None
    x_first = straight[0].dimension == plane[1] if straight else re.fullmatch(_X_NAMES, plane[1])
    if x_first:
        centres, plane = centres.swapaxes(0, 1), plane[::-1]
    if not {*plane} <= {*variable.dimensions}:
        plane, centres = _between_rho_points(variable, centres, path)
    order = [np.arange(size) for size in centres.shape[1::-1]]
    for k, axis in enumerate(straight or ()):
        order[k] = np.argsort(unmasked(axis.variable))
    centres = centres[np.ix_(order[1][::-1], order[0])]
    if min(centres.shape) < 2 or np.isnan(centres).all():
        raise InputError(f"{path}: {pair[0].name} needs two or more rows and columns of values.")
    grid = CurvilinearGrid(centres.shape[:2], centres)
    return _Layout(grid, LON_LAT, plane, (order[0], order[1][::-1]))


def _between_rho_points(variable: Any, centres: Array, path: Path) -> tuple[list[str], Array]:
    rows, columns = variable.shape[-2:]
    fewer = [int(name in variable.dimensions) for name in ("xi_u", "eta_v")]
    if centres.shape[:2] != (rows + fewer[1], columns + fewer[0]):
        raise InputError(
            f"{path}: the points of {variable.name} do not lie between those of lon_rho. Keep "
            "their own longitudes and latitudes, such as lon_u and lat_u, when you cut the file."
        )
    places = np.indices((rows, columns))[::-1].reshape(2, -1).T + (np.array(fewer) + 1) / 2
    between = CurvilinearGrid(centres.shape[:2], centres).coordinates(places)
    return list(variable.dimensions[:-3:-1]), between.reshape(rows, columns, 2)


def _require_alone(own: Any, variable: Any, path: Path) -> None:
    """A staggered grid has several longitudes, and the variable must say which are its own."""
    if own.name in (*text_of(variable, "coordinates").split(), *variable.dimensions):
        return
    for other in visible_in(variable.group()).values():
        if (
            other.dimensions != own.dimensions
            or role_of(other) != role_of(own)
            or _only_counts(other)
        ):
            continue
        if not np.allclose(unmasked(own), unmasked(other), 1e-6, 0, equal_nan=True):
            raise InputError(
                f"{path}: {variable.name} may lie at {own.name} or at {other.name}. Name the right "
                "one in its attribute coordinates."
            )


def _degrees(own: Any, values: Array, path: Path) -> Array:
    """A coordinate's values, in degrees if they are angles."""
    unit, top = text_of(own, "units").lower(), values.max(initial=0)
    if re.fullmatch(r"degrees?[_ ]?(w|west|south)|degrees[_ ]?s", unit) and top > 0:
        raise InputError(
            f"{path}: {own.name} is in {unit}, so {top:g} may mean {-top:g}. "
            "Give it in degrees_east or degrees_north."
        )
    return np.degrees(values, dtype=float) if unit.startswith("rad") else values.astype(float)


def _pixels_along(axis: _Axis, path: Path) -> tuple[Array, Array]:
    """The edges of the pixels, ascending, and each pixel's place in the file, or −1 in a gap."""
    own = axis.variable
    given = unmasked(own, tuple(slice(None) if x == axis.dimension else 0 for x in own.dimensions))
    centres, order = _degrees(own, given, path), np.arange(len(given))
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
    bounds = visible_in(own.group()).get(text_of(own, "bounds"))
    if bounds is not None and bounds.shape in ((own.size, 2), (2, own.size)):
        ends = unmasked(bounds).astype(float)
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


def _mapping(variable: Any, east: _Axis, path: Path) -> Any:
    """The variable that describes the coordinate system, if any does."""
    visible, text = visible_in(variable.group()), text_of(variable, "grid_mapping")
    name = text.partition(":")[0]
    for key, axes in re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", text):
        name = key if east.variable.name in axes.split() else name
    keys = [name, "crs", "spatial_ref"]
    described = [key for key, own in visible.items() if text_of(own, "grid_mapping_name")]
    if east.role == "x" and len(described) == 1:  # Arithmetic in xarray drops the link.
        keys += described
    found = next((visible[key] for key in keys if key in visible), None)
    if found is None and name and east.role == "x" and not lon_lat_of(variable):
        note(
            f"{path.name} lacks its grid mapping, {name}. Check its coordinate system.",
            code="no-grid-mapping",
            subject=path.name,
        )
    return found


def _for_pyproj(mapping: Any, east: _Axis) -> dict[str, Any]:
    """The attributes of a grid mapping, in the form that pyproj reads rightly.

    CF gives a false origin in the unit of the axes, and pyproj takes it for metres. Some files do
    give metres, which shows if the origin would otherwise be off the Earth. pyproj uses WGS 84 for
    a sphere that is given as text, by one semi-axis, or beside the name of a datum."""
    keys = (*_FIGURE, "false_easting", "false_northing")
    given = mapping.__dict__ | {key: x for key in keys for x in numbers_of(mapping, key)}
    origin = {key: (_metres(east) or 1) * given[key] for key in keys[-2:] if key in given}
    given |= origin if all(abs(x) < 2e7 for x in origin.values()) else {}
    radius, major, minor, flattening = map(given.get, _FIGURE)
    if radius := radius or (not flattening and minor in (None, major) and major):
        given = {key: x for key, x in given.items() if key not in _FIGURE + _NAMED_FIGURE}
        given["earth_radius"] = radius * (1e3 if radius < 1e4 else 1)  # Some files give km.
    return dict(given)


def _system(variable: Any, east: _Axis, path: Path) -> str | None:
    """By the grid mapping's parameters, or else by a text such as PROJ's. The text comes first if
    the parameters leave out the shape of the Earth."""
    pyproj = optional_module("pyproj", "geo", f"Reading {path.name}")
    mapping, found = _mapping(variable, east, path), []
    for owner in (own for own in (mapping, variable, variable.group()) if own is not None):
        names = [name for name in owner.ncattrs() if re.fullmatch(_SYSTEMS, name.lower())]
        for name in sorted(names, key=lambda name: (name not in _WKT, "epsg" in name.lower())):
            with suppress(pyproj.exceptions.CRSError):
                found.append(pyproj.CRS.from_user_input(text_of(owner, name)))
    if mapping is not None:
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            crs = pyproj.CRS.from_cf(_for_pyproj(mapping, east))
            shaped = {*_FIGURE, *_NAMED_FIGURE, *_WKT} & {*mapping.ncattrs()}
            if shaped or not crs.is_projected:
                return str(crs.to_wkt())
            found = [own for own in found if own.is_projected]
            if not found and not lon_lat_of(variable):
                note(
                    f"{path.name}: its grid mapping gives no shape of the Earth, so WGS 84 was "
                    "used. If the model's is a sphere, the map is some km out: add earth_radius.",
                    code="ellipsoid-assumed",
                    subject=path.name,
                )
            found.append(crs)
        if not found and text_of(mapping, "grid_mapping_name"):
            raise InputError(
                f"{path}: its grid mapping, {mapping.name}, is not a complete coordinate system. "
                "Add the attribute crs_wkt to it."
            )
    return str(found[0].to_wkt()) if found else None


def _metres(axis: _Axis) -> float | None:
    """The length of the axis's unit."""
    for form, metres in _METRES.items():
        if found := re.fullmatch(rf"(\d+)? *(?:{form})", text_of(axis.variable, "units"), re.I):
            return metres * int(found[1] or 1)
    return None


def _in_units_of(system: str, axis: _Axis, path: Path) -> float:
    """The length of one of the axis's units, such as a km, in the units of the coordinate
    system."""
    crs, unit = parse_crs(system, "landscape.crs"), text_of(axis.variable, "units")
    if (metres := _metres(axis)) is None:
        return 1.0
    if crs.is_geographic:
        raise InputError(
            f"{path} has {axis.variable.name} in {unit}, but {crs.name} is in degrees. "
            "Give the file a grid mapping, or set landscape.crs to its system."
        )
    return float(metres / crs.axis_info[0].unit_conversion_factor)
