"""The columns of a table that say where each record is."""

import re
from itertools import pairwise

import numpy as np

from fem_reserves.readers.cells import axis_of, bare, is_number
from fem_reserves.readers.projection import LON_LAT, Projection
from fem_reserves.readers.sheets import Row
from fem_reserves.readers.table_file import InputTable
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

NEEDS_COORDINATES = "a row of headings that names the coordinates: lon and lat, or x and y"
_ANGLE = re.compile(
    r"([-+NSEW]?) ?(\d+(?:\.\d+)?)(?:[°º˚: ]+(\d\d?(?:\.\d+)?)(?:['′’: ]+(\d\d?(?:\.\d+)?))?)?"
    r"""[°º˚'′’"″” ]*([NSEW]?)"""
)


def coordinates(headings: list[str]) -> tuple[int, ...]:
    found = list(map(axis_of, headings))
    for east, north in (("lon", "lat"), ("x", "y")):
        if east in found and north in found:
            return found.index(east), found.index(north)
    return ()


def is_lon_lat(table: InputTable) -> bool:
    return axis_of(table.headings[table.keys[0]]) == "lon"


def system_of(table: InputTable, projection: Projection | None) -> str | None:
    """The coordinate system that the headings imply. A planar landscape has none."""
    if is_lon_lat(table) and not projection:
        raise InputError(f"{table.path} is in lon/lat, but the landscape is not. Head them x, y.")
    return (LON_LAT if is_lon_lat(table) else projection.user) if projection else None


def places_in(table: InputTable) -> Array:
    """Each record's two coordinates. Degrees may have minutes, seconds and a hemisphere."""
    places = np.empty((len(table.rows), 2))
    for values, k, signs in zip(places.T, table.keys, ("EW", "NS"), strict=True):
        plain = np.array(list(map(is_number, table.filled(k))))
        values[plain] = table.where(plain).numbers(k)
        values[~plain] = [_degrees(table, row, k, signs) for row in table.where(~plain).rows]
    minutes = [x for x in table.headings if re.fullmatch(r"(lat|lon)\w*min(ute)?s?", bare(x))]
    if minutes and not (places % 1).any():
        raise InputError(f"{table.path} has minutes under {minutes[0]}. Add them to the degrees.")
    return places


def _degrees(table: InputTable, row: Row, column: int, signs: str) -> float:
    """An angle whose hemisphere, if it has one, is one of the two `signs`."""
    line, text = row[0], row[1][column]
    if found := _ANGLE.fullmatch(text.replace(",", ".")):
        sign, parts = found[1] + found[5], [float(x) for x in found.groups()[1:4] if x]
        if sign in ("", "+", "-", *signs) and all(
            a % 1 == 0 and b < 60 for a, b in pairwise(parts)
        ):
            size = sum(part / 60**k for k, part in enumerate(parts))
            return -size if sign in ("-", signs[1]) else size
    remedy = f"Write a decimal number, or degrees as in 12°34.5'{signs[1]}."
    raise table.error(line, f"{table.headings[column]} = {text} is not a coordinate. {remedy}")
