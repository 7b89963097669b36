"""Planning units: the pieces of ground from which a design is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.sparse import csr_array

from fem_reserves.geometry.blocks import Blocks
from fem_reserves.geometry.coverage import shared_edges
from fem_reserves.geometry.layout import Feature, Shape
from fem_reserves.geometry.raster import shape_means
from fem_reserves.model.description import Field, evaluate
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import listing

_DENSE = 2_000
"""Up to this many units, contacts are looked up in a full table."""


@dataclass(frozen=True, eq=False)
class Units:
    """The code knows a unit by its place here, and the user by its number in `ids`, which ascend.

    `spacing` is the unit of distance, and `side` that of shared edge. On the block landscape
    `lattice` holds each unit's row and column, for exact arithmetic. `offcuts` are the tiling's.
    """

    features: tuple[Feature, ...]
    ids: Array
    spacing: float
    side: float
    lattice: Array | None = None
    offcuts: Array = field(default_factory=lambda: np.empty(0, dtype=object))

    def __len__(self) -> int:
        return len(self.features)

    def reshaped(self, shapes: Array) -> Self:
        pairs = zip(self.features, shapes, strict=True)
        return replace(self, features=tuple(replace(f, shape=s, given=f.shape) for f, s in pairs))

    def numbers(self, cells: Sequence[int] | Array) -> list[int]:
        """What the user calls these units."""
        return self.ids[np.asarray(cells, dtype=np.int64)].tolist()

    def listed(self, cells: Sequence[int] | Array) -> str:
        """The ids of these units, as text for a message."""
        return listing(list(map(str, self.numbers(cells))), 30)

    @cached_property
    def shapes(self) -> Array:
        return np.array([feature.shape for feature in self.features])

    @cached_property
    def areas(self) -> Array:
        if self.lattice is not None:
            return np.full(len(self), self.spacing**2)
        return shapely.area(self.shapes)

    @cached_property
    def present(self) -> Array:
        """Marks those with ground; or all, if they are known only from a table."""
        return (self.areas > 0) | (not self.areas.any())

    @cached_property
    def centroids(self) -> Array:
        """NaN for a unit with no ground."""
        points, present = np.full((len(self), 2), np.nan), self.areas > 0
        points[present] = shapely.get_coordinates(shapely.centroid(self.shapes[present]))
        return points

    @cached_property
    def centres(self) -> Array:
        """Centroids, in units of the spacing."""
        if self.lattice is not None:
            return self.lattice.astype(float)
        return np.nan_to_num(self.centroids) / self.spacing

    @cached_property
    def contact(self) -> csr_array:
        """The length of edge that each pair shares, in sides."""
        contact = shared_edges(self.shapes)
        contact.data = np.round(contact.data / self.side, 6)
        contact.eliminate_zeros()
        return contact

    @cached_property
    def _table(self) -> Array:
        return self.contact.toarray()

    def contact_between(self, first: Array, second: Array) -> Array:
        """The length of edge that pairs of units share, for arrays of units that broadcast."""
        if len(self) <= _DENSE:
            return self._table[first, second]
        first, second = np.broadcast_arrays(first, second)
        found = self.contact[first.ravel(), second.ravel()] if first.size else np.zeros(0)
        return np.reshape(found, first.shape)

    def touching(self, cells: Sequence[int] | Array) -> Array:
        """Whether each unit shares an edge with any of these."""
        return self.contact @ np.bincount(np.asarray(cells, dtype=np.int64), None, len(self)) > 0

    def average(self, field: Field) -> Array:
        """A field's mean over each unit; that of a map is 0 on units that have no ground."""
        if self.lattice is not None and getattr(field, "pixel", self.spacing) == self.spacing:
            return evaluate(field, self.centroids)
        return shape_means(field, self.shapes)


def numbered(shapes: Sequence[Shape] | Array) -> tuple[Feature, ...]:
    return tuple(Feature(str(k), shape, {"unit": k}) for k, shape in enumerate(shapes))


def block_units(blocks: Blocks) -> Units:
    """The blocks of the block landscape."""
    ids = np.arange(blocks.count**2)
    lattice = np.column_stack(np.divmod(ids, blocks.count))
    return Units(numbered(blocks.patches(strips=False)), ids, blocks.size, blocks.size, lattice)
