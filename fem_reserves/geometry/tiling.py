"""Squares or hexagons laid over a habitat.

Saved scenarios name these cells by number. So the rough outline on which they are laid and counted
is part of the scenario format, and is not the outline that is meshed.
"""

from typing import NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, polygons_of, repaired
from fem_reserves.geometry.prepared import prepared
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array

_LEAST_SHARE = 0.25


class Tiling(NamedTuple):
    """Whole cells, by rows from the top left. The `offcuts` have under a quarter of their area on
    the habitat. They are not planning units, since choosing one would reserve almost nothing."""

    cells: Array
    offcuts: Array
    spacing: float
    side: float


def rough_outline(habitat: Shape, size: float) -> Shape:
    """Simplified by an eighth of the mesh size, or by less if the area would change by 0.3%."""
    for halvings in range(7):
        tolerance = min(size, float(np.sqrt(habitat.area)) / 10) / 8 / 2**halvings
        outline = repaired(_without_crumbs(habitat, 2 * tolerance).simplify(tolerance))
        if abs(outline.area - habitat.area) <= 0.003 * habitat.area:
            break
    return outline


def tile(outline: Shape, kind: str, spacing: float | None) -> Tiling:
    hexagons = kind == "hexagon"
    rise = np.sqrt(3) / 2 if hexagons else 1.0
    spacing = spacing or float(f"{np.sqrt(outline.area / 64 / rise):.2g}")
    left, bottom, right, top = outline.bounds
    estimate = (right - left) / spacing * (top - bottom) / spacing / rise
    remedy = "Raise design.unit_size."
    limits.require(estimate, 100 * limits.UNITS, "cells in the habitat's bounding box", remedy)
    limits.require(outline.area / spacing**2 / rise, limits.UNITS, "planning units", remedy)
    columns, rows = int((right - left) / spacing) + 2, int((top - bottom) / (rise * spacing)) + 2
    row, column = np.divmod(np.arange(rows * columns), columns)
    # Whole-number coordinates, so that neighbours share their corners to the last bit.
    if hexagons:
        centres = np.column_stack([2 * column + 1 - row % 2, -3 * row - 1])
        ring, scale = [(0, 2), (-1, 1), (-1, -1), (0, -2), (1, -1), (1, 1)], (0.5, rise / 3)
    else:
        centres = np.column_stack([column, -row])
        ring, scale = [(0, 0), (0, -1), (1, -1), (1, 0)], (1, 1)
    cells = shapely.polygons((left, top) + (centres[:, None] + ring) * np.multiply(scale, spacing))
    outline = prepared(outline)
    cells = cells[shapely.intersects(outline, cells)]
    kept = _shares(cells, outline, spacing / 25) >= _LEAST_SHARE
    return Tiling(cells[kept], cells[~kept], spacing, spacing / np.sqrt(3) if hexagons else spacing)


def _shares(cells: Array, outline: Shape, tolerance: float) -> Array:
    """The share of each cell that is on the habitat. A cell near the least share that a unit may
    have is first snapped to the outline's corners."""
    shares, coastal = np.ones(len(cells)), ~shapely.contains(outline, cells)
    shares[coastal] = shapely.area(shapely.intersection(cells[coastal], outline)) / cells[0].area
    corners = shapely.MultiPoint(shapely.get_coordinates(outline))
    for k in np.flatnonzero(abs(shares - _LEAST_SHARE) < 0.05):
        snapped = repaired(shapely.snap(cells[k], corners, tolerance / 2))
        shares[k] = _without_crumbs(snapped.intersection(outline), tolerance).area / cells[0].area
    return shares


def _without_crumbs(shape: Shape, width: float) -> Shape:
    """Drop parts and fill holes that are smaller than a square of this width."""
    parts = [
        shapely.Polygon(
            part.exterior, [h for h in part.interiors if shapely.Polygon(h).area >= width**2]
        )
        for part in polygons_of(shape)
        if part.area >= width**2
    ]
    return repaired(shapely.MultiPolygon(parts))
