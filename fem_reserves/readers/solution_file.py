"""A Marxan solution: which planning units it chose."""

import re
from pathlib import Path

from fem_reserves.readers.cells import Row, bare, is_missing
from fem_reserves.readers.record_table import find_records, lines_of
from fem_reserves.readers.table_file import rows_in
from fem_reserves.readers.unit_table import by_id, id_column, keyed_by, whole_number
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note

_MARKS = r"(best)?solution\d*|best|selected|chosen"
_WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}


def read_solution(path: Path, id_field: str | None = None) -> dict[int, bool]:
    """Whether each unit is chosen, by id. A row is an id and 0 or 1. prioritizr writes NA for a
    unit that it left out."""
    found, absent = dict[int, bool](), []
    rows = _ids_and_marks(path, id_field)
    if len(rows) > 2 and {cells[0] for _, cells in rows} <= {"0", "1"}:
        raise InputError(f"{path} has marks of 0 and 1, but no ids. Add a column id before them.")
    for unit, (line, cells) in by_id(rows, 0, path).items():
        mark = _WORDS.get(cells[1].lower(), whole_number(cells[1]))
        if cells[1] and is_missing(cells[1]):
            mark = 0
            absent.append(line)
        if mark not in (0, 1) or any(cells[2:]):
            raise InputError(
                f"{path}, line {line}: {','.join(cells)[:60]!r} is not a unit's id and then 0 or "
                "1. Give one solution, such as Marxan's _best file, and not a sum or a matrix."
            )
        found[unit] = bool(mark)
    if len(absent) == len(found):
        raise InputError(f"{path} marks no unit with 0 or 1. Give each id one of them.")
    if absent:
        note(
            f"{path.name}: units marked NA count as not chosen: {lines_of(absent)}.",
            Severity.INPUT,
            code="na-not-chosen",
            subject=path.name,
        )
    return found


def _ids_and_marks(path: Path, id_field: str | None) -> list[Row]:
    """Each row as an id and its marks. The columns are found by their headings if those are known,
    and else by position. Marxan's .dat has no heading, and gives a chosen unit as a bare id, and
    any other as `id,0`."""
    if table := find_records(path, id_column, ["solution"]):
        table = keyed_by(table, id_field)
        others = [k for k, name in enumerate(table.headings) if name and k not in table.keys]
        marks = [k for k in others if re.fullmatch(_MARKS, bare(table.headings[k]))]
        if not marks and len(others) == 1:
            name = table.headings[others[0]]
            note(
                f"{path.name} has no column solution, so 1 under {name} counts as chosen.",
                code="solution-column-guessed",
                subject=path.name,
            )
        marks = marks or others
        return [
            (line, [cells[table.keys[0]], *([cells[k] for k in marks] or ["1"])])
            for line, cells in table.rows
        ]
    rows = rows_in(path)
    headings = rows[0][1]
    numeric = whole_number(headings[0]) is not None or re.fullmatch(
        r"-?\d[\w.]?[\d.]*", headings[0]
    )
    if not numeric and headings[1:] != ["1"]:  # Else a chosen unit has lost its id.
        skipped = len(headings) == 3 and not headings[0]  # R numbers its rows.
        rows = [(line, cells[skipped:] or [""]) for line, cells in rows[1:]]
        if len(headings) > 1:
            return [(line, [*cells, ""]) for line, cells in rows]
    return [(line, [*cells, "1"] if len(cells) == 1 else cells) for line, cells in rows]
