"""Between a user's coordinate systems and the plane in which we compute."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, extent_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, optional_module

LON_LAT = "EPSG:4326"
HEMISPHERE = 9_000.0
"""How far a quarter of the globe lies from the centre of the plane, in km."""
_MOST_POINTS = 2_000_000


def is_planar(declared: str | None) -> bool:
    return declared is not None and declared.strip().lower() == "planar"


def could_be_degrees(shapes: list[Shape]) -> bool:
    left, bottom, right, top = shapely.total_bounds(shapes)
    return bool(left >= -360.001 and right <= 360.001 and max(-bottom, top) <= 90.001)


def parse_crs(text: str, origin: str) -> Any:
    """pyproj's object for a coordinate system."""
    pyproj = optional_module("pyproj", "geo", "A georeferenced file")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f'{origin}: {text[:80]!r} is not a coordinate system. Use a code such as "EPSG:32610", '
            'or "planar" for plain x, y.'
        ) from error


@cache
def _transformer(source: str, target: str) -> Any:
    pyproj = optional_module("pyproj", "geo", "A georeferenced file")
    pyproj.network.set_network_enabled(False)  # A file's system may name a grid by its address.
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The coordinate system {source[:60]!r} has no place on the Earth. For plain x, y "
            'set landscape.crs = "planar".'
        ) from error


def convert(points: Array, source: str, target: str) -> Array:
    """Points of shape (n, 2), longitude or easting first, in another system."""
    return np.column_stack(_transformer(source, target).transform(*points.T))


def convert_shape(shape: Shape, source: str, target: str) -> Shape:
    """A shape in another system. Long edges are cut first, since they bend."""
    if shape.is_empty:
        return shape
    dense = shapely.segmentize(shape, max(extent_of(shape), 1e-12) / 100)
    return shapely.transform(dense, lambda points: convert(points, source, target))


def convert_shapes(shapes: Array, source: str, target: str) -> Array:
    """Edges are cut every 2 km or so, whichever shape they are of, so that shared ones bend alike.
    What is left of their bending is under a metre."""
    crs = parse_crs(source, source)
    metres = crs.axis_info[0].unit_conversion_factor * (6.4e6 if crs.is_geographic else 1)
    step = max(2000 / metres, shapely.length(shapes).sum() / _MOST_POINTS)
    return shapely.transform(
        shapely.segmentize(shapes, step), lambda points: convert(points, source, target)
    )


@dataclass(frozen=True)
class Projection:
    """`local` is the Lambert equal-area plane about the habitat's centre, in km. `user` is the
    system of the habitat's file, in which results are exported."""

    local: str
    user: str

    @classmethod
    def around(cls, shape: Shape, crs: str) -> Self:
        """Centred by way of unit vectors, which is safe across the 180th meridian."""
        lon, lat = np.radians(convert(shapely.get_coordinates(shape), crs, LON_LAT)).T
        if not np.isfinite(lon + lat).all():
            raise InputError(
                "landscape.habitat has coordinates that its coordinate system cannot hold. "
                "Correct its .prj file or landscape.crs."
            )
        vectors = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, z = (vectors.min(axis=1) + vectors.max(axis=1)) / 2
        lon0, lat0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return cls(f"+proj=laea +lat_0={lat0:.2f} +lon_0={lon0:.2f} +datum=WGS84 +units=km", crs)

    def degrees(self, axis: int, points: Array) -> Array:
        """The longitudes of points in the plane, or on axis 1 their latitudes. Longitudes run on
        past the 180th meridian, so that they do not jump within the habitat."""
        found = convert(np.vstack([(0, 0), points]), self.local, LON_LAT)[:, axis]
        return np.asarray(found[0] + (found[1:] - found[0] + 180) % 360 - 180)

    def compass(self, points: Array) -> Array:
        """Where one km to the east and one to the north lead in the plane, as (2, points, 2)."""
        lon, lat = convert(points, self.local, LON_LAT).T
        walk, ones = parse_crs(LON_LAT, "").get_geod().fwd, np.ones(len(points))

        def reached(azimuth: float) -> Array:
            ends = walk(lon, lat, azimuth * ones, 500 * ones)[:2]
            return convert(np.column_stack(ends), LON_LAT, self.local)

        return np.array([reached(azimuth) - reached(azimuth + 180) for azimuth in (90, 0)])
