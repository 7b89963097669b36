"""Planning units: the pieces of ground from which a design is chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.feedback import note
from fem_reserves.geometry.blocks import Blocks
from fem_reserves.geometry.layout import Feature, Shape, lattice_in
from fem_reserves.geometry.simplify import clip_shapes
from fem_reserves.model.species import Field


@dataclass(frozen=True, eq=False)
class Units:
    """Units by number. `spacing` is the unit of distance, and `side` that of shared edge.

    On the block landscape `lattice` holds each unit's row and column, for exact arithmetic.
    """

    features: tuple[Feature, ...]
    spacing: float
    side: float
    lattice: Array | None = None

    def __len__(self) -> int:
        return len(self.features)

    @cached_property
    def shapes(self) -> Array:
        return np.array([feature.shape for feature in self.features])

    @cached_property
    def areas(self) -> Array:
        if self.lattice is not None:
            return np.full(len(self), self.spacing**2)
        return shapely.area(self.shapes)

    @cached_property
    def centres(self) -> Array:
        """Centroids, in units of the spacing."""
        if self.lattice is not None:
            return self.lattice.astype(float)
        points = shapely.centroid(np.where(self.areas > 0, self.shapes, shapely.Point(0, 0)))
        return shapely.get_coordinates(points) / self.spacing

    @cached_property
    def contact(self) -> Array:
        """The length of edge that each pair shares, in sides."""
        first, second = shapely.STRtree(self.shapes).query(self.shapes, "dwithin", 1e-7 * self.side)
        first, second = first[first < second], second[first < second]
        rims = shapely.boundary(self.shapes)
        near = shapely.buffer(self.shapes, 1e-9 * self.side, join_style="mitre")
        length = shapely.length(shapely.intersection(rims[first], near[second]))
        contact = np.zeros((len(self), len(self)))
        contact[first, second] = contact[second, first] = np.round(length / self.side, 6)
        return contact

    def average(self, field: Field) -> Array:
        """A field's mean over each unit; 0 on units that have no ground."""
        if not callable(field):
            return np.full(len(self), float(field))
        means = np.zeros(len(self))
        for index in np.flatnonzero(self.areas > 0):
            values = field(lattice_in(self.shapes[index], 1 if self.lattice is not None else 1024))
            means[index] = values[0] if np.ptp(values) == 0 else values.mean()
        return means


def numbered(shapes: list[Shape]) -> tuple[Feature, ...]:
    return tuple(Feature(str(k), shape, {"unit": k}) for k, shape in enumerate(shapes))


def block_units(blocks: Blocks) -> Units:
    """The blocks of the block landscape."""
    lattice = np.column_stack(np.divmod(np.arange(blocks.count**2), blocks.count))
    return Units(numbered(list(blocks.patches(strips=False))), blocks.size, blocks.size, lattice)


def tiled_units(habitat: Shape, kind: str, spacing: float | None) -> Units:
    """Squares or hexagons clipped to the habitat, numbered by rows from the top left.

    Cells with under a quarter of their area on the habitat are left out: a design has a fixed
    number of units, and they would be a way of spending one on nothing.
    """
    hexagons = kind == "hexagon"
    rise = np.sqrt(3) / 2 if hexagons else 1.0
    spacing = spacing or float(f"{np.sqrt(habitat.area / 64 / rise):.2g}")
    left, bottom, right, top = habitat.bounds
    estimate = (right - left) / spacing * (top - bottom) / spacing / rise
    remedy = "Raise design.unit_size."
    limits.require(estimate, 100 * limits.UNITS, "cells in the habitat's bounding box", remedy)
    limits.require(habitat.area / spacing**2 / rise, limits.UNITS, "planning units", remedy)
    columns, rows = int((right - left) / spacing) + 2, int((top - bottom) / (rise * spacing)) + 2
    row, column = np.divmod(np.arange(rows * columns), columns)
    # Whole-number coordinates, so that neighbours share their corners to the last bit.
    if hexagons:
        centres = np.column_stack([2 * column + 1 - row % 2, -3 * row - 1])
        ring, scale = [(0, 2), (-1, 1), (-1, -1), (0, -2), (1, -1), (1, 1)], (0.5, rise / 3)
    else:
        centres, ring, scale = (
            np.column_stack([column, -row]),
            [(0, 0), (0, -1), (1, -1), (1, 0)],
            (1, 1),
        )
    cells = shapely.polygons((left, top) + (centres[:, None] + ring) * np.multiply(scale, spacing))
    cells = cells[shapely.intersects(habitat, cells)]
    clipped = clip_shapes(list(cells), habitat, spacing / 25)
    kept = [shape for shape in clipped if shape.area >= rise * spacing**2 / 4]
    spare = 1 - sum(shape.area for shape in kept) / habitat.area
    if spare > 1e-6:
        note(
            f"The {len(kept)} planning units are {spacing:g} across. Cells with under a quarter of "
            f"their area on the habitat were left out; they hold {spare:.1%} of it."
        )
    return Units(numbered(kept), spacing, spacing / np.sqrt(3) if hexagons else spacing)
