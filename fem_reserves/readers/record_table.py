"""A table of records with named columns, from text or from a workbook."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path

from fem_reserves.readers.cells import (
    Row,
    axis_of,
    bare,
    could_be_grouped,
    is_missing,
    is_number,
    is_workbook,
    numbers_in,
    sheets_of,
    table_text,
)
from fem_reserves.readers.delimited import splittings
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, listing, note

Keys = Callable[[list[str]], tuple[int, ...]]
"""Finds among headings the columns that every record fills, such as its id or its coordinates."""
_HEADING_ROWS = 50
_POINTED = r"[+-]?\d*\.\d+"
TOTAL = re.compile(r"(grand |sub)?(total|sum)", re.IGNORECASE)


def lines_of(lines: Sequence[int]) -> str:
    """As in "line 3" or "lines 3, 7", for a message."""
    return f"{'lines' if len(lines) > 1 else 'line'} {listing(list(map(str, lines)), 12)}"


@dataclass(frozen=True, eq=False)
class RecordTable:
    """Every row has a cell for each heading. `short` lists the lines of a text file that had too
    few, and were padded. `keys` are the columns that every record fills."""

    path: Path
    headings: list[str]
    rows: list[Row]
    keys: tuple[int, ...]
    short: list[int]
    separator: str = ""

    @property
    def lon_lat(self) -> bool:
        return axis_of(self.headings[self.keys[0]]) == "lon"

    def column(self, heading: str) -> int:
        """The index of the column with this heading. Letter case and punctuation count only where
        they tell two headings apart."""
        found = [k for k, own in enumerate(self.headings) if own == heading] or [
            k for k, own in enumerate(self.headings) if own and bare(own) == bare(heading)
        ]
        if not found:
            hint = did_you_mean(heading, filter(None, self.headings))
            raise InputError(f"{self.path} has no column {heading!r}. {hint}")
        if len(found) > 1:
            raise InputError(
                f"{self.path} has {len(found)} columns {heading!r}. Rename all but one."
            )
        return found[0]

    def cells(self, column: int) -> dict[int, str]:
        """A column's cells by line number. A missing value is an error."""
        for line, cells in self.rows:
            if is_missing(cells[column]):
                shown = f" ({cells[column]})" if cells[column] else ""
                raise InputError(
                    f"{self.path}, line {line}: {self.headings[column]} is missing{shown}. Fill it "
                    "in, or delete the row."
                )
        return {line: cells[column] for line, cells in self.rows}

    def numbers(self, column: int) -> Array:
        rows = [(line, [cell]) for line, cell in self.cells(column).items()]
        beside = (cell for _, cells in self.rows[:1000] for cell in cells)
        values = numbers_in(rows, self.path, [column], beside)[:, 0]
        if self.separator == ";":
            self._doubt_points(column, values)
        return values

    def _doubt_points(self, column: int, values: Array) -> None:
        """Warn that 1.234 may be 1234: countries that put semicolons between cells often put a
        point between thousands."""
        pointed = (x for _, cells in self.rows for x in cells if re.fullmatch(_POINTED, x))
        for (line, cells), value in zip(self.rows, values, strict=True):
            if re.fullmatch(_POINTED, cell := cells[column]):
                if float(cell) == value and all(map(could_be_grouped, pointed)):
                    note(
                        f"{self.path.name}, line {line}: {cell} was read as {value:g}, but may be "
                        f"{1e3 * value:g}. If so, save it with no separator of thousands.",
                        code="ambiguous-thousands",
                        subject=f"{self.path.name}: {self.headings[column]}",
                    )
                return


def coordinates(headings: list[str]) -> tuple[int, ...]:
    found = list(map(axis_of, headings))
    for east, north in (("lon", "lat"), ("x", "y")):
        if east in found and north in found:
            return found.index(east), found.index(north)
    return ()


def read_records(path: Path, sheet: str | None, wanted: Sequence[str]) -> RecordTable:
    """A table of surveys: the rows under the headings of coordinates."""
    if sheet is not None and not is_workbook(path):
        raise InputError(f"{path} is no workbook, and has no sheet to choose. Remove sheet.")
    remedy = 'Choose one, as in sheet = "{}", and give each other sheet a [[surveys]] of its own.'
    if table := find_records(path, coordinates, wanted, sheet, remedy):
        return table
    raise InputError(
        f"{path} has no row of headings that names the coordinates. Head those columns lon and "
        "lat, or x and y."
    )


