"""A Marxan solution: which planning units it chose."""

from pathlib import Path

from fem_reserves.errors import InputError
from fem_reserves.readers.table_file import rows_in
from fem_reserves.readers.unit_table import whole_number


def read_solution(path: Path) -> dict[int, bool]:
    """By id. A row is an id and 0 or 1, under any heading. Marxan's .dat gives a chosen unit as a
    bare id, and any other as `id,0`."""
    rows, found = rows_in(path, delimiters=",;\t "), dict[int, bool]()
    if whole_number(rows[0][1][0]) is None:
        (_, headings), *rows = rows
        if len(headings) == 3 and not headings[0]:  # R numbers its rows.
            rows = [(line, cells[1:]) for line, cells in rows]
    for line, cells in rows:
        unit, *rest = [cell for cell in cells if cell]
        words = {"true": 1, "false": 0}
        number, mark = (
            whole_number(unit),
            words.get("".join(rest).lower(), whole_number(*rest[:1] or "1")),
        )
        if number is None or mark not in (0, 1) or len(rest) > 1:
            raise InputError(
                f"{path}, line {line}: {','.join(cells)[:60]!r} is not a unit's id and then 0 or "
                "1. Give one solution, such as Marxan's _best file, and not a sum or a matrix."
            )
        if number in found:
            raise InputError(f"{path}, line {line}: the id {number} is there twice. Keep one row.")
        found[number] = bool(mark)
    return found
