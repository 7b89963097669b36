"""Tables as CSV and LaTeX, in which text stays text."""

import csv
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.feedback import progress, quiet

_CELL_START = r'((?:\A|(?<=[;\t\r\n]))[ "]*|(?<=,))'
"""Where a spreadsheet may begin a cell. One that splits lines at semicolons or tabs ignores our
quotation marks, since they are then in the middle of its cells."""
_FORMULA = r"(?=[-=+@\t\r'])"
"""A spreadsheet would run a cell that starts with one of these, so an apostrophe goes before it."""
_UNMARKED, _MARKED = (re.compile(_CELL_START + mark + _FORMULA) for mark in ("", "'"))
_CHUNK = 50_000


def label(cells: Any) -> str:
    """A design as its units."""
    return " ".join(map(str, cells))


def units_in(text: str) -> list[int]:
    """The design that `label` wrote."""
    return list(map(int, text.split()))


def kind_of(column: Array) -> str:
    """What `read_csv` needs to know of a column."""
    if column.dtype == object:
        return "bool or none" if bool in map(type, column) else "int or none"
    kinds = {"f": "float", "i": "int", "u": "int", "b": "bool"}
    return "units" if column.ndim == 2 else kinds.get(column.dtype.kind, "text")


def _as_text(text: str) -> str:
    return _UNMARKED.sub(r"\1'", text)


def _from_text(cell: str) -> str:
    return _MARKED.sub(r"\1", cell)


def _cells(column: Array) -> list[Any]:
    values, kind = column.tolist(), kind_of(column)
    if kind == "units":
        pattern = label(["%d"] * column.shape[1])
        return [pattern % tuple(row) for row in values]
    if kind == "text":
        return list(map(_as_text, values))
    if kind in ("bool", "bool or none", "int or none"):
        return ["" if value is None else str(value).lower() for value in values]
    # Scores repeat, and formatting a number is the slow part.
    distinct, places = np.unique(column, return_inverse=True)
    texts = [repr(value) if value == value else "" for value in distinct.tolist()]
    return np.array(texts, dtype=object)[places].tolist()


def write_csv(table: Table, path: Path) -> None:
    """Numbers keep every digit. A missing number is an empty cell."""
    with path.open("w", encoding="utf-8", newline="") as file:
        write_table(table, file, path.name)


def write_table(table: Table, file: TextIO, name: str) -> None:
    count = len(next(iter(table.values())))
    # Some releases of Python quote a carriage return only if the lines end with one.
    texts = (column.tolist() for column in table.values() if kind_of(column) == "text")
    has_return = any("\r" in "".join(own) for own in (table, *texts))
    with (
        quiet() if count <= _CHUNK else nullcontext(),
        progress(f"Writing {name}", count) as bar,
    ):
        writer = csv.writer(file, lineterminator="\r\n" if has_return else "\n")
        writer.writerow(map(_as_text, table))
        for start in range(0, count, _CHUNK):
            columns = [_cells(column[start : start + _CHUNK]) for column in table.values()]
            writer.writerows(zip(*columns, strict=True))
            bar.update(len(columns[0]))


def read_csv(path: Path, kinds: dict[str, str]) -> Table:
    """The table that `write_csv` wrote."""
    readers: dict[str, tuple[Any, Any]] = {
        "float": (lambda cell: float(cell or "nan"), float),
        "int": (int, np.int64),
        "bool": ("true".__eq__, bool),
        "text": (_from_text, str),
        "units": (units_in, np.int64),
        "int or none": (lambda cell: int(cell) if cell else None, object),
        "bool or none": ({"true": True, "false": False}.get, object),
    }
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # A design may have 50,000 units.
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    if list(map(_from_text, header)) != list(kinds):
        raise ValueError(f"{path.name} has other columns than were written")
    table = {
        name: np.array([readers[kind][0](row[k]) for row in rows], dtype=readers[kind][1])
        for k, (name, kind) in enumerate(kinds.items())
    }
    small = (k for k in table if kinds[k] == "units" and table[k].max(initial=0) < 2**15)
    return table | {name: table[name].astype(np.int16) for name in small}


def shown(value: Any, digits: int = 5) -> str:
    """A cell for people to read."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{digits}g}" if value == value else "–"
    return label(value) if isinstance(value, list) else str(value)
