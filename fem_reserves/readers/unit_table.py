"""Marxan's pu.dat: each planning unit's id, and perhaps its cost and its status."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fem_reserves.readers.cells import bare, is_missing
from fem_reserves.readers.table_file import InputTable, read_table
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing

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


def _id_columns(headings: Sequence[str]) -> list[int]:
    return [k for x in _IDS for k, name in enumerate(headings) if re.fullmatch(x, bare(name))]


def read_by_id(path: Path, wanted: list[str], id_field: str | None, needs: str = "") -> InputTable:
    """A table whose key is its column of ids. If it has both an id and a PUID, and they differ,
    the one that `id_field` names is used, or else the id."""
    table = read_table(path, lambda headings: tuple(_id_columns(headings)[:1]), wanted, needs)
    for other in _id_columns(table.headings)[1:]:
        first = table.column(table.headings[table.keys[0]])  # There must be only one.
        both = first, other
        ids, others = (list(map(whole_number, table.texts(k))) for k in both)
        if None not in others and ids != others:
            named = [k for k in both if bare(table.headings[k]) == bare(id_field or "")]
            key = named[0] if named else first
            used, unused = (table.headings[k] for k in (both if key == first else both[::-1]))
            text = f"joined by its column {used}, and not by {unused}. If that is wrong, remove it."
            table.note(text, "id-column-chosen", Severity.INPUT if named else Severity.WARNING)
            return replace(table, keys=(key,))
    return table


def ids_in(table: InputTable) -> list[int]:
    """Each row's id. A repeated or malformed one is an error."""
    texts, found = table.texts(table.keys[0]), dict[int, None]()
    # As a spreadsheet shows 1,024. Beside 999, 1.000 is a thousand too.
    point = "." if any(map(str.isdecimal, texts)) else ""
    grouped = re.compile(rf"[1-9]\d{{0,2}}([{point}, '’]\d{{3}})+")
    for line, text in zip(table.lines, texts, strict=True):
        unit = whole_number(re.sub(r"\D", "", text) if grouped.fullmatch(text) else text)
        if unit is None:
            raise table.error(line, f"the id {text!r} is not a whole number from 0 up. Correct it.")
        if unit in found:
            raise table.error(line, f"the id {unit} is there twice. Keep one row.")
        found[unit] = None
    return list(found)


def read_unit_table(
    path: Path, only_costs: bool, id_field: str | None = None
) -> dict[int, UnitRow]:
    """Each unit's row by id, in the file's order. `only_costs` says that the scenario has no other
    source of costs."""
    needs = "a heading line with the column id, and then a row for each unit"
    table = read_by_id(path, ["cost", "status"], id_field, needs)
    if table.short:
        raise table.error(table.short[0], "fewer cells than headings. Give it a cell under each.")
    cost, status = _column(table, "cost", only_costs), _column(table, "status", False)
    if cost is None and status is None:
        text = f"no column is headed cost or status. Its columns are: {listing(table.headings, 8)}."
        table.note(text, "no-cost-or-status")
    costs: dict[int, float] = {}
    if cost is not None:
        priced = table.where(not is_missing(cell) for cell in table.texts(cost, amounts=True))
        costs = dict(zip(priced.lines, priced.numbers(cost).tolist(), strict=True))
    found, locks = {}, [""] * len(table.rows) if status is None else table.texts(status)
    for unit, line, text in zip(ids_in(table), table.lines, locks, strict=True):
        if (lock := whole_number(text or 0)) is None or lock > LOCKED_OUT:
            remedy = "Use 0 or 1 for a free unit, 2 to lock it in, or 3 to lock it out."
            raise table.error(line, f"the status is {text!r}. {remedy}")
        found[unit] = UnitRow(None if cost is None else costs.get(line, math.nan), lock, line)
    return found


def _column(table: InputTable, name: str, needed: bool) -> int | None:
    if table.headed(name):
        return table.column(name)
    for heading in (own for own in table.headings if name in bare(own)):
        text = f"it has no column {name}, but it has {heading!r}. To use that, head it {name}."
        if needed:
            raise InputError(f"{table.path}: {text} Otherwise remove it.")
        table.note(text, "similar-column-not-used", Severity.WARNING, heading)
    return None
