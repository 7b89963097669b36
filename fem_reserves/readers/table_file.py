"""The one way in which a table is read, from text or from a workbook, with headings or without."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, islice, pairwise
from pathlib import Path
from typing import Self

import numpy as np

from fem_reserves.readers.cells import as_numbers, bare, is_error, is_missing, is_number
from fem_reserves.readers.sheets import UNSAVED, Merged, Row, splittings, worksheets
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.runtime.files import require_file

Keys = Callable[[list[str]], tuple[int, ...]]
"""Finds among headings the columns that every record fills, such as its id or its coordinates."""
TOTAL = re.compile(r"(grand |sub)?(total[eis]*|sum(s|m?a|me)?)(?![a-z])", re.IGNORECASE)
_HEADING_ROWS = 50


def lines_of(lines: Sequence[int]) -> str:
    """As in "line 3" or "lines 3, 7", for a message."""
    return f"{'lines' if len(lines) > 1 else 'line'} {listing(list(map(str, lines)), 12)}"


@dataclass(frozen=True, eq=False)
class InputTable:
    """If there are `headings`, every row has a cell for each: `short` lists the lines of text that
    had too few, and were padded. `keys` are the columns that every record fills, and `units` the
    rows of words between the headings and the records. A workbook has no `separator`."""

    path: Path
    separator: str
    rows: list[Row]
    headings: Sequence[str] = ()
    keys: tuple[int, ...] = ()
    units: Sequence[list[str]] = ()
    short: Sequence[int] = ()

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def where(self, kept: Iterable[object]) -> Self:
        return replace(self, rows=list(compress(self.rows, kept)))

    def error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}")

    def note(self, text: str, code: str, level: Severity = Severity.INPUT, part: str = "") -> None:
        name = self.path.name
        note(f"{name}: {text}", level, code=code, subject=f"{name}: {part}" if part else name)

    def headed(self, heading: str) -> list[int]:
        """The columns with this heading. Letter case, punctuation and a unit in brackets count only
        where they tell two headings apart."""
        for form in (str, bare, lambda own: bare(re.sub(r"[(\[].*", "", own))):
            wanted = heading if form is str else bare(heading)
            if found := [k for k, own in enumerate(self.headings) if own and form(own) == wanted]:
                break
        return found

    def column(self, heading: str) -> int:
        if not (found := self.headed(heading)):
            hint = did_you_mean(heading, filter(None, self.headings))
            raise InputError(f"{self.path} has no column {heading!r}. {hint}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns {heading!r}. Keep one.")
        return found[0]

    def texts(self, column: int, amounts: bool = False) -> list[str]:
        """A column's cells. A cell that is merged down over several rows holds for each of them,
        unless the column has `amounts`, which those rows might share."""
        for line, cells in self.rows:
            _require_value(self.path, line, column, cells[column], amounts)
        return [cells[column] for _, cells in self.rows]

    def filled(self, column: int) -> list[str]:
        """A column's cells, none of which may be missing."""
        for line, cell in zip(self.lines, texts := self.texts(column), strict=True):
            if is_missing(cell):
                fault = f"{self.headings[column]} is missing{f' ({cell})' if cell else ''}"
                raise self.error(line, f"{fault}. Fill it in, or delete the row.")
        return texts

    def numbers(self, column: int) -> Array:
        self.filled(column)
        return self.block(column, column + 1)[:, 0]

    def block(self, start: int, stop: int) -> Array:
        """These columns as a matrix of finite numbers."""
        texts, width = [x for _, cells in self.rows for x in cells[start:stop]], stop - start
        beside = (cell for _, cells in self.rows[:1000] for cell in cells if self.headings)
        values = as_numbers(texts, self.path, beside, self.separator)
        for k in np.flatnonzero(~np.isfinite(values)):
            place = f"{self.path}, line {self.rows[k // width][0]}, column {start + k % width + 1}"
            fault = f"{texts[k]!r} is not a finite number" if texts[k] else "the cell is empty"
            raise InputError(f"{place}: {fault}. Give a number.")
        return values.reshape(-1, width)