def find_records(
    path: Path,
    keys_in: Keys,
    wanted: Sequence[str],
    sheet: str | None = None,
    remedy: str = "Save the one that you mean as a file of its own.",
) -> RecordTable | None:
    """The rows under the headings that have the keys, and most of the `wanted` columns. `remedy`
    is for a workbook with several such sheets."""
    workbook, names, found = is_workbook(path), set(map(bare, wanted)), []
    candidates: Iterable[tuple[str, Iterable[Row]]] = (
        sheets_of(path, sheet).items() if workbook else splittings(table_text(path), path, keys_in)
    )
    for name, given in candidates:  # A name is that of a sheet, or else a separator.
        rows = iter(given)
        head = list(islice(rows, 2 * _HEADING_ROWS))
        merits = {
            index: (_fit(cells, keys, head[index + 1 :]), len(names & {*map(bare, cells)}))
            for index, (_, cells) in enumerate(head[:_HEADING_ROWS])
            if (keys := keys_in(cells))
        }
        index = max(merits, key=merits.__getitem__, default=-1)
        # Split at its spaces, a title such as "Density at x and y" looks like headings.
        if merits and (name != " " or merits[index][0]):
            found.append((merits[index], name, index, chain(head, rows)))
    if not found:
        return None
    merit, name, index, best = max(found, key=lambda one: one[0])
    if workbook and len(found) > 1:
        if len(alike := [one[1] for one in found if one[0][1] == merit[1] and one[0][0]]) > 1:
            raise InputError(
                f"{path} has records on the sheets {listing(alike)}. {remedy.format(name)}"
            )
        note(
            f"{path.name}: of its sheets, {name} was read, since it has the columns needed.",
            Severity.INPUT,
            code="sheet-chosen",
            subject=path.name,
        )
    return _table(path, list(best), index, keys_in, "" if workbook else name)


def _fit(headings: list[str], keys: tuple[int, ...], rows: list[Row]) -> int:
    """How well the rows suit the headings: 0 if none has numbers in the key columns, 1 if some
    row has, and 2 if such a row also has one cell for each heading."""
    lengths = {len(cells) for _, cells in rows if _has_keys(cells, keys)}
    return bool(lengths) + (len(headings) in lengths)


def _has_keys(cells: list[str], keys: tuple[int, ...]) -> bool:
    return all(k < len(cells) and is_number(cells[k]) for k in keys)


def _table(path: Path, rows: list[Row], index: int, keys_in: Keys, separator: str) -> RecordTable:
    """Lines that are no records, such as titles and totals, are left out with a note. A workbook
    has no `separator`."""
    workbook = not separator
    headings, others = rows[index][1], [line for line, _ in rows[:index]]
    keys, named = keys_in(headings), max(k for k, name in enumerate(headings, 1) if name)
    records, short, long = [], [], list[Row]()
    last = next((line for line, cells in reversed(rows) if _has_keys(cells, keys)), 0)
    for line, cells in rows[index + 1 :]:
        padded = (cells + [""] * len(headings))[: len(headings)]
        remark = _is_remark(cells, [padded[k] for k in keys])
        if remark and line < last and all(is_missing(padded[k]) for k in keys):
            # Above the last record, a full row with no label has lost its keys, and is no total.
            values = [cell for k, cell in enumerate(padded) if headings[k] and k not in keys]
            remark = not (values and all(map(is_number, values)))
        if remark or padded == headings or all(map(is_missing, cells)):
            others.append(line)
        elif any(cells[len(headings) :]) and not workbook:
            raise InputError(
                f"{path}, line {line}: more cells than headings. Write decimals with a point, and "
                "put quotes round a cell that holds the separator."
            )
        else:
            records.append((line, padded))
            if len(cells) > len(headings) and separator == ",":
                long.append((line, cells))
            if len(cells) < named and not workbook:
                short.append(line)
    if others:
        note(
            f"{path.name}: read as titles, totals or remarks, and left out: {lines_of(others)}.",
            Severity.INPUT,
            code="lines-left-out",
            subject=path.name,
        )
    if not records:
        raise InputError(f"{path} has headings, but no record under them.")
    _refuse_split_numbers(long if len(long) < len(records) else [], keys, path)
    return RecordTable(path, headings, records, keys, short, separator)


def _refuse_split_numbers(long: list[Row], keys: tuple[int, ...], path: Path) -> None:
    """Refuse a row with a cell too many, even an empty one, if one of its commas could separate
    thousands."""
    for line, cells in long:
        for k, pair in enumerate(map(",".join, pairwise(cells))):
            if not {k, k + 1} & {*keys} and re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}(\.\d*)?", pair):
                raise InputError(
                    f"{path}, line {line}: more cells than headings, so {pair} may be one number "
                    "or two. Put quotes round it, or remove the comma at the end of the line."
                )


def _is_remark(cells: list[str], keys: list[str]) -> bool:
    """Whether a row is a comment or a total. A record whose key cells are merely wrong is not, so
    that its fault is reported."""
    if cells[0].startswith("# ") or re.match(r"#[\d-]", keys[0]):
        return True
    if all(map(is_number, keys)):
        return False
    filled = sum(map(bool, cells))
    placed = any(re.search(r"\d", key) and len(key) < 40 and not TOTAL.match(key) for key in keys)
    if filled == 1 and not any(map(is_number, cells)):
        return True
    dated = any(re.fullmatch(r"\d+([-/.])\d+\1\d+", cell) for cell in cells)
    observed = dated and any(map(is_number, cells))
    return not placed and ((filled <= 3 and not observed) or any(map(TOTAL.match, cells)))
