"""A table of draws, with a column for each of a scenario's keys."""

import re
from pathlib import Path

from fem_reserves.readers.cells import is_number
from fem_reserves.readers.record_table import find_records
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note


def read_draws(path: Path) -> Table:
    """Each key's column of draws. A column with no heading, such as R's row numbers, is ignored."""
    if (table := find_records(path, _keys, [])) is None:
        raise InputError(
            f"{path} has no row of headings. Head each column by a key of its own, such as "
            "parameters.r."
        )
    names = [table.headings[k] for k in table.keys]
    remarks = [
        name
        for name in names
        if "." not in name and not any(is_number(row[table.column(name)]) for _, row in table.rows)
    ]
    if remarks:
        note(
            f"{path.name}: left out what has no numbers: {listing(remarks)}.",
            Severity.INPUT,
            code="columns-left-out",
            subject=path.name,
        )
    return {name: table.numbers(table.column(name)) for name in names if name not in remarks}


def _keys(headings: list[str]) -> tuple[int, ...]:
    dotted = any(re.fullmatch(r"[a-zA-Z][^\s,;|]*\.[^\s,;|]+", name) for name in headings)
    if not dotted or any(map(is_number, headings)):
        return ()
    return tuple(k for k, name in enumerate(headings) if name)
