"""A table of records with named columns and coordinates, from text or from a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, did_you_mean
from fem_reserves.feedback import listing, note
from fem_reserves.files import require_file
from fem_reserves.readers.table_file import Row, axis_of, bare, is_number, numbers_in, table_text

_MISSING = re.compile(r"#?n[/.]?[ad]\.?|nan|null|none|missing|[-–—.?]*", re.IGNORECASE)
_HEADING_ROWS = 50


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def lines_of(lines: Sequence[int]) -> str:
    """For a message."""
    return f"line{'s' * (len(lines) > 1)} {listing(list(map(str, lines)), 12)}"


@dataclass(frozen=True, eq=False)
class RecordTable:
    """Every row has a cell for each heading. `axes` are the columns of the coordinates."""

    path: Path
    headings: list[str]
    rows: list[Row]
    axes: tuple[int, int]

    @property
    def lon_lat(self) -> bool:
        return axis_of(self.headings[self.axes[0]]) == "lon"

    def column(self, heading: str) -> int:
        """Letter case and punctuation count only where they tell two headings apart."""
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
        """By line. None may be missing."""
        for line, cells in self.rows:
            if is_missing(cells[column]):
                raise InputError(
                    f"{self.path}, line {line}: {self.headings[column]} is missing"
                    f"{f' ({cells[column]})' * bool(cells[column])}. Fill it in, or delete the row."
                )
        return {line: cells[column] for line, cells in self.rows}

    def numbers(self, column: int) -> Array:
        rows = [(line, [cell]) for line, cell in self.cells(column).items()]
        return numbers_in(rows, self.path, [column])[:, 0]


def read_records(path: Path, sheet: str | None, wanted: Sequence[str]) -> RecordTable:
    """The rows under the headings of coordinates and of the `wanted` columns. Lines that are no
    records, such as titles and totals, are left out with a note."""
    require_file(path, limits.TEXT_FILE_BYTES)
    workbook = zipfile.is_zipfile(path)
    if sheet is not None and not workbook:
        raise InputError(f"{path} is no workbook, and has no sheet to choose. Remove sheet.")
    found = []
    for name, rows in _sheets(path, sheet) if workbook else _splittings(path):
        for index, (_, cells) in enumerate(rows[:_HEADING_ROWS]):
            if axes := _axes(cells):
                matched = len({*map(bare, wanted)} & {*map(bare, cells)})
                found.append((matched, name, rows, index, axes))
                break
    if not found:
        raise InputError(
            f"{path} has no row of headings that names the coordinates. Head those columns lon and "
            "lat, or x and y."
        )
    matched, name, rows, index, axes = max(found, key=lambda one: one[0])
    if workbook and len(alike := [one[1] for one in found if one[0] == matched]) > 1:
        raise InputError(
            f"{path} has records on the sheets {listing(alike)}. Choose one, as in sheet = "
            f'"{name}", and give each other sheet a [[surveys]] of its own.'
        )
    headings, records, others = rows[index][1], [], [line for line, _ in rows[:index]]
    for line, cells in rows[index + 1 :]:
        padded = (cells + [""] * len(headings))[: len(headings)]
        placed = any(re.search(r"\d", padded[k]) and len(padded[k]) < 40 for k in axes)
        filled = sum(map(bool, cells))
        remark = filled == 1 and not any(map(is_number, cells))
        total = any(re.match(r"(grand |sub)?(total|sum)", cell.lower()) for cell in cells)
        unplaced = not placed and (filled <= 3 or total)
        if padded == headings or remark or cells[0].startswith("# ") or unplaced:
            others.append(line)
        elif any(cells[len(headings) :]) and not workbook:
            raise InputError(
                f"{path}, line {line}: more cells than headings. Write decimals with a point, and "
                "put quotes round text that holds the separator."
            )
        else:
            records.append((line, padded))
    if others:
        note(f"{path.name}: read as titles, totals or remarks, and left out: {lines_of(others)}.")
    if not records:
        raise InputError(f"{path} has headings, but no record under them.")
    return RecordTable(path, headings, records, axes)


def _axes(cells: list[str]) -> tuple[int, int] | None:
    found = list(map(axis_of, cells))
    for east, north in (("lon", "lat"), ("x", "y")):
        if east in found and north in found:
            return found.index(east), found.index(north)
    return None


def _splittings(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """By each separator in turn. Only the right one will show the headings."""
    text = table_text(path)
    for separator in ",;\t| ":
        own = re.sub(r"(?m)[ \t]+$", "", text).replace("\t", " ") if separator == " " else text
        reader = csv.reader(io.StringIO(own), delimiter=separator, skipinitialspace=True)
        rows, line = list[Row](), 1
        try:
            for cells in reader:
                if reader.line_num > line and sum(x.count(separator) for x in cells) > len(cells):
                    _require_closed(rows, path, line)
                rows.append((line, [" ".join(cell.split()) for cell in cells]))
                line = reader.line_num + 1
        except csv.Error:
            continue
        yield separator, [row for row in rows if any(row[1])]


def _require_closed(before: list[Row], path: Path, line: int) -> None:
    """A stray quotation mark would take the rows after it into one cell."""
    if any(_axes(cells) for _, cells in before[:_HEADING_ROWS]):
        raise InputError(f"{path}, line {line}: a quotation mark is not closed. Remove it.")


def _sheets(path: Path, wanted: str | None) -> Iterator[tuple[str, list[Row]]]:
    import openpyxl  # It is slow to load.

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            limits.require(size, limits.TEXT_FILE_BYTES, f"bytes in {path}", "Save it as CSV.")
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
                sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    except InputError:
        raise
    except (KeyError, ValueError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as a workbook. Save it as .xlsx or CSV.") from error
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{path} has no sheet {wanted!r}. {did_you_mean(wanted, sheets)}")
    for name in sheets if wanted is None else [wanted]:
        cells = (
            ["" if x is None else " ".join(str(x).split()) for x in row] for row in sheets[name]
        )
        yield name, [row for row in enumerate(cells, 1) if any(row[1])]
