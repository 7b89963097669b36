"""The cells of a table in text or in a workbook, and the numbers in them as people write them."""

import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.runtime.files import read_text, require_file

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_MISSING = re.compile(r"<?#?n[/.]?[ad][.>]?|nan|<?null>?|none|missing|[-–—.?]*", re.IGNORECASE)
_CURRENCY = re.compile(
    r" ?([A-Z]{0,2}[$£¥₠-⃀]|USD|EUR|GBP|AUD|CAD|NZD|CHF|JPY|CNY|INR|BRL|ZAR|MXN|[SND][EOK]K|AED"
    r"|kr\.?|zł|Kč) ?"
)
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}((,\d\d)*(,\d{3})+|([ '’]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+|([ '’]\d{3})+)(,\d*)?"),
}
"""Numbers with separators of thousands, by their decimal mark. India groups by two, above 1,000."""
_AXES = {
    "lon": r"(decimal)?(lon|long|lng|longitude)(dd|deg|degrees|wgs84)?|(dd|x)(lon|long)",
    "lat": r"(decimal)?(lat|latitude)(dd|deg|degrees|wgs84)?|(dd|y)lat",
    "x": r"(point|coords?|utm|centroid)?(x|easting|east)(coord(inate)?|utm|m|km)?|utme|coordsx1",
    "y": r"(point|coords?|utm|centroid)?(y|northing|north)(coord(inate)?|utm|m|km)?|utmn|coordsx2",
}
"""Headings of coordinates, as ArcGIS, QGIS, GBIF, R and people write them: in lower case, and
without what is not a letter or a digit."""
_TYPOGRAPHY = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None}
_TYPOGRAPHY |= {
    wide: chr(wide - 0xFEE0) for wide in (0xFF0B, 0xFF0D, 0xFF0E, *range(0xFF10, 0xFF1A))
}


def bare(heading: str) -> str:
    return re.sub(r"[\W_]", "", folded(heading))


def folded(value: object) -> str:
    """For comparing names. macOS may write an accent apart from its letter."""
    return unicodedata.normalize("NFC", str(value).strip().casefold())


def axis_of(heading: str) -> str | None:
    if _PLAIN.fullmatch(heading):  # Spares the many cells of a matrix.
        return None
    name = bare(heading)
    return next((axis for axis, form in _AXES.items() if re.fullmatch(form, name)), None)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_workbook(path: Path) -> bool:
    require_file(path, limits.TEXT_FILE_BYTES)
    return zipfile.is_zipfile(path)


def table_text(path: Path) -> str:
    """The file's text, with typographic minus signs, spaces and digits made plain."""
    return read_text(path).translate(_TYPOGRAPHY)


