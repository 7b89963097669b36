"""Fields from rasters, checked to cover the habitat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.grids import CurvilinearGrid, Grid
from fem_reserves.geometry.layout import Shape, extent_of, lattice_in
from fem_reserves.geometry.raster import Raster
from fem_reserves.readers.band import Band, likely_markers, outliers
from fem_reserves.readers.netcdf_file import is_netcdf
from fem_reserves.readers.projection import Projection, convert, parse_crs
from fem_reserves.readers.raster_file import opened
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module
from fem_reserves.runtime.feedback import Severity, note

Map = Callable[[Array], Array]
_UNCOVERED = 0.02
"""The part of the habitat that may lie past a map's edge, as mismatched coastlines do."""


class Reading(NamedTuple):
    """How to take values from a file: the keys of a map's table. `nodata` may be False, to say
    that every value is meant. `fill` serves for the pixels without data, however many they are."""

    band: int | str | None = None
    variable: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | tuple[float, ...] | None = None
    fill: float | Literal["nearest"] | None = None

    def missing(self, values: Array) -> Array:
        found = np.zeros(values.shape, bool)
        if self.nodata is None or self.nodata is False:
            return found
        for marker in np.ravel(self.nodata):
            found |= np.isclose(values, marker, 1e-6, 0)
        return found

    def scaled(self, values: Array) -> Array:
        return values * self.scale + self.offset

    def refuse_markers(
        self, values: Array, path: Path, flags: dict[float, str] | None = None
    ) -> None:
        """Refuse values such as −9999 that look like undeclared markers of missing data, and warn
        of other outliers. The file's own `flags` are refused too, until `nodata` says which of them
        are missing data."""
        if self.nodata is False:
            return
        markers = likely_markers(values)
        if not (found := [*dict.fromkeys([*(flags or ()), *markers])] or outliers(values)):
            return
        every = [
            f"{x:.7g}" for x in (*found, *np.ravel(() if self.nodata is None else self.nodata))
        ]
        held, key = ", ".join(every[: len(found)]), f"[{', '.join(every)}]"
        doubt = "far from all its other values. Is it no data?"
        if flags:
            doubt = f"which its flag_values list as {', '.join(flags.values())}. Is that no data?"
        elif markers:
            doubt = "which looks like a marker of missing data."
        text = (
            f'holds {held}, {doubt} Say so with {{ file = "{path.name}", nodata = '
            f"{key if every[1:] else held} }}, or set nodata = false there if the value is meant."
        )
        if markers or (flags and self.nodata is None):
            raise InputError(f"{path} {text}")
        note(f"{path.name} {text}", code="possible-nodata", subject=path.name)


def read_raster(
    path: Path,
    reading: Reading,
    habitat: Shape,
    projection: Projection | None,
    crs: str | None,
    fill: float | None,
) -> Raster:
    """The part of a raster that is about the habitat. `crs` serves if the file has none.

    Pixels without data take the reading's own fill, or `fill`, or else the nearest value.
    """
    with opened(path, reading.variable, reading.band, crs if projection else "planar") as band:
        pixel = placement(band, habitat, projection, crs)
        probes = pixel(lattice_in(habitat))
        size = np.array(band.grid.shape[::-1])
        require_cover(np.asarray(((probes < 0) | (probes > size)).any(axis=1)), path)
        needed = np.vstack([probes, pixel(shapely.get_coordinates(habitat))])
        low = np.clip(np.floor(needed.min(axis=0)) - 2, 0, size - 1).astype(int)
        high = np.clip(np.ceil(needed.max(axis=0)) + 2, 1, size).astype(int)
        stored, values, missing = band.read(low, high)
    if band.label:
        note(
            f"{path.name}: read {band.name} at {band.label}.",
            Severity.INPUT,
            code="band-read",
            subject=f"{path.name}: {band.name}",
        )
    if stored.dtype.kind != "f" and reading.scale == 1 and (factor := band.unapplied_factor()):
        note(
            f"{path.name} has the attribute {factor}, which was not applied. If its values "
            f'are packed, give the factor, as in {{ file = "{path.name}", scale = 0.01 }}.',
            code="scale-not-applied",
            subject=path.name,
        )
    missing, values = missing | reading.missing(stored), reading.scaled(values.astype(float))

    place = replace(pixel, origin=low)
    centre, step = np.array(habitat.representative_point().coords), 1e-4 * extent_of(habitat)
    strides = np.linalg.norm(place(centre + step * np.eye(2)) - place(centre), axis=1)
    field = Raster(values, place, float(step / np.sqrt(strides.prod())))
    absent = field.holding(missing)(lattice_in(habitat)).mean()
    if reading.fill is not None:
        fill = None if reading.fill == "nearest" else float(reading.scaled(np.array(reading.fill)))
    elif fill is None and absent > 0.5:
        raise InputError(
            f"{path} does not cover the habitat: {absent:.0%} of it is nodata. Use another raster, "
            f'or say what holds there, as in {{ file = "{path.name}", fill = 0 }} or fill = '
            '"nearest". For an initial density, landscape.nodata can do so too.'
        )
    if not (used := _touched(habitat, place, values.shape, path) & ~missing).any():
        raise InputError(f"{path} does not cover the habitat: 100% of it is nodata. Use another.")
    flags = {} if reading.nodata is False else band.flags_among(stored[~missing])
    flags = {code: meaning for code, meaning in flags.items() if code in stored[used]}
    reading.refuse_markers(stored[used].astype(float), path, flags)
    if absent > 0:
        instead = "the nearest value" if fill is None else f"the value {fill:g}"
        note(
            f"{path.name}: {absent:.1%} of the habitat has no data and takes {instead}.",
            code="nodata-filled",
            subject=path.name,
        )
    # A simplified coast may reach pixels that were not checked.
    unfit = missing | (values < values[used].min()) | (values > values[used].max())
    if fill is not None:
        values[missing], unfit = fill, unfit & ~missing
    if unfit.any():
        values = values[tuple(scipy.ndimage.distance_transform_edt(unfit, None, False, True))]
    return field.holding(values)


