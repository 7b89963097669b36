"""One mesh for all designs: it follows every usable unit, and the reserves that exist."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely

from fem_reserves.geometry.layout import Feature
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import outlined_mesh


@dataclass(frozen=True, eq=False)
class CommonMesh:
    """`reserves` are the `usable` units, and then the reserves that exist. For each triangle,
    `unit` and `existing` hold 1 + its place among them, or 0."""

    mesh: Mesh
    size: float
    usable: Array
    reserves: tuple[Feature, ...]
    unit: Array
    existing: Array

    @classmethod
    def of(cls, landscape: Landscape, usable: Array, resolution: Resolution) -> Self:
        layout, shapes = landscape.design_layout([]), landscape.units.shapes[usable]
        if landscape.units.lattice is None:
            layout = replace(layout, patches=(*layout.patches, *shapes))
        mesh = outlined_mesh(layout, resolution)
        centres = shapely.points(mesh.centroids)
        shape, triangle = shapely.STRtree(centres).query(shapes, "intersects")
        unit = np.zeros(len(mesh.areas), dtype=np.int64)
        unit[triangle] = shape + 1
        areas = np.bincount(unit, mesh.areas, len(shapes) + 1)[1:]
        if not np.allclose(areas, shapely.area(shapes), rtol=1e-5, atol=0):
            raise InputError(
                "The mesh does not follow the edges of the planning units. Remove mesh.file, or "
                "give units that are made of its triangles."
            )
        reserves = (*(landscape.units.features[cell] for cell in usable), *layout.reserves)
        existing = (mesh.region + len(usable)) * mesh.inside
        return cls(mesh, resolution.size, usable, reserves, unit, existing)
