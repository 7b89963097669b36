"""Densities over space and time, and their values at any point."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fem_reserves.geometry.mesh import QUARTERS, signed_areas
from fem_reserves.runtime.arrays import Array

STORED = ("points", "cells", "reserve", "fence", "times", "values")


@dataclass(frozen=True, eq=False)
class Fields:
    """Saved densities. Each side of a fence has its own points.

    `cells` lists 3 or 6 points of each triangle, or 4 of each square of the grid method.
    `reserve` is true on reserved cells, and `fence` holds the ends of each piece of their edge, as
    (pieces, 2, 2). `values` has the shape (times, species, points), or (times, species, cells) on
    the grid. `species` are their names, and `fields["hare"]` is the values of one.
    """

    points: Array
    cells: Array
    reserve: Array
    fence: Array
    times: Array
    values: Array
    species: tuple[str, ...] = ("prey", "predator")

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", self.species[: self.values.shape[1]])

    def __getitem__(self, name: str) -> Array:
        if name not in self.species:
            raise KeyError(f"There is no species {name!r}, only {', '.join(self.species)}.")
        return self.values[:, self.species.index(name)]

    @property
    def are_squares(self) -> bool:
        """Those of the grid, whose values belong to the cells and not to their points."""
        return bool(self.cells.shape[1] == 4)

    def arrays(self) -> dict[str, Array]:
        """What a result stores. The species' names are in its scenario."""
        return {name: getattr(self, name) for name in STORED}

    @property
    def prey(self) -> Array:
        return self["prey"]

    @property
    def predator(self) -> Array:
        """Zeros in the thesis's prey-only model."""
        if self.species == ("prey",):
            return np.broadcast_to(0.0, self.prey.shape)
        return self["predator"]


def area_above(values: Array, areas: Array, level: float) -> float:
    """Where a piecewise linear or quadratic function exceeds a level. `values` is by cell."""
    if values.shape[1] == 6:
        values, areas = values[:, QUARTERS].reshape(-1, 3), np.repeat(areas / 4, 4)
    return float(parts_above(values, level) @ areas)


def parts_above(values: Array, level: float) -> Array:
    """The part of each triangle on which a linear function exceeds a level."""
    above = (values > level) @ np.ones(3)
    parts, cut = above / 3, (above == 1) | (above == 2)
    low, middle, high = np.sort(values[cut] - level, axis=1).T
    tip = np.asarray(np.where(middle > 0, low, high))
    corner = tip**2 / ((tip - middle) * (2 * tip - low - high))
    parts[cut] = np.where(middle > 0, 1 - corner, corner)
    return parts


def probe(fields: Fields, points: Array, inside: Array | None = None) -> tuple[csr_array, Array]:
    """The matrix that evaluates a field at points, and the cell of each point (-1 for none).

    With `inside`, each point is read from the nearest cell on its own side of the fence.
    """
    cell = np.full(len(points), -1)
    if inside is None:
        cell = _locate(fields, np.arange(len(fields.cells)), points, nearest=False)
    else:
        for side in (False, True):
            among, chosen = np.flatnonzero(fields.reserve == side), inside == side
            if len(among) and chosen.any():
                cell[chosen] = _locate(fields, among, points[chosen], nearest=True)
    if fields.are_squares:
        columns, weights = np.maximum(cell, 0)[:, None], np.ones((len(points), 1))
    else:
        columns = fields.cells[cell]
        weights = _barycentric(fields.points[columns[:, :3]], points)
        if columns.shape[1] == 6:
            following = np.roll(weights, -1, axis=1)
            weights = np.hstack([weights * (2 * weights - 1), 4 * weights * following])
    weights[cell < 0] = np.nan
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    shape = (len(points), fields.values.shape[2])
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=shape), cell


def _barycentric(corners: Array, points: Array) -> Array:
    offsets = corners - points[:, None]
    a, b = np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)
    return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / (2 * signed_areas(corners)[:, None])


def _locate(fields: Fields, among: Array, points: Array, nearest: bool) -> Array:
    """Most points lie in the cell with the nearest centre; an index of shapes finds the rest."""
    squares = fields.are_squares
    corners = fields.points[fields.cells[among, : 4 if squares else 3]]
    distance, cell = KDTree(corners.mean(axis=1)).query(points, p=np.inf if squares else 2)
    if squares:
        within = distance <= np.ptp(corners[0, :, 0]) * (0.5 + 1e-9)
        return np.where(within | nearest, among[cell], -1)
    missed = np.flatnonzero(_barycentric(corners[cell], points).min(axis=1) < -1e-12)
    index, rest = shapely.STRtree(shapely.polygons(corners)), shapely.points(points[missed])
    cell[missed] = -1
    point, found = index.query_nearest(rest) if nearest else index.query(rest, "intersects")
    cell[missed[point]] = found
    return np.where(cell < 0, -1, among[cell])
