"""Reading a table of numbers as a spreadsheet or a person saves it."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, did_you_mean
from fem_reserves.feedback import listing, note
from fem_reserves.files import read_text

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_AXES = {
    "lon": r"(decimal)?(lon|long|lng|longitude)(dd|deg|degrees|wgs84)?|(dd|x)(lon|long)",
    "lat": r"(decimal)?(lat|latitude)(dd|deg|degrees|wgs84)?|(dd|y)lat",
    "x": r"(point|coords?|utm|centroid)?(x|easting|east)(coord(inate)?|utm|m|km)?|utme|coordsx1",
    "y": r"(point|coords?|utm|centroid)?(y|northing|north)(coord(inate)?|utm|m|km)?|utmn|coordsx2",
}
"""Headings of coordinates, as ArcGIS, QGIS, GBIF, R and people write them: in lower case, and
without what is not a letter or a digit."""
_IDENTIFIER = r"(object|gbif|point|site|orig|[fo])?f?id\d?|"
Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True, eq=False)
class PointTable:
    """Values at scattered points, which are in lon/lat or else in the habitat file's system."""

    points: Array
    values: Array
    lon_lat: bool


def read_table(path: Path, side: int | None, column: str | None = None) -> Array | PointTable:
    """A matrix, row 0 at the top, or columns of coordinates and of values.

    `side` is how many rows and columns a matrix should have, if that is known.
    """
    rows = rows_in(path)
    for index, (_, cells) in enumerate(rows[:20]):
        axes = list(map(axis_of, cells))
        if {"x", "y"} <= set(axes) or {"lon", "lat"} <= set(axes):
            return _point_table(cells, rows[index + 1 :], column, path)
    if column is not None or (side is None and _lists_points(rows)):
        raise InputError(
            f"{path} looks like a list of points, but no heading names their coordinates. Head "
            "those columns x and y, or lon and lat."
        )
    return _matrix(rows, side, path)


def _bare(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def axis_of(heading: str) -> str | None:
    return next((axis for axis, form in _AXES.items() if re.fullmatch(form, _bare(heading))), None)


def _lists_points(rows: list[Row]) -> bool:
    """Whether its columns are different things, as a matrix's are not: they have headings that
    are no mere labels such as A, B or V1, V2; or two of them dwarf the last."""
    width = len(rows[-1][1])
    body = [cells for _, cells in rows if len(cells) == width]
    if width < 3:
        return False
    if not any(map(_is_number, body[0])):
        stems = {re.sub(r"^\w$|\d", "", _bare(cell)) for cell in body[0][1:]}
        if len(stems) > 1:
            return True
    numbers = [row for row in body if all(map(_is_number, row))]
    if width > 4 or len(numbers) <= width:
        return False
    sizes = np.abs([[float(cell.replace(",", ".")) for cell in row] for row in numbers])
    return bool(sizes[:, -3:-1].min() > 10 * sizes[:, -1].max())


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def rows_in(path: Path, delimiters: str = ";\t, |") -> list[Row]:
    """The lines that are not empty, split by whichever delimiter the file uses."""
    text = read_text(path).translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None})
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not re.match(r'\s*"?(#(?![A-Z/]+)|sep=)', line)
    ]

    def split(delimiter: str, some: list[tuple[int, str]]) -> list[Row]:
        rows = []
        for number, line in some:
            line = " ".join(line.split()) if delimiter == " " else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            rows.append((number, [cell.strip() for cell in cells]))
        return [row for row in rows if any(row[1])]

    def merit(delimiter: str) -> tuple[int, int]:
        """The right delimiter leaves the fewest cells that hold digits and are not numbers."""
        cells = [cell for _, row in split(delimiter, lines[:200]) for cell in row]
        good = sum(map(_is_number, cells))
        bad = sum(len(re.findall(r"\d+", cell)) for cell in cells if not _is_number(cell))
        return -bad, good

    try:
        rows = split(max(delimiters, key=merit), lines)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Save it as CSV.") from error
    if not any(_is_number(cell) for _, cells in rows for cell in cells):
        raise InputError(f"{path} holds no numbers. Save the table as CSV.")
    return rows


