"""A file's rows of cells: those of each sheet of a workbook, or of text split by each separator.

A separator cannot be told from the text alone: titles hold spaces and commas, and 3,1 may be one
number or two. So `table_file` is offered every splitting, and chooses one as it would a sheet.
"""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import iterparse

from fem_reserves.readers.cells import as_cell, is_error
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.files import read_text

Row = tuple[int, list[str]]
"""A line's number and its cells. Rows with nothing in them are left out."""
Sheets = dict[str, Callable[[], Iterator[Row]]]
UNSAVED = "#UNSAVED!"
"""Stands for a formula with no saved value, as the error values of a spreadsheet do for theirs."""
_TYPOGRAPHY = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None}
_TYPOGRAPHY |= {x: chr(x - 0xFEE0) for x in (0xFF0B, 0xFF0D, 0xFF0E, *range(0xFF10, 0xFF1A))}


class Merged(str):
    """A cell that a merged one covers. It has that cell's text if it is below it, and else none."""


def splittings(path: Path) -> Sheets:
    """The rows by each separator that the text might use, the likeliest first."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.TEXT_FILE_BYTES))
    text = read_text(path).translate(_TYPOGRAPHY).rstrip("\n") + "\n"
    lines = io.StringIO(text).readlines()
    return {x: partial(_split, lines, x, path) for x in ",;\t| " if x in text or x in ", "}


def _split(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    if separator == " ":  # NumPy writes its headings as a comment, which must stay one.
        lines = [re.sub("^# ", "#", " ".join(line.split())) + "\n" for line in lines]
    # GBIF quotes nothing, so its cells may begin with a quotation mark. Lines that are whole rows
    # as they stand show that no quotation holds a tab or the end of a line.
    usual = Counter(x.count("\t") for x in lines).most_common(1) if separator == "\t" else []
    literal = usual and all(line.count("\t") == usual[0][0] for line in lines if '"' in line)
    quoting: Any = csv.QUOTE_NONE if literal else csv.QUOTE_MINIMAL
    reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting), 0
    for cells in reader:
        taken, width = lines[done + 1 : reader.line_num], len(cells)
        cut_off = not taken and cells and "\n" in cells[-1] and separator in cells[-1]
        if cut_off or any(line.count(separator) >= width - 1 for line in taken):
            fault = "a quotation mark is not closed, and takes in the cells after it"
            raise InputError(f"{path}, line {done + 1}: {fault}. Remove it.")
        if literal:
            cells = [re.sub(r'^"(.*)"$', r"\1", x).replace('""', '"') if x else x for x in cells]
        if any(tidy := [" ".join(cell.split()) for cell in cells]):
            yield done + 1, tidy
        done = reader.line_num


def worksheets(path: Path, wanted: str | None) -> Sheets:
    """The rows of one sheet, or else of each. A formula gives its saved value."""
    from openpyxl.reader.excel import ExcelReader  # It is slow to load.

    sheets: Sheets = {}
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = ExcelReader(file, read_only=True, data_only=True)
            size = sum(member.file_size for member in book.archive.infolist())
            limits.require(size, limits.TEXT_FILE_BYTES, f"bytes in {path}", "Save it as CSV.")
            book.read()
            parts = {sheet.name: link.target for sheet, link in book.parser.find_sheets()}
            settings = book.archive.read(book.parser.workbook_part_name)
            uncomputed = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            for sheet in (
                x for x in book.wb.worksheets if wanted not in parts or x.title == wanted
            ):
                rows = _cells(sheet, book.archive.open(parts[sheet.title]), uncomputed, path)
                sheets[sheet.title] = [row for row in sorted(rows.items()) if any(row[1])].__iter__
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as a workbook. Save it as .xlsx or CSV.") from error
    return sheets


def _cells(sheet: Any, xml: IO[bytes], uncomputed: bool, path: Path) -> dict[int, list[str]]:
    """openpyxl streams a merged cell, or a formula with no saved value, as an empty cell, so those
    are found in the sheet's XML. A library such as XlsxWriter saves 0 for every formula, and marks
    the workbook as `uncomputed`."""
    from openpyxl.utils import range_boundaries

    rows, count = dict[int, list[str]](), 0

    def put(line: int, column: int, cells: list[str]) -> None:
        nonlocal count
        count += column + len(cells) + 1
        limits.require(count, limits.CELLS, f"cells in {path}", "Save it as CSV.")
        row = rows.setdefault(line, [])
        row += [""] * (column - len(row))
        row[column : column + len(cells)] = cells

    sheet.reset_dimensions()  # Some programs state too few rows.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        texts = ("" if x is None else as_cell(x).translate(_TYPOGRAPHY) for x in values)
        put(line, 0, [" ".join(text.split()) for text in texts])
    for _, element in iterparse(xml):
        if element.tag.endswith("}row"):
            for cell in (x for x in element if x.get("t") == "e" or x.find("{*}f") is not None):
                column, line, _, _ = range_boundaries(cell.get("r"))
                saved, text = cell.findtext("{*}v"), rows[line][column - 1]
                empty_text = saved == "" and cell.get("t") == "str"
                if not (text or saved or empty_text) or (uncomputed and saved in ("", "0")):
                    rows[line][column - 1] = UNSAVED
                elif cell.get("t") == "e" and not is_error(text):
                    rows[line][column - 1] += "!"  # Else #N/A would pass for a missing value.
            element.clear()
        elif element.tag.endswith("}mergeCell"):
            left, top, right, bottom = range_boundaries(element.get("ref"))
            if text := "".join(rows.get(top, [])[left - 1 : left]):
                for line in range(top, bottom + 1):
                    first = Merged(text) if line > top else text
                    put(line, left - 1, [first, *[Merged()] * (right - left)])
    return rows
