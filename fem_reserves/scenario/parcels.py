"""The units as they were given, beside the other reserves that exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array

from fem_reserves.geometry.coverage import shared_edges
from fem_reserves.geometry.layout import Shape, polygons_of, repaired
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.units import Units
from fem_reserves.runtime.arrays import Array

_HAIR = 1e-3
"""Edges that are nearer than this part of a unit's side are one."""


@dataclass(frozen=True, eq=False)
class Parcels:
    """The parcels are each unit less what is `reserved` already, and then the pieces of that."""

    units: Units
    reserved: Shape

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def shapes(self) -> Array:
        shapes = self.units.shapes.copy()
        cut = shapely.intersects(prepared(self.reserved), shapes)
        shapes[cut] = list(map(repaired, shapely.difference(shapes[cut], self.reserved)))
        return np.append(shapes, np.array(polygons_of(self.reserved), dtype=object))

    @cached_property
    def areas(self) -> Array:
        return np.asarray(shapely.area(self.shapes))

    def shared_out(self, amounts: csr_array) -> csr_array:
        """From a row for each unit to one for each parcel, as if each were even over its unit."""
        count, whole = len(self.units), shapely.area(self.units.shapes)
        left = np.divide(self.areas[:count], whole, out=np.ones(count), where=whole > 0)
        reserved = np.full(count, len(self) - 1)  # It does not matter which of them has it.
        entries = np.append(np.arange(count), reserved), np.tile(np.arange(count), 2)
        parts = csr_array((np.append(left, 1 - left), entries), (len(self), count))
        return csr_array(parts @ amounts)

    @cached_property
    def contact(self) -> csr_array:
        """The length of edge that each pair shares, whether or not they share their corners."""
        shapes, hair = self.shapes, _HAIR * self.units.side
        if shapely.coverage_is_valid(shapes[self.areas > 0], gap_width=hair):
            return shared_edges(shapes)
        first, second = shapely.STRtree(shapes).query(shapes, "dwithin", hair)
        first, second = first[first < second], second[first < second]
        near = shapely.buffer(shapes, hair, join_style="mitre")[second]
        lengths = shapely.length(shapely.intersection(shapely.boundary(shapes)[first], near))
        lengths -= 2 * hair
        kept = lengths > 3 * hair
        one_way = coo_array((lengths[kept], (first[kept], second[kept])), (len(self),) * 2)
        return csr_array(one_way + one_way.T)
