"""A Marxan solution: which planning units it chose."""

import re
from dataclasses import replace
from pathlib import Path

from fem_reserves.readers.cells import bare, is_missing
from fem_reserves.readers.sheets import Row
from fem_reserves.readers.table_file import InputTable, lines_of
from fem_reserves.readers.unit_table import ids_in, read_by_id, whole_number
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity

_MARKS = r"(best)?solution\d*|best|selected|chosen"
_WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}


def read_solution(path: Path, id_field: str | None = None) -> dict[int, bool]:
    """Whether each unit is chosen, by id. A row is an id and 0 or 1. prioritizr writes NA for a
    unit that it left out."""
    found, absent, table = dict[int, bool](), [], read_by_id(path, ["solution"], id_field)
    rows = _by_heading(table) if table.headings else _by_position(table.rows)
    if len(rows) > 2 and {cells[0] for _, cells in rows} <= {"0", "1"}:
        raise InputError(f"{path} has marks of 0 and 1, but no ids. Add a column id before them.")
    for unit, (line, cells) in zip(ids_in(replace(table, rows=rows, keys=(0,))), rows, strict=True):
        mark = _WORDS.get(cells[1].lower(), whole_number(cells[1]))
        if cells[1] and is_missing(cells[1]):
            mark = 0
            absent.append(line)
        if mark not in (0, 1) or any(cells[2:]):
            fault = f"{','.join(cells)[:60]!r} is not a unit's id and then 0 or 1"
            remedy = "Give one solution, such as Marxan's _best file, and not a sum or a matrix."
            raise table.error(line, f"{fault}. {remedy}")
        found[unit] = bool(mark)
    if len(absent) == len(found):
        raise InputError(f"{path} marks no unit with 0 or 1. Give each id one of them.")
    if absent:
        table.note(f"units marked NA count as not chosen: {lines_of(absent)}.", "na-not-chosen")
    return found


def _by_heading(table: InputTable) -> list[Row]:
    """Each row as an id and its marks."""
    others = [k for k, name in enumerate(table.headings) if name and k not in table.keys]
    marks = [k for k in others if re.fullmatch(_MARKS, bare(table.headings[k]))]
    if not marks and len(others) == 1:
        text = f"no column is headed solution, so 1 under {table.headings[others[0]]} is chosen."
        table.note(text, "solution-column-guessed", Severity.WARNING)
    columns = [table.texts(k) for k in (*table.keys, *(marks or others))]
    return [
        (k, [unit, *(own or ["1"])]) for k, unit, *own in zip(table.lines, *columns, strict=True)
    ]


def _by_position(rows: list[Row]) -> list[Row]:
    """Marxan's .dat has no heading, and gives a chosen unit as a bare id, and any other as id,0."""
    first = rows[0][1]
    numeric = whole_number(first[0]) is not None or re.fullmatch(r"-?\d[\w.]?[\d.]*", first[0])
    if not numeric and first[1:] != ["1"]:  # Else a chosen unit has lost its id.
        skipped = len(first) == 3 and not first[0]  # R numbers its rows.
        rows = [(line, cells[skipped:] or [""]) for line, cells in rows[1:]]
        if len(first) > 1:
            return [(line, [*cells, ""]) for line, cells in rows]
    return [(line, [*cells, "1"] if len(cells) == 1 else cells) for line, cells in rows]