def sheets_of(path: Path, wanted: str | None = None) -> dict[str, list[Row]]:
    """The rows that are not empty, of one sheet or of all. A formula gives its saved value."""
    import openpyxl  # It is slow to load.

    sheets, count = dict[str, list[Row]](), 0
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            limits.require(size, limits.TEXT_FILE_BYTES, f"bytes in {path}", "Save it as CSV.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if wanted is not None and wanted not in book.sheetnames:
                hint = did_you_mean(wanted, book.sheetnames)
                raise InputError(f"{path} has no sheet {wanted!r}. {hint}")
            for sheet in (own for own in book.worksheets if wanted in (None, own.title)):
                sheet.reset_dimensions()  # Some programs state too few rows.
                rows = sheets[sheet.title] = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    count += len(row) + 1
                    limits.require(count, limits.CELLS, f"cells in {path}", "Save it as CSV.")
                    if any(cells := ["" if x is None else _tidy(as_cell(x)) for x in row]):
                        rows.append((line, cells))
    except InputError:
        raise
    except (KeyError, ValueError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as a workbook. Save it as .xlsx or CSV.") from error
    return sheets


def as_cell(value: object) -> str:
    """A stored value as text. The number 1.125 becomes 1.1250, which cannot be taken for 1125."""
    text = str(value)
    return f"{text}0" if isinstance(value, float) and _GROUPED[","].fullmatch(text) else text


def _tidy(cell: str) -> str:
    return " ".join(cell.translate(_TYPOGRAPHY).split())


def reading(cell: str, mark: str) -> str | None:
    """The cell as Python writes a number, if it is one with this decimal mark."""
    if not cell.isdecimal() and not _PLAIN.fullmatch(cell):
        cell = _CURRENCY.sub("", cell, count=1) if _at_an_end(_CURRENCY.search(cell)) else cell
    elif mark == ".":
        return cell
    if _GROUPED[mark].fullmatch(cell):
        return re.sub(rf"[^\d{mark}+-]", "", cell).replace(mark, ".")
    plain = cell.replace(mark, ".")
    return plain if _PLAIN.fullmatch(plain) and (mark == "." or "." not in cell) else None


def _at_an_end(found: re.Match[str] | None) -> bool:
    if found is None:
        return False
    return found.string[: found.start()] in ("", "-") or found.end() == len(found.string)


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    return reading(cell, ".") is not None or reading(cell, ",") is not None


def as_numbers(cells: Sequence[str], source: object, beside: Iterable[str] = ()) -> Array:
    """The cells as numbers, with NaN for a cell that is not one. All must have the same decimal
    mark, and the same currency if any. The cells `beside` them in the file may show which the mark
    is."""
    plain_enough = all(map(_PLAIN.fullmatch, cells)) and not all(map(could_be_grouped, cells))
    if plain_enough or all(map(str.isdecimal, cells)):
        return np.array(list(map(float, cells)))
    numbers = list(filter(is_number, cells))
    signs = sorted({found[1] for found in map(_CURRENCY.search, numbers) if found})
    if len(signs) > 1:
        raise InputError(f"{source} has amounts in {' and '.join(signs)}. Convert them to one.")
    mark = _decimal_mark(numbers, bool(signs), source, beside)
    plain = [reading(cell, mark) for cell in cells]
    for cell, own in zip(cells, plain, strict=True):
        if own is not None and own != cell.replace(mark, "."):
            name = str(getattr(source, "name", source))
            note(
                f"{name}: {cell} is read as {own}, and the rest alike.",
                Severity.INPUT,
                code="formatted-numbers",
                subject=name,
            )
            break
    return np.array([float(own or "nan") for own in plain])


def could_be_grouped(cell: str) -> bool:
    return reading(cell, ",") is not None


def _decimal_mark(numbers: list[str], money: bool, source: object, beside: Iterable[str]) -> str:
    """Whether a point or a comma marks the decimals. Most cells allow only one, but 1,234 and 1.234
    may each be a thousand or about one. If nothing decides, that is an error."""
    point, comma = (next((x for x in numbers if reading(x, m) is None), None) for m in ",.")
    if point and comma:
        raise InputError(
            f"{source} mixes decimal points and commas, as in {point} and {comma}. Use one."
        )
    if point or comma:
        return "." if point else ","
    doubtful = [cell for cell in numbers if reading(cell, ".") != reading(cell, ",")]
    if not doubtful:
        return "."
    allowed = ({mark for mark in ".," if reading(cell, mark)} for cell in beside)
    shown = {marks.pop() for marks in allowed if len(marks) == 1}
    # No format of decimals writes 1,200 beside 950: it would be 1,2 or else 950,000.
    whole = any(re.fullmatch(r"\D*\d{3}\D*", cell) for cell in numbers)
    thousands = money or (whole and any(re.search(r"0\D*$", cell) for cell in doubtful))
    commas = ["," in cell for cell in doubtful]
    if all(commas) and (thousands or shown == {"."}) and "," not in shown:
        return "."
    if all(commas) and shown == {","} and not thousands:
        return ","
    if not any(commas) and (shown == {"."} or not (thousands or shown)):
        return "."
    low, high = sorted(float(reading(doubtful[0], mark) or 0) for mark in ".,")
    raise InputError(
        f"{source}: {doubtful[0]} may be {low:g} or {high:g}, since its separator may mark "
        "decimals or thousands. Save the numbers with a decimal point, and with no currency sign "
        "or separator of thousands."
    )


def numbers_in(
    rows: list[Row], path: Path, columns: Sequence[int], beside: Iterable[str] = ()
) -> Array:
    """The rows as a matrix of finite numbers. `columns` says where in the file each of a row's
    cells was, for messages."""
    values = as_numbers([cell for _, row in rows for cell in row], path, beside)
    values = values.reshape(len(rows), len(columns))
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        line, cell = rows[row][0], rows[row][1][column]
        found = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        raise InputError(
            f"{path}, line {line}, column {columns[column] + 1}: {found}. Give a number."
        )
    return values
