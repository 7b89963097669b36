"""A NetCDF variable as a raster, by the CF conventions.

GDAL assumes an order of the dimensions and an even spacing, and knows one marker of missing data.
The netCDF4 library unpacks values and masks all that CF calls missing, `valid_range` included.
xarray would not: it reads values outside that range, and cells never written, as data.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fem_reserves.readers.band import (
    Band,
    Pixels,
    band_number,
    chosen_variable,
)
from fem_reserves.readers.netcdf_bands import Dimension, band_label
from fem_reserves.readers.netcdf_grid import (
    axes_of,
    layout_of,
    lon_lat_of,
    numbers_of,
    role_of,
    text_of,
    unmasked,
    visible_in,
)
from fem_reserves.readers.offline import offline
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import note

_MARKERS = ("_FillValue", "missing_value", "FillValue", "fill_value", "nodata", "nodatavals")


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


@contextmanager
def netcdf_band(
    path: Path, name: str | None, band: int | str | None, declared: str | None
) -> Iterator[Band]:
    """The grid's y axis is up, whatever the file's order. Times and depths are the bands."""
    netcdf = optional_module("netCDF4", "geo", f"Reading {path.name}")
    try:
        with offline(), netcdf.Dataset(path) as file:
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


def _within(group: Any) -> dict[str, Any]:
    """The variables of a group and of those inside it."""
    found = {f"{group.path}/{name}".lstrip("/"): own for name, own in group.variables.items()}
    return found | {k: v for inner in group.groups.values() for k, v in _within(inner).items()}


def _variable(file: Any, wanted: str | None, path: Path) -> Any:
    every = _within(file)
    keys = ("bounds", "coordinates", "climatology")
    auxiliary = {
        word for own in every.values() for key in keys for word in text_of(own, key).split()
    }
    maps = {
        name: own
        for name, own in every.items()
        if own.ndim > 1 and np.dtype(own.dtype).kind in "iuf"
        if name == wanted or not (own.name in auxiliary or role_of(own))
    }
    if not maps:
        raise InputError(f"{path} holds no variable on a grid. Save points as a table (CSV).")
    placed = [
        name for name, own in maps.items() if name == wanted or lon_lat_of(own) or axes_of(own)
    ]
    return maps[chosen_variable(placed or list(maps), wanted, path)]


def _band(variable: Any, band: int | str | None, declared: str | None, path: Path) -> Band:
    grid, crs, plane, order = layout_of(variable, declared, path)
    visible, named = visible_in(variable.group()), text_of(variable, "coordinates").split()
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    sizes = {name: size for name, size in sizes.items() if name not in plane}
    count = math.prod(sizes.values())
    limits.require(count, limits.BANDS, f"times and depths in {path}", "Average over them.")
    # Cutting out one time or depth leaves it as a coordinate with no dimension.
    scalars = {
        k: 1 for k, x in visible.items() if k in named and not x.ndim and text_of(x, "units")
    }
    dimensions = [_dimension(variable, *one) for one in (sizes | scalars).items()]
    label = partial(band_label, dimensions)
    number = band_number(count, label, band, path, "N")
    layer = dict(zip(sizes, np.unravel_index(number - 1, [*sizes.values()]), strict=True))
    angle = next((k for k, own in _within(variable.group()).items() if _is_angle(own)), None)
    fetch = partial(_fetch, variable, layer, plane, order, path)
    attributes = variable.group().__dict__ | variable.__dict__
    described = variable.name, attributes, "scale_factor" in variable.ncattrs(), count
    return Band(path, grid, crs, fetch, *described, plane, dimensions, label(number), angle)


def _is_angle(variable: Any) -> bool:
    """Whether it holds the direction of the grid's x axis, under ROMS's name or CF's."""
    if variable.name == "angle":
        return bool(
            re.search(r"(?i)^(angle)?$|\bxi|axis|grid|rotat", text_of(variable, "long_name"))
        )
    return text_of(variable, "standard_name") == "angle_of_rotation_from_east_to_x"


def _dimension(variable: Any, name: str, size: int) -> Dimension:
    visible = visible_in(variable.group())
    times = [key for key, own in visible.items() if " since " in text_of(own, "units")]
    for key in (name, *text_of(variable, "coordinates").split(), *times):
        own = visible.get(key)
        along = own is not None and (own.dimensions or (key,)) == (name,)
        if along and np.dtype(visible[key].dtype).kind in "iuf":
            return Dimension(key, np.ravel(unmasked(own, ...)), own.__dict__)
    return Dimension(name, np.arange(1, size + 1), None)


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
        scale, offset = (numbers_of(variable, name) for name in packing)
        values = values * [*scale, 1][0] + [*offset, 0][0]
    masked = np.ma.getmaskarray(read(True, not in_words))
    missing = _missing(variable, stored, values, masked, path) | (down < 0)[:, None] | (across < 0)
    if text_of(variable, "_Unsigned").lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    return Pixels(stored.astype(stored.dtype.newbyteorder("=")), values, missing)


def _missing(variable: Any, stored: Array, values: Array, masked: Array, path: Path) -> Array:
    """Which pixels have no data. The library has `masked` some, but ignores a marker or a bound
    that is text, or is not of its variable's type. Where whole numbers are packed, a marker or
    bound with a fraction can only refer to the unpacked values."""
    numbers, whole = partial(numbers_of, variable), stored.dtype.kind != "f"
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
