"""A Marxan solution: which planning units it chose."""

import re
from pathlib import Path

from fem_reserves.errors import InputError
from fem_reserves.readers.table_file import Row, rows_in
from fem_reserves.readers.unit_table import whole_number

_HEADINGS = (r"(pu|unit)?_?id|(planning_?)?unit", r"(best_?)?solution(_?\d+)?|best")
"""Of the ids, and of the marks."""
_WORDS = {"true": 1, "false": 0}


def read_solution(path: Path) -> dict[int, bool]:
    """By id. A row is an id and 0 or 1. Marxan's .dat has no heading, and gives a chosen unit as a
    bare id, and any other as `id,0`."""
    rows, found = rows_in(path, delimiters=",;\t "), dict[int, bool]()
    if whole_number(rows[0][1][0]) is None:
        rows = _under_headings(rows)
    else:
        rows = [(line, [*cells, "1"] if len(cells) == 1 else cells) for line, cells in rows]
    for line, cells in rows:
        number, text = whole_number(cells[0]), cells[1] if len(cells) > 1 else ""
        mark = _WORDS.get(text.lower(), whole_number(text))
        if number is None or mark not in (0, 1) or any(cells[2:]):
            raise InputError(
                f"{path}, line {line}: {','.join(cells)[:60]!r} is not a unit's id and then 0 or "
                "1. Give one solution, such as Marxan's _best file, and not a sum or a matrix."
            )
        if number in found:
            raise InputError(f"{path}, line {line}: the id {number} is there twice. Keep one row.")
        found[number] = bool(mark)
    return found


def _under_headings(rows: list[Row]) -> list[Row]:
    """The ids and the marks: by their headings if those are known, and else by their places."""
    (_, headings), *rows = rows
    known = [
        [k for k, text in enumerate(headings) if re.fullmatch(form, text.casefold())]
        for form in _HEADINGS
    ]
    if all(len(places) == 1 for places in known):
        return [(line, ["".join(cells[k : k + 1]) for (k,) in known]) for line, cells in rows]
    if len(headings) == 1:  # A list of the chosen units.
        return [(line, [*cells, "1"]) for line, cells in rows]
    skipped = len(headings) == 3 and not headings[0]  # R numbers its rows.
    return [(line, cells[skipped:] or [""]) for line, cells in rows]