def _touched(habitat: Shape, place: Map, shape: tuple[int, ...], path: Path) -> Array:
    """The pixels that the habitat has any part of."""
    features = optional_module("rasterio.features", "geo", f"Reading {path.name}")
    outline = shapely.transform(shapely.segmentize(habitat, extent_of(habitat) / 100), place)
    touched = features.rasterize([outline], shape, all_touched=True, dtype="uint8") > 0
    probes = np.clip(place(lattice_in(habitat)), 0, np.array(shape[::-1]) - 1).astype(int)
    # An outline over the seam of a map of the world is drawn the long way round.
    touched &= touched[probes[:, 1], probes[:, 0]].mean() > 0.99
    touched[probes[:, 1], probes[:, 0]] = True
    return np.asarray(touched)


def require_cover(beyond: Array, path: Path, hint: str = "") -> None:
    if beyond.mean() > _UNCOVERED:
        raise InputError(
            f"{path} does not cover the habitat: {beyond.mean():.0%} of the habitat lies past its "
            f"edge.{hint} Check its coordinate system, or use a larger map."
        )
    if beyond.any():
        note(
            f"{path.name}: {beyond.mean():.2%} of the habitat is past its edge; the edge serves.",
            code="map-short-of-habitat",
            subject=path.name,
        )


@dataclass(frozen=True, eq=False)
class Placement:
    """Takes points of the model's plane to a raster's columns and rows, counted from `origin`.
    `systems` are the plane's and the raster's, and `middle` is the central longitude of a raster
    that is in degrees."""

    grid: Grid
    systems: tuple[str, str] | None
    middle: float | None = None
    origin: Array | int = 0

    def __call__(self, points: Array) -> Array:
        if self.systems:
            points = np.nan_to_num(convert(points, *self.systems), posinf=1e18)
        if self.middle is not None:  # The raster may run from 0 to 360, or across the meridian.
            points[:, 0] -= 360 * np.round((points[:, 0] - self.middle) / 360)
        return self.grid.places(points) - self.origin

    def points(self, places: Array) -> Array:
        """The way back."""
        points = self.grid.coordinates(places + self.origin)
        return convert(points, *self.systems[::-1]) if self.systems else points


def placement(
    band: Band, habitat: Shape, projection: Projection | None, declared: str | None
) -> Placement:
    crs, path = band.crs, band.path
    if projection is None and crs and not parse_crs(crs, str(path)).is_engineering:
        raise InputError(
            f"{path} is georeferenced, but the landscape is in plain x, y. Give a georeferenced "
            "landscape.habitat."
        )
    system = crs or declared
    if projection is not None and system is None:
        remedy = "Give it a grid mapping" if is_netcdf(path) else "Put its .prj beside it"
        raise InputError(f"{path} states no coordinate system. {remedy}, or set landscape.crs.")
    if projection is None or system is None:
        return Placement(band.grid, None)
    grid, systems = band.grid, (projection.local, system)
    if isinstance(grid, CurvilinearGrid):
        box = habitat.envelope
        grid = grid.near(convert(np.vstack([lattice_in(box, 25), box.exterior.coords]), *systems))
        if not grid.is_ordered():
            raise InputError(
                f"{path}: its longitudes and latitudes form no grid near the habitat. If they are "
                "scattered points, save them as a table (CSV)."
            )
    elif parse_crs(system, str(path)).is_geographic:
        middle = grid.coordinates(np.array([(0, 0), grid.shape[::-1]]))[:, 0].mean()
        return Placement(grid, systems, float(middle))
    return Placement(grid, systems)
