"""A map as a matrix: a table of values alone, with no coordinates."""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.readers.cells import bare, is_missing, is_number
from fem_reserves.readers.projection import LON_LAT, Projection, convert
from fem_reserves.readers.table_file import TOTAL, InputTable, lines_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError


def _doubt(path: Path, where: str) -> InputError:
    return InputError(
        f"{path} could be a matrix of values, or a list of points or a grid, with coordinates in "
        f"{where}. Give points as a list, under the headings x and y, or lon and lat. For a "
        "matrix, write its rows in the scenario, or save it as an ASCII grid."
    )


def matrix_in(table: InputTable, side: int | None) -> Array:
    """The numbers, without titles, labels and totals. `side` is how many rows and columns there
    should be, if that is known."""
    path, rows = table.path, table.rows
    if not (data := [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]):
        raise InputError(f"{path} has no row of numbers. Save the table as CSV.")
    if len(data) > 1 and TOTAL.match(next(filter(None, rows[data[-1]][1]))):
        data.pop()
    top, last = data[0], rows[data[-1]][1]
    above = [cells for _, cells in rows[: top + 1] if len(cells) == len(last)]
    # R and pandas leave the corner empty, above their numbers of the rows.
    cornered = last[0] and any(not cells[0] and all(cells[1:]) for cells in above)
    rows = rows[top : data[-1] + 1]
    whole = not cornered and all(x.isdigit() for _, cells in rows for x in cells if is_number(x))
    first = list(filter(is_number, rows[0][1]))
    if _counts(first) and (len(rows) == side + 1 if side else not whole):
        rows, top = rows[1:], top + 1

    start = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    ends = [max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in rows]
    labels = [cells[start] for _, cells in rows]
    numbered = _counts(labels) and (ends[0] - start == side + 1 if side else not whole)
    labelled = numbered or not any(is_number(x) or _is_gap(x) for x in labels)
    corner, *headings = (table.rows[top - 1][1][start:] if top else []) or [""]
    stems = {re.sub(r"^\w$|\d", "", bare(cell)) for cell in headings}  # V1 and V2 have the same.
    unheaded = ends[0] - start - len(headings)  # R gives the corner no cell.
    if side is None and unheaded == 1 and len(stems) > 1:
        raise _doubt(path, "columns whose headings do not say so")
    axes = re.fullmatch(r"(x|y|long?|lat|longitude|latitude){1,2}", bare(corner)) and headings
    framed = not (labelled or is_number(labels[0]) or _is_gap(labels[0])) and _are_places(first)
    placed = (unheaded in (1, 2) and _are_places(headings)) or (labelled and _are_places(labels))
    if axes or framed or (placed and not side):
        raise _doubt(path, "its first row or column")
    if labelled:
        start += 1
        table.note(f"column {start} was read as row labels.", "row-labels")
    for (line, _), end in zip(rows, ends, strict=True):
        if end != ends[0]:
            fault = f"line {line} has {end - start} values and line {rows[0][0]} {ends[0] - start}"
            raise InputError(f"{path} is ragged: {fault}. Give every row the same number.")
    if skipped := sorted({*table.lines} - {line for line, _ in rows}):
        table.note(f"read as titles or notes: {lines_of(skipped)}.", "lines-left-out")
    return replace(table, rows=rows).block(start, ends[0])


def _is_gap(cell: str) -> bool:
    return re.search("[a-zA-Z]{2}|/", cell) is not None and is_missing(cell)


def _is_data(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(is_number(x) or (len(filled) > 1 and _is_gap(x)) for x in filled) > len(filled)


def _counts(cells: list[str]) -> bool:
    """Whether cells are the labels 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) > 1 and any(cells == [str(k + x) for k in range(len(cells))] for x in (0, 1))


def _are_places(labels: list[str]) -> bool:
    """Whether labels such as X500000 or 39.1N each hold another number, and do not just count."""
    numbers = [re.sub(r"\D", "", x).lstrip("0") or "0" for x in labels if re.search(r"\d", x)]
    return len({*numbers}) == len(labels) > 1 and not (_counts(numbers) or _counts(["1", *numbers]))


def refuse_coordinates(
    matrix: Array, path: Path, habitat: Shape, projection: Projection | None
) -> None:
    """Refuse a matrix in which some numbers could as well be coordinates: those of its first row or
    column, or of two neighbouring columns."""
    outlines = [shapely.get_coordinates(habitat.envelope)]
    if projection:
        outlines = [convert(outlines[0], projection.local, x) for x in (LON_LAT, projection.user)]
        outlines += [outlines[0] + (360, 0), outlines[1] / 1e3]
    boxes = [(outline.min(axis=0), outline.max(axis=0)) for outline in outlines]
    rows, width = matrix.shape
    narrow = width <= 8 and rows > width
    for k, order, (least, most) in product(range(min(width - 1, 8) * (width > 2)), (1, -1), boxes):
        points = matrix[:, k : k + 2][:, ::order]
        within = ((points >= least) & (points <= most)).all(axis=1).mean() > 0.5
        # On a plane, values may lie on the habitat by chance, so they must also spread over it.
        spread = narrow and _span(points, least, most).all()
        placed = spread or (projection and (least * most > 0).any() and within)
        large = narrow and k == width - 3 < 2 and abs(points).min() > 10 * abs(matrix[:, -1]).max()
        if large or (placed and len(np.unique(points, axis=0)) > 0.9 * rows):
            raise _doubt(path, f"columns {k + 1} and {k + 2}")
    signs = [_signs_of_axis(own, boxes) for own in (matrix, matrix.T)]
    if max(signs) > 2 or min(signs) > 1:
        raise _doubt(path, "its first row or column")


def _span(values: Array, least: Array, most: Array) -> Array:
    """Whether values spread over much of each range."""
    return np.minimum(values.max(0), most) - np.maximum(values.min(0), least) > 0.4 * (most - least)


def _signs_of_axis(matrix: Array, boxes: list[tuple[Array, Array]]) -> int:
    """The evidence that the first row, after its corner, holds coordinates: 3 suffices alone, and 2
    if the first column has as much."""
    edge, rest = matrix[0, 1:], matrix[1:, 1:]
    steps = np.diff(edge)
    if not (rest.size and len(steps) and (steps * steps[0] > 0).all()):
        return 0
    far = abs(np.median(edge) - np.median(rest)) > 3 * np.ptp(rest)
    spans = any(_span(edge, *box).any() for box in boxes)
    centred = any((abs(2 * edge.mean() - a - b) < 0.05 * (b - a)).any() for a, b in boxes)
    if (np.diff(matrix[:3]) * steps[0] > 0).all() and not far:  # As in a gradient of values.
        return 2 * (spans and centred)
    even = len(steps) > 4 or np.allclose(steps, steps.mean(), rtol=0.05, atol=0)
    regular = even if len(steps) > 1 else centred
    return int(2 * far + regular + spans + (regular and spans and len(steps) > 2))
