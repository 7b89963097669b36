"""Dates as people write them, in decimal years."""

import calendar
import re
from collections.abc import Sequence
from datetime import date, datetime

from dateutil import parser

from fem_reserves.readers.cells import is_number
from fem_reserves.runtime.errors import InputError

_BEFORE = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|\d\d?:[\d:]+ ?(?:[ap]m)?[, ]+)*"
_NUMERIC = re.compile(_BEFORE + r"(\d\d?)\s*([-/. ])\s*(\d\d?)\s*\2\s*(\d{4}|\d\d)(?!\d)")
"""A date in figures whose year is last, so that the day may be first or second."""
_ISO_INTERVAL = re.compile(r"(\d{4}(?:-?\d\d){1,2})(?:[T ][^/]*)?/([\d-]+)(?:[T ].*)?")
_UNTIL = re.compile(r" (?:to|-|/) | ?(?:–|--) ?|(?<=\d{4})[-/](?=\d{4}$|\d+[./]\d+[./]\d{4})")
_CLOCK = re.compile(r"(?i)(?<=\d)T\d.*|\d\d?([:h]\d[\d:.,]*| ?[ap]m)([a-z ]*[-+]\d[\d:]*\b)?")
_MONTH_OF = parser.parserinfo().month
_FILLERS = datetime(2000, 1, 1), datetime(2004, 3, 2)
"""Two defaults that differ in every field, and so show which fields a text leaves out."""
_FORMS = "Write it as in 2007.65, 2007-08-25 or 2007-08-25/2007-09-10."
Cells = Sequence[tuple[str, str]]
"""Each cell's place, for messages, as in "counts.csv, line 3", and its text."""


def is_date(text: str) -> bool:
    """Whether a time is to be read as a date: it is no number, or is one such as 20070825."""
    return not is_number(text) or bool(re.fullmatch(r"(1[89]|20)\d{6}", text))


def years_of(
    cells: Cells,
    *,
    earliest: int | None = None,
    day_first: bool | None = None,
    remedy: str = "Write dates as in 2003-04-09.",
) -> list[float]:
    """One column's dates, as decimal years. An interval, or a month, is taken at its middle.

    A year of two figures is the first such year from `earliest`, and is refused without that.
    `remedy` ends the message if neither `day_first` nor any date shows the order of day and month.
    """
    _refuse_seasons(cells)
    ends = {text: _ends(text) for _, text in cells}
    if day_first is None:
        day_first = _day_is_first([(place, x) for place, text in cells for x in ends[text]], remedy)
    known: dict[str, float] = {}
    for place, text in cells:
        try:
            if text not in known:
                years = [_year(end, day_first, earliest) for end in ends[text]]
                if years != sorted(years):
                    raise ValueError(text)
                known[text] = sum(years) / len(years)
        except (ValueError, OverflowError):
            raise InputError(f"{place}: cannot read {text!r} as a time. {_FORMS}") from None
    return [known[text] for _, text in cells]


def _ends(text: str) -> list[str]:
    """A date, or the two ends of an interval. ISO 8601 shortens the second, as in 2007-08-25/27."""
    if found := _ISO_INTERVAL.fullmatch(text):
        return [found[1], found[1][: -len(found[2])] + found[2]]
    ends = _UNTIL.split(re.sub(r"(/| ?[-–] ?| to )\d\d?:\d\d[^/ ]*$", "", text))  # Not an hour.
    return ends if len(ends) == 2 else [text]


def _refuse_seasons(cells: Cells) -> None:
    """A season that spans two years, such as 2005/06, looks like a month."""
    pairs = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for _, text in cells]
    if pairs and all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs):
        place, text = cells[0]
        raise InputError(f"{place}: {text} may be a month, or a season of two years. {_FORMS}")


def _day_is_first(cells: Cells, remedy: str) -> bool:
    """The whole column has one order, which any number above 12 gives away."""
    dates = [(place, found) for place, text in cells if (found := _NUMERIC.match(text))]
    days, months = (
        [f"{place} ({found.string})" for place, found in dates if int(found[at]) > 12]
        for at in (1, 3)
    )
    if days and months:
        raise InputError(
            f"{days[0]} has the day first, and {months[0]} the month first. Write all dates as in "
            "2007-08-25."
        )
    if days or months:
        return bool(days)
    for place, found in dates:
        if int(found[1]) != int(found[3]) and found[2] != ".":
            raise InputError(
                f"{place}: {found.string} may have the day or the month first. {remedy}"
            )
    return True


def _year(text: str, day_first: bool, earliest: int | None) -> float:
    if re.fullmatch(r"\d{4}", text):  # The end of an interval such as 2007/2009.
        return int(text) + 0.5
    words = re.findall(r"\d+|[a-zA-Z]+", _CLOCK.sub("", text))
    if sum(word.isdigit() or bool(_MONTH_OF(word)) for word in words) > 3:
        raise ValueError(text)  # A second date, as in June 10-12, 2012, would pass for an hour.
    if found := _NUMERIC.match(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        read = date(int(found[4] if len(found[4]) == 4 else f"20{found[4]}"), int(month), int(day))
    else:
        text = re.sub(r"^(\d{4})\s*[.年]\s*(\d\d?)\s*[.月]\s*(\d\d?)[.日]?", r"\1-\2-\3", text)
        one, other = (parser.parse(text, default=x, ignoretz=True).date() for x in _FILLERS)
        if (one.year, one.month) != (other.year, other.month):
            raise ValueError(text)
        if (year := re.search(r"\b(?:19|20)\d\d\b", text)) and int(year[0]) != one.year:
            raise ValueError(text)  # The library reads 3-4 Aug 2005 as in 2003, at 20:05.
        read = one if one == other else one.replace(day=15)
    if str(read.year) not in text:
        if earliest is None:
            raise ValueError(text)
        read = read.replace(year=earliest + (read.year - earliest) % 100)
    return read.year + (read.timetuple().tm_yday - 1) / (365 + calendar.isleap(read.year))
