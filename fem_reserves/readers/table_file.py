"""Reading a table of numbers as a spreadsheet or a person saves it."""

import re
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from fem_reserves.readers.cells import (
    Row,
    axis_of,
    bare,
    is_missing,
    is_number,
    is_workbook,
    numbers_in,
    reading,
    sheets_of,
    table_text,
)
from fem_reserves.readers.delimited import splittings
from fem_reserves.readers.record_table import TOTAL, RecordTable, coordinates, find_records
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note

_IDENTIFIER = r"(object|gbif|point|site|orig|[fo])?f?id\d?|"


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
    if table := find_records(path, coordinates, [column] if column else []):
        columns = [*table.keys, table.column(column) if column else _value_column(table)]
        x, y, values = (table.numbers(k) for k in columns)
        return PointTable(np.column_stack([x, y]), values, table.lon_lat)
    rows = rows_in(path)
    if column is not None or (side is None and _lists_points(rows)):
        raise InputError(
            f"{path} looks like a list of points, but no heading names their coordinates. Head "
            "those columns x and y, or lon and lat."
        )
    return _matrix(rows, side, path)


def _lists_points(rows: list[Row]) -> bool:
    """Whether a table looks like a list of points and not a matrix: its headings are more than
    labels such as A, B or V1, V2, or two of its columns are far larger than the last."""
    width = len(rows[-1][1])
    body = [cells for _, cells in rows if len(cells) == width]
    if width < 3:
        return False
    if not any(map(is_number, body[0])):
        stems = {re.sub(r"^\w$|\d", "", bare(cell)) for cell in body[0][1:]}
        if len(stems) > 1:
            return True
    numbers = [row for row in body if all(map(is_number, row))]
    if width > 4 or len(numbers) <= width:
        return False
    sizes = np.abs([[float(reading(x, ".") or reading(x, ",") or 0) for x in y] for y in numbers])
    return bool(sizes[:, -3:-1].min() > 10 * sizes[:, -1].max())


def rows_in(path: Path) -> list[Row]:
    """The rows that are not empty: of a workbook's only sheet of numbers, or of text."""
    tables = sheets_of(path) if is_workbook(path) else {"": _most_numeric_splitting(path)}
    numeric = [
        name
        for name, rows in tables.items()
        if any(is_number(cell) for _, cells in rows for cell in cells)
    ]
    if not numeric:
        raise InputError(f"{path} holds no numbers. Save the table as CSV or .xlsx.")
    if len(numeric) > 1:
        raise InputError(
            f"{path} has numbers on the sheets {listing(numeric)}. Save the one that you mean as "
            "a file of its own."
        )
    return tables[numeric[0]]


def _most_numeric_splitting(path: Path) -> list[Row]:
    """For a table with no known headings. The right separator leaves the fewest digits in cells
    that are not numbers."""
    text = re.sub(r'(?m)^[ \t]*"?(#(?![A-Z/])|sep=).*', "", table_text(path))  # Keeps #N/A.
    found = []
    for _, rows in splittings(text, path, lambda cells: any(map(is_number, cells))):
        head = list(islice(rows, 200))
        cells = [cell for _, row in head for cell in row]
        numbers = sum(map(is_number, cells))
        stray = sum(len(re.findall(r"\d+", cell)) for cell in cells if not is_number(cell))
        found.append(((numbers > 0, -stray, numbers), chain(head, rows)))
    return list(max(found, key=lambda one: one[0])[1])


def _counts(cells: list[str]) -> bool:
    """Whether cells are the labels 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) > 1 and any(
        cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)
    )


def _is_gap(cell: str) -> bool:
    return re.search("[a-zA-Z]{2}|/", cell) is not None and is_missing(cell)


def _matrix(rows: list[Row], side: int | None, path: Path) -> Array:
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        count = sum(is_number(cell) or (len(filled) > 1 and _is_gap(cell)) for cell in filled)
        return 2 * count > len(filled)

    data = [index for index, (_, cells) in enumerate(rows) if is_data(cells)]
    if not data:
        raise InputError(f"{path} has no row of numbers. Save the table as CSV.")
    if len(data) > 1 and TOTAL.match(next(filter(None, rows[data[-1]][1]))):
        data.pop()
    # R and pandas leave the corner empty, above their numbers of the rows.
    last = rows[data[-1]][1]
    cornered = any(
        not cells[0] and all(cells[1:]) and len(cells) == len(last) and last[0]
        for _, cells in rows[: data[0] + 1]
    )
    skipped = [number for number, _ in rows[: data[0]] + rows[data[-1] + 1 :]]
    rows = rows[data[0] : data[-1] + 1]
    whole = not cornered and all(
        cell.isdigit() for _, cells in rows for cell in cells if is_number(cell)
    )
    first = [cell for cell in rows[0][1] if is_number(cell)]
    if _counts(first) and (len(rows) == side + 1 if side else not whole):
        skipped.append(rows.pop(0)[0])

    start = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    labels = [cells[start] if start < len(cells) else "" for _, cells in rows]
    ends = [max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in rows]
    numbered = _counts(labels) and (ends[0] - start == side + 1 if side else not whole)
    if numbered or not any(is_number(x) or _is_gap(x) for x in labels):
        note(
            f"{path.name}: column {start + 1} was read as row labels.",
            Severity.INPUT,
            code="row-labels",
            subject=path.name,
        )
        start += 1
    for (number, _), end in zip(rows, ends, strict=True):
        if end != ends[0]:
            raise InputError(
                f"{path} is ragged: line {number} has {end - start} values and line {rows[0][0]} "
                f"has {ends[0] - start}. Give every row the same number."
            )
    if skipped:
        note(
            f"{path.name}: read as titles or notes, line {', '.join(map(str, sorted(skipped)))}.",
            Severity.INPUT,
            code="lines-left-out",
            subject=path.name,
        )
    return numbers_in(
        [(number, cells[start : ends[0]]) for number, cells in rows], path, range(start, ends[0])
    )


def _value_column(table: RecordTable) -> int:
    """The only column of numbers that are no coordinates or ids."""
    names, rows, path = table.headings, table.rows, table.path
    others = [k for k, name in enumerate(names) if name and not axis_of(name)]
    if len(others) == 1:
        return others[0]
    numeric = [
        k
        for k in others
        if not re.fullmatch(_IDENTIFIER, bare(names[k])) and any(is_number(r[k]) for _, r in rows)
    ]
    if len(numeric) != 1:
        choices = listing([names[k] for k in numeric or others]) or "none"
        raise InputError(
            f"{path} needs one column of values; beside the coordinates it has: {choices}. Choose "
            f'one, as in {{ file = "{path.name}", column = "density" }}.'
        )
    note(
        f"{path.name}: the values are those of {names[numeric[0]]}, its only column of them.",
        Severity.RECORD,
        code="column-chosen",
        subject=path.name,
    )
    return numeric[0]
