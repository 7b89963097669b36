"""Where the focal species lives at each time, to follow a range as it shifts."""

import numpy as np
import shapely

from fem_reserves.readers.projection import Projection
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.solvers.fields import Fields

TAIL = 0.05
"""The part of the animals that lies beyond each limit of the range."""


@np.errstate(all="ignore")  # With no animals there is no range.
def range_table(fields: Fields, projection: Projection | None) -> Table:
    """The animals' mean place and the range's limits along x and y, for linear elements or the
    grid."""
    corners = fields.points[fields.cells]
    centres, areas = corners.mean(axis=1), shapely.area(shapely.polygons(corners))
    on_cells = fields.are_squares
    amounts = [
        areas * (x if on_cells else x[fields.cells].mean(axis=1)) for x in fields.values[:, 0]
    ]
    table: Table = {"time": fields.times}
    for name, places in zip("xy", centres.T, strict=True):
        order = np.argsort(places)
        rows = np.array([_spread(places[order], own[order]) for own in amounts])
        table |= dict(zip((name, f"{name}_low", f"{name}_high"), rows.T, strict=True))
    if projection:
        middles = np.column_stack([table["x"], table["y"]])
        for axis, name in enumerate(("lon", "lat")):
            table[name] = projection.degrees(axis, np.nan_to_num(middles)) + 0 * table["x"]
    return table


def _spread(places: Array, amounts: Array) -> list[float]:
    parts = amounts / amounts.sum()
    limits = np.interp([TAIL, 1 - TAIL], np.cumsum(parts) - parts / 2, places)
    mean = float(parts @ places)
    return [mean, *(limits + 0 * mean)]