def _require_value(path: Path, line: int, column: int, cell: str, amount: bool = False) -> None:
    if cell == UNSAVED:
        fault = "is a formula with no saved value. Recalculate it in a spreadsheet, and save that"
    elif is_error(cell):
        fault = f"holds the error {cell.replace('N/A!', 'N/A')}. Correct it, or write NA"
    elif isinstance(cell, Merged) and (amount or not cell):
        fault = "is merged with others, which may share its value. Give each cell its own"
    else:
        return
    from openpyxl.utils import get_column_letter

    raise InputError(f"{path}, line {line}: cell {get_column_letter(column + 1)}{line} {fault}.")


def read_table(
    path: Path,
    keys_in: Keys,
    wanted: Sequence[str] = (),
    needs: str = "",
    sheet: str | None = None,
    remedy: str = "Save the one that you mean as a file of its own.",
) -> InputTable:
    """The records under the headings that have the keys, and most of the `wanted` columns. If no
    row has the keys, the table is all the rows but comments, unless it `needs` headings, which that
    text describes. `remedy` is for a workbook in which several sheets would serve."""
    require_file(path, limits.TEXT_FILE_BYTES)
    workbook, names = zipfile.is_zipfile(path), set(map(bare, wanted))
    sheets = worksheets(path, sheet) if workbook else splittings(path)
    if sheet is not None and not (workbook and sheet in sheets):
        hint = did_you_mean(sheet, sheets) if workbook else "It is no workbook, so remove sheet."
        raise InputError(f"{path} has no sheet {sheet!r}. {hint}")
    # The merit of each row that could be the headings, and of each sheet or separator without any.
    merits, plain = {}, {}
    for name, rows in sheets.items():
        head = _head(rows())
        plain[name] = _numeric(head)
        for index, (_, cells) in enumerate(head[:_HEADING_ROWS]):
            fit = _fit(cells, keys, head[index + 1 :]) if (keys := keys_in(cells)) else 0
            # Split at its spaces, a title such as "Density at x and y" looks like headings.
            if fit or (keys and name != " "):
                merits[name, index] = fit, len(names & {*map(bare, cells)})
    if merits:
        name, index = max(merits, key=merits.__getitem__)
        alike = {x for (x, _), (fit, n) in merits.items() if fit and n == merits[name, index][1]}
    else:
        name, alike = max(plain, key=plain.__getitem__), {x for x in plain if plain[x][0]}
    table = InputTable(path, "" if workbook else name, list(sheets[name]()))
    if needs and not merits:
        first = listing(table.rows[0][1], 8) if table.rows else "nothing"
        raise InputError(f"{path} needs {needs}. Its first line has: {first}.")
    if workbook and len(alike) > 1:
        others = listing([x for x in sheets if x in alike])
        raise InputError(f"{path} has tables on the sheets {others}. {remedy}")
    if workbook and len({x for x, _ in merits}) > 1:
        table.note(f"of its sheets, {name} was read, since it has the columns.", "sheet-chosen")
    if merits:
        return _records(table, index, keys_in)
    if not alike:
        raise InputError(f"{path} holds no numbers. Save the table as CSV or .xlsx.")
    table = table.where(not _is_comment(cells) for _, cells in table.rows)
    for line, cells in table.rows:
        if any(is_number(cell) or is_error(cell) for cell in cells):
            for column, cell in enumerate(cells):
                _require_value(path, line, column, cell)
    return table


def _head(rows: Iterator[Row]) -> list[Row]:
    """The first rows. A fault ends them, since it may only show that the separator is wrong."""
    head: list[Row] = []
    with suppress(InputError):
        head.extend(islice(rows, 4 * _HEADING_ROWS))
    return head


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "sep=")) and not (is_error(cells[0]) or is_missing(cells[0]))


def _numeric(rows: list[Row]) -> tuple[bool, int, int]:
    """With no headings, the right separator leaves the fewest digits outside of numbers."""
    cells = [cell for _, row in rows if not _is_comment(row) for cell in row]
    words = [cell for cell in cells if not (is_number(cell) or is_error(cell))]
    count = len(cells) - len(words)
    return count > 0, -len(re.findall(r"\d+", " ".join(words))), count


