"""Marxan's pu.dat: each planning unit's id, and perhaps its cost and its status."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from fem_reserves.errors import InputError
from fem_reserves.feedback import listing
from fem_reserves.readers.table_file import numbers_in, rows_in

LOCKED_IN, LOCKED_OUT = 2, 3
_NO_VALUE = ("", "na", "nan", "null", "n/a", "#n/a")


class UnitRow(NamedTuple):
    """`cost` is None if the table has no such column, and NaN if the cell is empty."""

    cost: float | None
    status: int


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


def read_unit_table(path: Path) -> dict[int, UnitRow]:
    """By id, in the file's order."""
    (_, headings), *rows = rows_in(path)
    names = [heading.casefold() for heading in headings]
    if "id" not in names or not rows:
        raise InputError(
            f"{path} needs a heading line with the column id, and then a row for each unit. Its "
            f"first line has: {listing(headings, 8)}."
        )
    records: dict[int, tuple[int, dict[str, str]]] = {}
    for line, cells in rows:
        if len(cells) < len(names) - names.count("") or any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(names)} headings. Give each "
                "row a cell under each, and write decimals with a point."
            )
        record = dict(zip(names, cells, strict=False))
        if (unit := whole_number(record["id"])) is None:
            raise InputError(f"{path}, line {line}: the id {record['id']!r} is no whole number.")
        if unit in records:
            raise InputError(f"{path}, line {line}: the id {unit} is there twice. Keep one row.")
        if whole_number(record.get("status") or 0) not in range(4):
            raise InputError(
                f"{path}, line {line}: the status is {record['status']!r}. Use 0 or 1 for a free "
                "unit, 2 to lock it in, or 3 to lock it out."
            )
        records[unit] = line, record
    priced = {
        unit: (line, [record["cost"]])
        for unit, (line, record) in records.items()
        if record.get("cost", "").casefold() not in _NO_VALUE
    }
    values = numbers_in([*priced.values()], path, [names.index("cost")]) if priced else ()
    costs = {unit: float(row[0]) for unit, row in zip(priced, values, strict=True)}
    unknown = math.nan if "cost" in names else None
    return {
        unit: UnitRow(costs.get(unit, unknown), whole_number(record.get("status")) or 0)
        for unit, (_, record) in records.items()
    }
