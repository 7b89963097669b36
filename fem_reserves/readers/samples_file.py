"""A table of draws, with a column for each of a scenario's keys."""

from pathlib import Path

from fem_reserves.arrays import Table
from fem_reserves.errors import InputError
from fem_reserves.readers.cells import is_number, numbers_in
from fem_reserves.readers.table_file import rows_in


def read_draws(path: Path) -> Table:
    (line, headings), *rows = rows_in(path, ",;\t")
    if any(is_number(name) or not name for name in headings) or len(set(headings)) < len(headings):
        raise InputError(
            f"{path}, line {line}: each column must be headed by a key of its own, such as "
            "parameters.r. Remove any title above the headings, and any column of row numbers."
        )
    for line, cells in rows:
        if len(cells) != len(headings):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(headings)} headings. Give "
                "each key one number."
            )
    return dict(zip(headings, numbers_in(rows, path, range(len(headings))).T, strict=True))
