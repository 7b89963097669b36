"""Names for the array types that every layer passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Table = dict[str, Array]
"""Columns of equal length, by name."""


def table_from_rows(rows: list[dict[str, Any]]) -> Table:
    """Turn rows with the same keys into columns."""
    return {key: np.array([row[key] for row in rows]) for key in (rows[0] if rows else ())}


def rows_of(table: Table) -> list[dict[str, Any]]:
    """Turn columns into rows of plain Python values."""
    columns = [column.tolist() for column in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def select(table: Table, rows: Any) -> Table:
    """The rows that a mask, a slice or an index array picks."""
    return {key: column[rows] for key, column in table.items()}


def stack(tables: list[Table]) -> Table:
    """Tables with the same columns, one under another."""
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