def _fit(headings: list[str], keys: tuple[int, ...], rows: list[Row]) -> int:
    """How well the rows suit the headings: 0 if none has numbers in the key columns, 1 if some
    row has, and 2 if such a row also has one cell for each heading."""
    lengths = {len(cells) for _, cells in rows if _has_keys(cells, keys)}
    return bool(lengths) + (len(headings) in lengths)


def _has_keys(cells: list[str], keys: tuple[int, ...]) -> bool:
    return all(k < len(cells) and (is_number(cells[k]) or "°" in cells[k]) for k in keys)


def _records(table: InputTable, index: int, keys_in: Keys) -> InputTable:
    """The rows under that of the headings. Titles, totals and remarks are left out with a note."""
    (top, headings), others = table.rows[index], table.lines[:index]
    for column, cell in enumerate(headings):
        _require_value(table.path, top, column, str(cell))
    keys, width = keys_in(headings), len(headings)
    named = max(k for k, name in enumerate(headings, 1) if name)
    records, units, short = list[Row](), [], []
    last = next((line for line, cells in reversed(table.rows) if _has_keys(cells, keys)), 0)
    uneven = any(len(x) <= width and _has_keys(x, keys) for _, x in table.rows[index + 1 :])
    for line, cells in table.rows[index + 1 :]:
        padded = (cells + [""] * width)[:width]
        stated = not records and padded != headings and _states_units(padded, keys)
        if stated:
            units.append(padded)
        if stated or padded == headings or _is_remark(cells, padded, headings, keys, line < last):
            others.append(line)
            continue
        records.append((line, padded))
        if table.separator and len(cells) < named:
            short.append(line)
        if table.separator and any(cells[width:]):
            remedy = "Write decimals with a point, and quote a cell that holds the separator."
            raise table.error(line, f"more cells than headings. {remedy}")
        # An empty cell too many, in only some of the rows, may come of a comma between thousands.
        pairs = map(table.separator.join, pairwise(cells if uneven and len(cells) > width else ()))
        for k, pair in enumerate(pairs):
            if not {k, k + 1} & {*keys} and re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}(\.\d*)?", pair):
                fault = f"more cells than headings, so {pair} may be one number or two"
                raise table.error(line, f"{fault}. Quote it, or remove the last comma.")
    if others:
        text = f"read as titles, units, totals or remarks, and not as records: {lines_of(others)}."
        table.note(text, "lines-left-out")
    if not records:
        raise InputError(f"{table.path} has headings, but no record under them.")
    if table.separator == " ":
        headings = [headings[0].removeprefix("#"), *headings[1:]]
    return InputTable(table.path, table.separator, records, headings, keys, units, short)


def _states_units(cells: list[str], keys: tuple[int, ...]) -> bool:
    """Whether a row has only words. ERDDAP gives 1 as the unit of a count."""
    if any(re.search(r"\d", cells[k]) or is_error(cells[k]) for k in keys):
        return False
    allowed = set() if any(is_missing(cells[k]) for k in keys) else {"1"}
    return {*filter(is_number, cells)} <= allowed


def _is_remark(
    cells: list[str], padded: list[str], headings: list[str], keys: tuple[int, ...], within: bool
) -> bool:
    """Whether a row is a comment or a total. A record whose key cells are merely wrong is not, so
    that its fault is reported. `within` says that a record follows."""
    own = [padded[k] for k in keys]
    if cells[0].startswith("# ") or re.match(r"#[\d-]", own[0]) or all(map(is_missing, cells)):
        return True
    if all(map(is_number, own)) or (any(map(is_error, own)) and not any(map(TOTAL.match, cells))):
        return False
    values = [cell for k, cell in enumerate(padded) if headings[k] and k not in keys]
    if within and all(map(is_missing, own)) and values and all(map(is_number, values)):
        return False  # A full row with no label has lost its keys, and is no total.
    filled, numeric = sum(map(bool, cells)), any(map(is_number, cells))
    if filled == 1 and not numeric:
        return True
    placed = any(re.search(r"\d", key) and len(key) < 40 and not TOTAL.match(key) for key in own)
    observed = numeric and any(re.fullmatch(r"\d+([-/.])\d+\1\d+", cell) for cell in cells)
    return not placed and ((filled <= 3 and not observed) or any(map(TOTAL.match, cells)))
