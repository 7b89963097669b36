"""What the cells of a table hold: names, and numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note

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
_ERROR = re.compile(r"#\S+[!?]|Err:\d+")
_DEGREES = r"(dd|ddm|dms|decimal|deg|degrees?|wgs84|e|east|n|north)*"
_LENGTH = r"(coord(inate)?|utm)?(k?m|met(er|re)s)?"
_AXES = {
    "lon": rf"(decimal)?(lon|long|lng|longitude){_DEGREES}|(dd|x)(lon|long)",
    "lat": rf"(decimal)?(lat|latitude){_DEGREES}|(dd|y)lat",
    "x": rf"(point|coords?|utm|centroid)?(x|easting|east){_LENGTH}|utme|coordsx1",
    "y": rf"(point|coords?|utm|centroid)?(y|northing|north){_LENGTH}|utmn|coordsx2",
}
"""Headings of coordinates, as ArcGIS, QGIS, GBIF, ERDDAP, R and people write them: in lower case,
and without what is not a letter or a digit."""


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


def is_error(cell: str) -> bool:
    """Whether a spreadsheet failed to compute the cell, as in #DIV/0!, #NAME? or Err:502."""
    return _ERROR.fullmatch(cell) is not None


def as_cell(value: object) -> str:
    """A stored value as text. The number 1.125 becomes 1.1250, which cannot be taken for 1125."""
    text = str(value)
    return f"{text}0" if isinstance(value, float) and _GROUPED[","].fullmatch(text) else text


def reading(cell: str, mark: str) -> str | None:
    """The cell as Python writes a number, if it is one with this decimal mark."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return cell
    if (sign := _CURRENCY.search(cell)) and (cell[: sign.start()] in "-" or cell.endswith(sign[0])):
        cell = cell.replace(sign[0], "", 1)
    if _GROUPED[mark].fullmatch(cell):
        return re.sub(rf"[^\d{mark}+-]", "", cell).replace(mark, ".")
    plain = cell.replace(mark, ".")
    return plain if _PLAIN.fullmatch(plain) and (mark == "." or "." not in cell) else None


def is_number(cell: str) -> bool:
    return reading(cell, ".") is not None or reading(cell, ",") is not None


def as_numbers(
    cells: Sequence[str], source: object, beside: Iterable[str] = (), separator: str = ""
) -> Array:
    """The cells as numbers, with NaN for a cell that is not one. All must have one decimal mark,
    which the cells `beside` them in the file may show, and one currency if any."""
    pointed = all(map(_PLAIN.fullmatch, cells)) and not all(reading(cell, ",") for cell in cells)
    if pointed or all(map(str.isdecimal, cells)):
        return np.array(list(map(float, cells)))
    numbers = list(filter(is_number, cells))
    signs = sorted({found[1] for found in map(_CURRENCY.search, numbers) if found})
    if len(signs) > 1:
        raise InputError(f"{source} has amounts in {' and '.join(signs)}. Convert them to one.")
    name = str(getattr(source, "name", source))
    mark, guess = _decimal_mark(numbers, bool(signs), source, beside)
    if guess and separator == ";":  # Where that is usual, so is a point between thousands.
        text = f"{name}: {guess} was read as a decimal, but may be {reading(guess, ',')}. If so, "
        note(f"{text}save it with no point.", code="ambiguous-thousands", subject=name)
    plain = [reading(cell, mark) for cell in cells]
    changed = ((x, y) for x, y in zip(cells, plain, strict=True) if y and y != x.replace(mark, "."))
    if example := next(changed, None):
        text = f"{name}: {example[0]} is read as {example[1]}, and the rest alike."
        note(text, Severity.INPUT, code="formatted-numbers", subject=name)
    return np.array([float(own or "nan") for own in plain])


def _decimal_mark(
    numbers: list[str], money: bool, source: object, beside: Iterable[str]
) -> tuple[str, str]:
    """Whether a point or a comma marks the decimals. Most cells allow only one, but 1,234 and 1.234
    may each be a thousand or about one. If nothing decides, the first is an error, and the second
    is taken for a decimal and returned too."""
    point, comma = (next((x for x in numbers if reading(x, m) is None), None) for m in ",.")
    if point and comma:
        raise InputError(f"{source} mixes decimal marks, as in {point} and {comma}. Use one.")
    doubtful = [] if point or comma else [x for x in numbers if reading(x, ".") != reading(x, ",")]
    if not doubtful:
        return "," if comma else ".", ""
    allowed = ({mark for mark in ".," if reading(cell, mark)} for cell in beside)
    shown = {marks.pop() for marks in allowed if len(marks) == 1}
    # No format of decimals writes 1,200 beside 950: it would be 1,2 or else 950,000.
    whole = any(re.fullmatch(r"\D*\d{3}\D*", cell) for cell in numbers)
    thousands = money or (whole and any(re.search(r"0\D*$", cell) for cell in doubtful))
    commas = ["," in cell for cell in doubtful]
    if all(commas) and len(marks := shown | ({"."} if thousands else set())) == 1:
        return marks.pop(), ""
    if not any(commas) and (shown == {"."} or not (thousands or shown)):
        return ".", "" if shown else doubtful[0]
    low, high = sorted(float(reading(doubtful[0], mark) or 0) for mark in ".,")
    raise InputError(
        f"{source}: {doubtful[0]} may be {low:g} or {high:g}, since its separator may mark "
        "decimals or thousands. Save the numbers with a decimal point, and with no currency sign "
        "or separator of thousands."
    )