def numbers_in(rows: list[Row], path: Path, columns: Sequence[int]) -> Array:
    """`columns` says where in the file each of a row's cells was."""
    cells = [cell for _, row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell and _is_number(cell)]
    if commas and any("." in cell for cell in cells):
        raise InputError(f"{path} mixes decimal points and commas, as in {commas[0]}. Use one.")
    if commas and all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise InputError(
            f"{path}: the comma in {commas[0]} may mark thousands or decimals. Save the numbers "
            "with a decimal point and without separators."
        )
    for number, row in rows:
        for column, cell in zip(columns, row, strict=True):
            if not _is_number(cell) or not math.isfinite(float(cell.replace(",", "."))):
                found = f"{cell!r} is not a finite number" if cell else "the cell is empty"
                raise InputError(
                    f"{path}, line {number}, column {column + 1}: {found}. Give a number."
                )
    return np.array([[float(cell.replace(",", ".")) for cell in row] for _, row in rows])


def _counts(cells: list[str]) -> bool:
    """Whether cells are the labels 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) > 1 and any(
        cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)
    )


def _matrix(rows: list[Row], side: int | None, path: Path) -> Array:
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return 2 * sum(map(_is_number, filled)) > len(filled)

    data = [index for index, (_, cells) in enumerate(rows) if is_data(cells)]
    if not data:
        raise InputError(f"{path} has no row of numbers. Save the table as CSV.")
    skipped = [number for number, _ in rows[: data[0]] + rows[data[-1] + 1 :]]
    rows = rows[data[0] : data[-1] + 1]
    whole = all(cell.isdigit() for _, cells in rows for cell in cells if _is_number(cell))
    first = [cell for cell in rows[0][1] if _is_number(cell)]
    if _counts(first) and (len(rows) == side + 1 if side else not whole):
        skipped.append(rows.pop(0)[0])

    start = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    labels = [cells[start] if start < len(cells) else "" for _, cells in rows]
    ends = [max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in rows]
    numbered = _counts(labels) and (ends[0] - start == side + 1 if side else not whole)
    if numbered or not any(map(_is_number, labels)):
        note(f"{path.name}: column {start + 1} was read as row labels.")
        start += 1
    for (number, _), end in zip(rows, ends, strict=True):
        if end != ends[0]:
            raise InputError(
                f"{path} is ragged: line {number} has {end - start} values and line {rows[0][0]} "
                f"has {ends[0] - start}. Give every row the same number."
            )
    if skipped:
        note(f"{path.name}: read as titles or notes, line {', '.join(map(str, sorted(skipped)))}.")
    return numbers_in(
        [(number, cells[start : ends[0]]) for number, cells in rows], path, range(start, ends[0])
    )


def _point_table(names: list[str], rows: list[Row], column: str | None, path: Path) -> PointTable:
    found = list(map(axis_of, names))
    axes = ["lon", "lat"] if "lon" in found and "lat" in found else ["x", "y"]
    if not rows:
        raise InputError(f"{path} has headings, but no row under them.")
    for number, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {number}: more cells than headings. Write decimals with a point."
            )
    padded = [(number, cells + [""] * len(names)) for number, cells in rows]
    columns = [*map(found.index, axes), _value_column(names, padded, column, path)]
    table = numbers_in(
        [(number, [cells[k] for k in columns]) for number, cells in padded], path, columns
    )
    return PointTable(table[:, :2], table[:, 2], axes[0] == "lon")


def _value_column(names: list[str], rows: list[Row], wanted: str | None, path: Path) -> int:
    """The one that is named, or else the only one of numbers that are no coordinates or ids."""
    if wanted is not None:
        if _bare(wanted) not in (bare := list(map(_bare, names))):
            raise InputError(f"{path} has no column {wanted!r}. {did_you_mean(wanted, names)}")
        return bare.index(_bare(wanted))
    others = [k for k, name in enumerate(names) if name and not axis_of(name)]
    if len(others) == 1:
        return others[0]
    numeric = [
        k
        for k in others
        if not re.fullmatch(_IDENTIFIER, _bare(names[k])) and any(_is_number(r[k]) for _, r in rows)
    ]
    if len(numeric) != 1:
        choices = listing([names[k] for k in numeric or others]) or "none"
        raise InputError(
            f"{path} needs one column of values; beside the coordinates it has: {choices}. Choose "
            f'one, as in {{ file = "{path.name}", column = "density" }}.'
        )
    note(f"{path.name}: the values are those of {names[numeric[0]]}, its only column of them.")
    return numeric[0]
