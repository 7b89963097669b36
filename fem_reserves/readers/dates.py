"""Dates as people write them, in decimal years."""

import calendar
import re
from collections.abc import Mapping
from datetime import date, datetime

from dateutil import parser

from fem_reserves.runtime.errors import InputError

_BEFORE = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|\d\d?:[\d:]+ ?(?:[ap]m)?[, ]+)*"
_NUMERIC = re.compile(_BEFORE + r"(\d\d?)\s*([-/. ])\s*(\d\d?)\s*\2\s*(\d{4}|\d\d)(?!\d)")
"""A date in figures whose year is last, so that the day may be first or second."""
_FILLERS = datetime(2000, 1, 1), datetime(2004, 3, 2)
"""Two defaults that differ in every field, and so show which fields a text leaves out."""


def decimal_year(day: date) -> float:
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


def years_of(
    cells: Mapping[int, str], source: str, day_first: bool | None, start: float
) -> list[float]:
    """One column's dates, by line. A year of two figures is the first such from about `start`, and
    a month without a day is taken at its middle."""
    _refuse_seasons(cells, source)
    if day_first is None:
        day_first = _day_is_first(cells, source)
    known: dict[str, float] = {}
    for line, text in cells.items():
        if text not in known:
            try:
                known[text] = decimal_year(_date(text, day_first, int(start) - 10))
            except (ValueError, OverflowError):
                raise InputError(
                    f"{source}, line {line}: cannot read {text!r} as a time. Write a number such "
                    "as 2007.65, or a date such as 2007-08-25."
                ) from None
    return [known[text] for text in cells.values()]


def _refuse_seasons(cells: Mapping[int, str], source: str) -> None:
    """A season that spans two years, such as 2005/06, looks like a month."""
    pairs = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in cells.values()]
    if all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs):
        for line, text in cells.items():
            raise InputError(
                f"{source}, line {line}: {text} may be a month, or a season that spans two years. "
                "Write a number such as 2007.65, or a date such as 2007-08-25."
            )


def _day_is_first(cells: Mapping[int, str], source: str) -> bool:
    """The whole column has one order, which any number above 12 gives away."""
    dates = {line: found for line, text in cells.items() if (found := _NUMERIC.match(text))}
    days, months = ([k for k, found in dates.items() if int(found[at]) > 12] for at in (1, 3))
    if days and months:
        raise InputError(
            f"{source} has the day first on line {days[0]} ({cells[days[0]]}), and the month first "
            f"on line {months[0]} ({cells[months[0]]}). Write all dates as in 2007-08-25."
        )
    for line, found in () if days or months else dates.items():
        if int(found[1]) != int(found[3]) and found[2] != ".":
            raise InputError(
                f"{source}, line {line}: {cells[line]} may have the day or the month first. Set "
                "day_first = true or false in its [[surveys]], or write dates as in 2007-08-25."
            )
    return not months


def _date(text: str, day_first: bool, earliest: int) -> date:
    if found := _NUMERIC.match(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        read = date(int(found[4]) + 2000 * (len(found[4]) == 2), int(month), int(day))
    else:
        text = re.sub(r"^(\d{4})\s*[.年]\s*(\d\d?)\s*[.月]\s*(\d\d?)[.日]?", r"\1-\2-\3", text)
        one, other = (parser.parse(text, default=x, ignoretz=True).date() for x in _FILLERS)
        if (one.year, one.month) != (other.year, other.month):
            raise ValueError(text)
        if any(int(year) != one.year for year in re.findall(r"\b(?:19|20)\d\d\b", text)[:1]):
            raise ValueError(text)  # The library reads 3-4 Aug 2005 as in 2003, at 20:05.
        read = one if one == other else one.replace(day=15)
    if str(read.year) in text:
        return read
    return read.replace(year=earliest + (read.year - earliest) % 100)
