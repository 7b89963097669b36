"""Marxan's pu.dat: each planning unit's id, and perhaps its cost and its status."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fem_reserves.readers.cells import Row, bare, is_missing
from fem_reserves.readers.record_table import RecordTable, find_records
from fem_reserves.readers.table_file import rows_in
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note

LOCKED_IN, LOCKED_OUT = 2, 3
_IDS = ("id", "(pu|unit|planningunit)id|(planning)?unit")
"""Marxan's heading goes before the others."""


class UnitRow(NamedTuple):
    """`cost` is None if the table has no such column, and NaN if the cell is empty."""

    cost: float | None
    status: int
    line: int


def whole_number(value: Any) -> int | None:
    """A value as an id. A file may hold 12 as 12.0, "12" or, from R, "1.2e+01"."""
    if isinstance(value, str):
        try:
            value = int(value) if value.strip().isdecimal() else float(value.replace(",", "."))
        except ValueError:
            return None
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        value = int(value)
    return value if type(value) is int and 0 <= value < 2**63 else None


def id_column(headings: list[str]) -> tuple[int, ...]:
    return tuple(_id_columns(headings)[:1])


def _id_columns(headings: list[str]) -> list[int]:
    return [k for x in _IDS for k, name in enumerate(headings) if re.fullmatch(x, bare(name))]


def keyed_by(table: RecordTable, id_field: str | None) -> RecordTable:
    """The table with its column of ids chosen. If it has both an id and a PUID, and they differ,
    the one that `id_field` names is used, or else the id."""
    first, *others = _id_columns(table.headings)
    for other in others:
        ids = [(whole_number(row[first]), whole_number(row[other])) for _, row in table.rows]
        if all(x is not None for _, x in ids) and any(a != b for a, b in ids):
            names = [table.headings[k] for k in (first, other)]
            place = int(bare(names[1]) == bare(id_field or "") != bare(names[0]))
            named = bare(names[place]) == bare(id_field or "")
            note(
                f"{table.path.name} is joined by its column {names[place]}, and not by "
                f"{names[1 - place]}. If that is wrong, remove the column.",
                Severity.INPUT if named else Severity.WARNING,
                code="id-column-chosen",
                subject=table.path.name,
            )
            return replace(table, keys=((first, other)[place],))
    return table


def by_id(rows: list[Row], column: int, path: Path) -> dict[int, Row]:
    """The rows by their ids, in the file's order. A repeated or malformed id is an error."""
    # As a spreadsheet shows 1,024. Beside 999, 1.000 is a thousand too.
    point = "." if any(cells[column].isdecimal() for _, cells in rows) else ""
    grouped = re.compile(rf"[1-9]\d{{0,2}}([{point}, '’]\d{{3}})+")
    found: dict[int, Row] = {}
    for line, cells in rows:
        text = cells[column]
        unit = whole_number(re.sub(r"\D", "", text) if grouped.fullmatch(text) else text)
        if unit is None:
            raise InputError(
                f"{path}, line {line}: the id {text!r} is not a whole number from 0 up. Correct "
                "it, or delete the row."
            )
        if unit in found:
            raise InputError(f"{path}, line {line}: the id {unit} is there twice. Keep one row.")
        found[unit] = line, cells
    return found


def read_unit_table(
    path: Path, only_costs: bool, id_field: str | None = None
) -> dict[int, UnitRow]:
    """Each unit's row by id, in the file's order. `only_costs` says that the scenario has no other
    source of costs."""
    table = find_records(path, id_column, ["cost", "status"])
    if table is None:
        raise InputError(
            f"{path} needs a heading line with the column id, and then a row for each unit. Its "
            f"first line has: {listing(rows_in(path)[0][1], 8)}."
        )
    if table.short:
        raise InputError(
            f"{path}, line {table.short[0]}: fewer cells than headings. Give the row a cell under "
            "each."
        )
    table.column(table.headings[table.keys[0]])  # There must be only one.
    table = keyed_by(table, id_field)
    cost, status = _column(table, "cost", only_costs), _column(table, "status", False)
    if cost is None and status is None:
        note(
            f"{path.name} has no column cost or status, so it sets neither. Its columns are: "
            f"{listing(table.headings, 8)}.",
            Severity.INPUT,
            code="no-cost-or-status",
            subject=path.name,
        )
    costs: dict[int, float] = {}
    if cost is not None:
        priced = replace(table, rows=[row for row in table.rows if not is_missing(row[1][cost])])
        costs = dict(zip(priced.cells(cost), priced.numbers(cost).tolist(), strict=True))
    found = {}
    for unit, (line, cells) in by_id(table.rows, table.keys[0], path).items():
        text = "" if status is None else cells[status]
        if (lock := whole_number(text or 0)) is None or lock > LOCKED_OUT:
            raise InputError(
                f"{path}, line {line}: the status is {text!r}. Use 0 or 1 for a free unit, 2 to "
                "lock it in, or 3 to lock it out."
            )
        found[unit] = UnitRow(None if cost is None else costs.get(line, math.nan), lock, line)
    return found


def _column(table: RecordTable, name: str, needed: bool) -> int | None:
    """A heading may give its unit in brackets, as in Cost (AUD)."""
    plain = [re.sub(r"[(\[].*", "", heading) for heading in table.headings]
    for headings in (table.headings, plain):
        if name in map(bare, headings):
            return replace(table, headings=headings).column(name)
    for heading in (own for own in table.headings if name in bare(own)):
        text = f"has no column {name}, but it has {heading!r}. To use that, head it {name}."
        if needed:
            raise InputError(f"{table.path} {text} Otherwise remove it.")
        note(
            f"{table.path.name} {text}",
            code="similar-column-not-used",
            subject=f"{table.path.name}: {heading}",
        )
    return None
