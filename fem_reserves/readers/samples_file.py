"""A table of draws, with a column for each of a scenario's keys."""

import re
from pathlib import Path

from fem_reserves.readers.cells import is_number
from fem_reserves.readers.table_file import read_table
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import listing


def read_draws(path: Path) -> Table:
    """Each key's column of draws. A column with no heading, such as R's row numbers, is ignored."""
    table = read_table(path, _keys, needs="a row of headings that are keys, such as parameters.r")
    columns = {table.headings[k]: table.column(table.headings[k]) for k in table.keys}
    remarks = [
        x for x, k in columns.items() if "." not in x and not any(map(is_number, table.texts(k)))
    ]
    if remarks:
        table.note(f"left out what has no numbers: {listing(remarks)}.", "columns-left-out")
    return {name: table.numbers(k) for name, k in columns.items() if name not in remarks}


def _keys(headings: list[str]) -> tuple[int, ...]:
    dotted = any(re.fullmatch(r"[a-zA-Z][^\s,;|]*\.[^\s,;|]+", name) for name in headings)
    if not dotted or any(map(is_number, headings)):
        return ()
    return tuple(k for k, name in enumerate(headings) if name)
